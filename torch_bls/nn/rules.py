"""Rule nodes, as in Friedman and Popescu's RuleFit: 1 where a row reaches a branch of a tree."""

import torch
from torch import Tensor, nn


class RuleLayer(nn.Module):
    """Branches come in bundles that share their splits. A smaller bundle is padded.

    A split sends a row right if one column is above a threshold. A branch's path has 1 for each
    split above it at which a row must go right, and -1 for each at which it must go left. So the
    path's product with a row's turns equals its number of 1s only if the row gets there.
    """

    columns: Tensor  # (bundles, splits)
    thresholds: Tensor  # (bundles, splits)
    paths: Tensor  # (bundles, splits, branches), in 8-bit integers
    branches: Tensor  # (nodes,): the places of the real ones, among all bundles' branches
    shares: Tensor  # (nodes,): of the rows that reach each, which is taken away to centre it
    size: Tensor  # of every node, which sets how far the ridge shrinks them

    def __init__(self, **buffers: Tensor) -> None:
        super().__init__()
        for name in ("columns", "thresholds", "paths", "branches", "shares", "size"):
            self.register_buffer(name, buffers[name])
        self.nodes = len(self.branches)

    def forward(self, x: Tensor) -> Tensor:
        bundles, splits = self.columns.shape
        values = x.flatten(1).to(self.size.dtype).index_select(1, self.columns.flatten())
        turns = (values > self.thresholds.flatten()).to(values.dtype)
        paths = self.paths.to(values.dtype)
        agreement = turns.reshape(-1, bundles, splits).transpose(0, 1) @ paths
        # This is 1 where no turn is wrong, and otherwise 0 or less.
        agreement = agreement + (1 - paths.relu().sum(dim=1, keepdim=True))
        reached = agreement.transpose(0, 1).flatten(1).index_select(1, self.branches).relu()
        return torch.addcmul(-self.shares * self.size, reached, self.size)

    @property
    def energy(self) -> float:
        """A row's sum of squares, on average."""
        return float((self.shares * (1 - self.shares)).sum() * self.size**2)

    def extra_repr(self) -> str:
        return f"{len(self.columns)} bundles, {self.nodes} nodes"
