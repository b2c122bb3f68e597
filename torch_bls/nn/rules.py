"""Rule nodes, as in Friedman and Popescu's RuleFit: 1 where a row reaches a branch of a tree."""

import math
from typing import Self

import torch
from torch import Tensor

from torch_bls.nn.blocks import Reading, SavedBlock, SizedBlock
from torch_bls.nn.saved import require


class RuleBlock(SizedBlock):
    """Branches come in bundles that share their splits. A smaller bundle is padded.

    A split sends a row right if one column is above a threshold. A branch's path has 1 for each
    split above it at which a row must go right, and -1 for each at which it must go left. So the
    path's product with a row's turns equals its number of 1s only if the row gets there.
    """

    kind = "rules"
    is_enhancement = True
    has_seen_targets = True
    has_rare_nodes = True

    columns: Tensor  # (bundles, splits)
    thresholds: Tensor  # (bundles, splits)
    paths: Tensor  # (bundles, splits, branches), in 8-bit integers
    branches: Tensor  # (nodes,): the places of the real ones, among all bundles' branches
    shares: Tensor  # (nodes,): of the rows that reach each, which is taken away to centre it

    def __init__(self, size: Tensor, **buffers: Tensor) -> None:
        super().__init__(len(buffers["branches"]), size)
        for name in ("columns", "thresholds", "paths", "branches", "shares"):
            self.register_buffer(name, buffers[name])

    def forward(self, reading: Reading) -> Tensor:
        return self.nodes_of(reading.normalised)

    def nodes_of(self, x: Tensor) -> Tensor:
        """For normalised rows."""
        bundles, splits = self.columns.shape
        values = x.flatten(1).to(self.size.dtype).index_select(1, self.columns.flatten())
        turns = (values > self.thresholds.flatten()).to(values.dtype)
        paths = self.paths.to(values.dtype)
        agreement = turns.reshape(-1, bundles, splits).transpose(0, 1) @ paths
        # This is 1 where no turn is wrong, and otherwise 0 or less.
        agreement = agreement + (1 - paths.relu().sum(dim=1, keepdim=True))
        reached = agreement.transpose(0, 1).flatten(1).index_select(1, self.branches).relu()
        return torch.addcmul(-self.shares * self.size, reached, self.size)

    @classmethod
    def from_saved(cls, saved: SavedBlock) -> Self:
        tensors = saved.tensors
        columns = tensors.take("columns", None, None, are_floats=False).long()
        bundles, splits = columns.shape
        branches = tensors.take("branches", None, are_floats=False).long()
        for places, limit in ((columns, math.prod(saved.shape)), (branches, bundles * splits)):
            require(bool(((places >= 0) & (places < limit)).all()), "the rules do not fit")
        return cls(
            columns=columns,
            thresholds=tensors.take("thresholds", bundles, splits),
            paths=tensors.take("paths", bundles, splits, splits, are_floats=False).to(torch.int8),
            branches=branches,
            shares=tensors.take("shares", len(branches)),
            size=tensors.take("size"),
        )

    def extra_repr(self) -> str:
        return f"{len(self.columns)} bundles, {self.nodes} nodes"
