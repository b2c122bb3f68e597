"""The map from inputs to the matrix A."""

from collections.abc import Iterable, Iterator
from typing import cast

import torch
from torch import Tensor, nn

from torch_bls.nn.enhancement import EnhancementLayer
from torch_bls.nn.features import FeatureLayer
from torch_bls.nn.frozen import FrozenFeatures
from torch_bls.nn.scaling import Normaliser, Standardiser


class NodeGroup(nn.Module):
    """The nodes that were added at one time.

    Enhancement nodes read their group's own feature nodes, or all earlier ones if it has none.
    """

    def __init__(
        self,
        features: nn.Module | None,
        scaler: Standardiser | None,
        enhancement: EnhancementLayer | None,
    ) -> None:
        super().__init__()
        self.features, self.scaler, self.enhancement = features, scaler, enhancement

    @property
    def feature_nodes(self) -> int:
        return 0 if self.scaler is None else len(self.scaler.mean)

    @property
    def enhancement_nodes(self) -> int:
        return 0 if self.enhancement is None else self.enhancement.nodes


class Nodes(nn.Module):
    """A = [Z | H | 1], then each added group's [Z | H]: old columns never move."""

    def __init__(self, normaliser: Normaliser, groups: Iterable[NodeGroup]) -> None:
        super().__init__()
        self.normaliser = normaliser
        self.groups = nn.ModuleList(groups)

    def each_group(self) -> Iterator[NodeGroup]:
        return cast(Iterator[NodeGroup], iter(self.groups))

    @property
    def feature_nodes(self) -> int:
        return sum(group.feature_nodes for group in self.each_group())

    @property
    def enhancement_nodes(self) -> int:
        return sum(group.enhancement_nodes for group in self.each_group())

    @property
    def columns(self) -> int:
        return self.feature_nodes + self.enhancement_nodes + 1

    @property
    def intercept_column(self) -> int:
        first = next(self.each_group())
        return first.feature_nodes + first.enhancement_nodes

    @property
    def is_dense(self) -> bool:
        """Whether every layer is one matrix product, and so cheap beside the solve."""
        return isinstance(next(self.each_group()).features, FeatureLayer)

    @property
    def like(self) -> Tensor:
        """A tensor with the dtype and device of A."""
        scaler = next(self.each_group()).scaler
        assert scaler is not None
        return scaler.mean

    def forward(self, x: Tensor) -> Tensor:
        source = self._normalised(x)
        features: list[Tensor] = []
        columns: list[Tensor] = []
        for number, group in enumerate(self.each_group()):
            if group.features is not None and group.scaler is not None:
                features.append(group.scaler(group.features(source).to(self.like.dtype)))
                columns.append(features[-1])
                if isinstance(group.features, FrozenFeatures):
                    source = features[-1]
            if group.enhancement is not None:
                own = features[-1:] if group.feature_nodes else features
                columns.append(group.enhancement(own[0] if len(own) == 1 else torch.cat(own, 1)))
            if number == 0:
                columns.append(columns[0].new_ones(x.shape[0], 1))
        return torch.cat(columns, dim=1)

    def source_for_new_features(self, x: Tensor) -> Tensor:
        """The normalised input; or a custom module's features, since only it knows its input."""
        first, source = next(self.each_group()), self._normalised(x)
        if isinstance(first.features, FrozenFeatures) and first.scaler is not None:
            return first.scaler(first.features(source).to(self.like.dtype))
        return source

    def _normalised(self, x: Tensor) -> Tensor:
        precise = x.to(torch.promote_types(x.dtype, self.like.dtype))
        return self.normaliser(precise).to(self.like.dtype)
