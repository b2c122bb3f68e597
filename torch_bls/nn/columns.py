"""Feature nodes that are the input's own columns."""

from typing import Self

import torch
from torch import Tensor

from torch_bls.nn.feature_map import FeatureMap


class AllColumns(FeatureMap):
    """Every value of a sample is a node."""

    kind = "columns"

    def __init__(self, nodes: int) -> None:
        super().__init__()
        self.nodes = nodes
        self.calibrated = False  # no buffer, since a saved layer has always been calibrated

    @property
    def summary(self) -> str:
        return self.kind

    @property
    def keeps_columns(self) -> bool:
        return True

    def calibrate(self, x: Tensor) -> Self:
        self.calibrated = True
        return self

    def forward(self, x: Tensor) -> Tensor:
        return x.flatten(1)

    def extra_repr(self) -> str:
        return str(self.nodes)


class BusiestColumns(FeatureMap):
    """The columns that vary most, of very many. Until `calibrate` it takes the first ones."""

    kind = "busiest"
    columns: Tensor

    def __init__(self, nodes: int) -> None:
        super().__init__()
        self.nodes = nodes
        self.calibrated = False
        self.register_buffer("columns", torch.arange(nodes, device="cpu"))

    @classmethod
    def of(cls, columns: Tensor) -> Self:
        """With columns that are chosen already."""
        layer = cls(len(columns))
        layer.columns = columns
        layer.calibrated = True
        return layer

    @property
    def summary(self) -> str:
        return self.kind

    def calibrate(self, x: Tensor) -> Self:
        variances = x.flatten(1).var(dim=0, correction=0)
        order = variances.argsort(descending=True, stable=True)
        self.columns = order[: self.nodes].sort().values
        self.calibrated = True
        return self

    def forward(self, x: Tensor) -> Tensor:
        return x.flatten(1).index_select(1, self.columns)

    def extra_repr(self) -> str:
        return str(self.nodes)
