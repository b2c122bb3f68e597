"""The map from inputs to the matrix A."""

import functools
from collections.abc import Iterable, Iterator
from typing import cast

import torch
from torch import Tensor, nn

from torch_bls.arrays import on_device
from torch_bls.nn.blocks import for_each_block
from torch_bls.nn.cache import FeatureCache, through
from torch_bls.nn.dense import FixedDense
from torch_bls.nn.features import BusiestColumns, FeatureLayer
from torch_bls.nn.frozen import FrozenFeatures
from torch_bls.nn.gaps import Resampler
from torch_bls.nn.remainder import RemainderLayer
from torch_bls.nn.scaling import Normaliser, Standardiser
from torch_bls.nn.table import LevelIndicators, TableEncoder


class NodeGroup(nn.Module):
    """The nodes that were added at one time.

    Enhancement nodes read their group's own feature nodes, or all earlier ones if it has none.
    """

    def __init__(
        self,
        features: nn.Module | None,
        scaler: Standardiser | None,
        enhancement: FixedDense | None,
        levels: LevelIndicators | None = None,
    ) -> None:
        super().__init__()
        self.levels = levels  # which no enhancement node reads
        self.features, self.scaler, self.enhancement = features, scaler, enhancement

    @property
    def feature_nodes(self) -> int:
        return 0 if self.scaler is None else len(self.scaler.mean)

    @property
    def enhancement_nodes(self) -> int:
        return 0 if self.enhancement is None else self.enhancement.nodes


class Nodes(nn.Module):
    """A = [Z | H | 1], then each added group's [Z | H]: old columns never move."""

    def __init__(
        self,
        normaliser: Normaliser,
        groups: Iterable[NodeGroup],
        encoder: TableEncoder | None = None,
        resampler: Resampler | None = None,
    ) -> None:
        super().__init__()
        self.encoder, self.resampler = encoder, resampler
        self.normaliser = normaliser
        self.cache: FeatureCache | None = None  # of the first group, until its fit ends
        self.groups = nn.ModuleList(groups)

    def each_group(self) -> Iterator[NodeGroup]:
        return cast(Iterator[NodeGroup], iter(self.groups))

    @property
    def feature_nodes(self) -> int:
        return sum(group.feature_nodes for group in self.each_group()) + self.late_levels

    @property
    def late_levels(self) -> int:
        return sum(len(group.levels.levels) for group in self.each_group() if group.levels)

    @functools.cached_property
    def known_levels(self) -> dict[int, set[int]]:
        """The codes that have an indicator, by the position of their column in a table."""
        codes = self.encoder.codes if self.encoder else ()
        known = {i: set(code.levels) for i, code in enumerate(codes) if code.levels}
        for late in (group.levels for group in self.each_group() if group.levels):
            for column, level in zip(late.columns, late.levels, strict=True):
                known.setdefault(column, set()).add(level)
        return known

    @property
    def unused_columns(self) -> list[int]:
        codes = self.encoder.codes if self.encoder else ()
        return [i for i, code in enumerate(codes) if not code.width and i not in self.known_levels]

    def with_group(self, group: NodeGroup) -> "Nodes":
        return Nodes(self.normaliser, [*self.each_group(), group], self.encoder, self.resampler)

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
        return isinstance(
            next(self.each_group()).features, FeatureLayer | BusiestColumns | nn.Flatten
        )

    @property
    def like(self) -> Tensor:
        """A tensor with the dtype and device of A."""
        scaler = next(self.each_group()).scaler
        assert scaler is not None
        return scaler.mean

    @property
    def backbone(self) -> FrozenFeatures | None:
        features = next(self.each_group()).features
        return features if isinstance(features, FrozenFeatures) else None

    @property
    def is_thread_safe(self) -> bool:
        """Whether blocks of rows may go through at once. A user's module may keep state."""
        return self.backbone is None and self.like.device.type == "cpu"

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([Z if layer is None else layer(Z) for layer, Z in self._parts(x)], dim=1)

    def matrix(self, x: Tensor, out: Tensor | None = None) -> Tensor:
        """`forward` for any number of rows, written in place and without gradients."""
        out = self.like.new_empty(len(x), self.columns) if out is None else out

        def fill(rows: slice) -> None:
            low = 0
            for layer, Z in self._parts(x[rows]):
                width = Z.shape[1] if layer is None else layer.nodes
                place = out[rows, low : low + width]
                low += width
                if isinstance(layer, RemainderLayer):
                    layer.fill(Z, place)
                else:
                    place.copy_(Z if layer is None else layer(Z))

        for_each_block(fill, x, self.is_thread_safe)
        return out

    def all_features(self, x: Tensor) -> Tensor:
        """Every group's Z, side by side."""
        return torch.cat([Z for _, Z in self._each_z(x) if Z is not None], dim=1)

    def source_for_new_features(self, x: Tensor) -> Tensor:
        """The normalised input; or a custom module's features, since only it knows its input."""
        if self.backbone is None:
            return self._of_one_length(self.normalised(x).to(self.like.dtype))
        return cast(Tensor, next(self._each_z(x))[1])

    def encoded(self, x: Tensor) -> Tensor:
        if self.resampler is not None and self.is_dense:
            return self.resampler(x)
        return x if self.encoder is None else self.encoder(x)

    def _of_one_length(self, source: Tensor) -> Tensor:
        return source if self.resampler is None else self.resampler(source)

    def normalised(self, x: Tensor) -> Tensor:
        x = on_device(self.encoded(x), self.like.device)
        return self.normaliser(x.to(torch.promote_types(x.dtype, self.like.dtype)))

    def _each_z(self, x: Tensor) -> Iterator[tuple[NodeGroup, Tensor | None]]:
        source = for_features(self.normalised(x), self.backbone, self.like.dtype)
        for number, group in enumerate(self.each_group()):
            Z = None
            if group.features is not None and group.scaler is not None:
                source = self._of_one_length(source) if number else source
                Z = group.scaler(
                    through(None if number else self.cache, group.features, source).to(
                        self.like.dtype
                    )
                )
                source = Z if group.features is self.backbone else source
            yield group, Z

    def _parts(self, x: Tensor) -> Iterator[tuple[FixedDense | None, Tensor]]:
        """A's columns in order: a layer with its input, or None with the columns themselves."""
        features: list[Tensor] = []
        for number, (group, Z) in enumerate(self._each_z(x)):
            if Z is not None:
                features.append(Z)
                yield None, Z
            if group.enhancement is not None:
                own = features if Z is None else [Z]
                yield group.enhancement, own[0] if len(own) == 1 else torch.cat(own, 1)
            if group.levels is not None:
                yield None, group.levels(x)
            if number == 0:
                yield None, features[0].new_ones(x.shape[0], 1)


def for_features(source: Tensor, layer: nn.Module | None, dtype: torch.dtype) -> Tensor:
    """In the model's dtype, except for integers, which float32 might round."""
    if isinstance(layer, FrozenFeatures) and (layer.takes_integers or layer.fields):
        return source
    return source.to(dtype)
