"""How large the indicator of a late level should be."""

import numpy as np
import torch

from torch_bls.auto import margins
from torch_bls.auto.enhancement import ENERGY_ROWS
from torch_bls.auto.layers import row_energy
from torch_bls.auto.options import COSTLY_ROWS
from torch_bls.auto.sizes import SizeTrials, side_by_side
from torch_bls.auto.workbench import examples_of
from torch_bls.data.rows import Rows, scrambled
from torch_bls.data.targets import Targets
from torch_bls.nn.levels import LevelBlock
from torch_bls.nn.nodes import Nodes
from torch_bls.nn.table import GAP

_ROWS_PER_LEVEL = 8  # in the trial, so that it meets many levels
_UNKNOWN = 0.5  # no level has this code


def full_level_size(nodes: Nodes, rows: Rows) -> float:
    """As large as all the other nodes together, so that the ridge hardly shrinks it."""
    A = nodes.matrix(rows.x[:ENERGY_ROWS])
    return float(torch.linalg.vector_norm(A, dim=1).median())


def rare_level_size(nodes: Nodes, column: int, rows: Rows, targets: Targets) -> float:
    """The best for all the levels of that column, had none an indicator yet; or zero."""
    rows = _some_of_each_level(rows.merged(), column)
    if not len(rows):  # their repeats were all copies
        return 0.0
    codes = rows.x[:, column].nan_to_num(GAP).unique().long().tolist()
    levels = LevelBlock([column] * len(codes), codes, torch.ones(len(codes), device="cpu"))

    def both(x: torch.Tensor) -> torch.Tensor:
        blank = x.clone()
        blank[:, column] = _UNKNOWN
        A = nodes.matrix(blank).cpu()
        return torch.cat([A, levels.marks(x).to(A)], dim=1)

    examples = examples_of(rows, targets, nodes, both)
    trials = SizeTrials(examples)
    others, indicators = side_by_side([nodes.columns, levels.nodes])
    _, without = trials.best([others], shares=[])
    _, best = trials.best([others, indicators], shares=[1.0])
    if not margins.FURTHER_BLOCK.accepts(best.trial, without.trial):
        return 0.0
    return (best.shares[0] * row_energy(examples.x[:, others])) ** 0.5


def _some_of_each_level(rows: Rows, column: int) -> Rows:
    """Of the levels that recur, whatever order the rows came in."""
    codes = rows.x[:, column].nan_to_num(GAP).numpy()
    order = np.lexsort((rows.digests(), scrambled(codes.view(np.uint64))))
    _, starts, levels, counts = np.unique(
        codes[order], return_index=True, return_inverse=True, return_counts=True
    )
    is_early = np.arange(len(order)) - starts[levels] < _ROWS_PER_LEVEL
    return rows[order[is_early & (counts[levels] > 1)][:COSTLY_ROWS]]
