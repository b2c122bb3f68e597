"""Simpler mechanisms that might take the place of ours, for `benchmarks.ablation` to try."""

import numpy as np
import torch

from torch_bls.auto.workbench import with_shares
from torch_bls.data.rows import Rows
from torch_bls.nn.blocks import SizedBlock

SPARE_COLUMNS = 256  # for each category


class SpareColumns(SizedBlock):
    """Reserved at the start, for the levels that the encoder lacks. Their hashes deal them out."""

    kind = "spare"

    def __init__(self, column, known):
        super().__init__(SPARE_COLUMNS, torch.ones(()))
        self.column = column
        self.known = list(known)

    def forward(self, reading):
        codes = reading.coded[:, self.column].nan_to_num(-1).long()
        is_known = torch.isin(codes, torch.tensor(self.known))
        marks = torch.nn.functional.one_hot(codes % self.nodes, self.nodes)
        return (marks * ~is_known[:, None]).to(self.size) * self.size


def offer_spare_columns(recipe, bench):
    """Each as large as the basic nodes, as a late level's indicator is."""
    levels = bench.basic_nodes(recipe).known_levels
    blocks = [SpareColumns(column, known) for column, known in levels.items()]
    return with_shares(recipe, blocks, [1.0] * len(blocks))


def are_crowded(sample, *others):
    """One rule: repeats are by chance if half as many remain when each column is shuffled."""
    rng = np.random.default_rng(0)
    x = rng.permuted(sample.x.numpy(), axis=0)
    shuffled = Rows(torch.from_numpy(x), rng.permutation(sample.y), sample.weight)
    repeats = len(sample) - len(sample.merged())
    return len(sample) - len(shuffled.merged()) > repeats / 2 > 0
