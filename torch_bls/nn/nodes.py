"""The map from inputs to the matrix A."""

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from torch_bls.arrays import on_device
from torch_bls.nn.cache import FeatureCache, through
from torch_bls.nn.dense import FixedDense
from torch_bls.nn.feature_map import FeatureNodes, takes_any_length
from torch_bls.nn.frozen import FrozenFeatures
from torch_bls.nn.resampler import Resampler
from torch_bls.nn.row_blocks import for_each_block
from torch_bls.nn.rules import RuleLayer
from torch_bls.nn.scaling import Normaliser, Standardiser
from torch_bls.nn.table import GAP, NUMBER_GAP, ColumnCode, LevelIndicators, TableEncoder
from torch_bls.nn.text import TermNodes, Vocabulary


class NodeGroup(nn.Module):
    """The nodes that were added at one time.

    Enhancement nodes read their group's own feature nodes, or all earlier ones if it has none.
    They never read the indicators of late `levels`. A table's `rules` count as enhancement nodes,
    but read the normalised input. The `terms` of its texts count as feature nodes that none reads.
    """

    def __init__(
        self,
        features: FeatureNodes | None,
        scaler: Standardiser | None,
        enhancement: FixedDense | None,
        levels: LevelIndicators | None = None,
        rules: RuleLayer | None = None,
    ) -> None:
        super().__init__()
        self.terms: TermNodes | None = None
        self.rules = rules
        self.levels = levels
        self.features = features
        self.scaler = scaler
        self.enhancement = enhancement

    @property
    def feature_nodes(self) -> int:
        if self.scaler is None:
            return 0
        return len(self.scaler.mean)

    @property
    def enhancement_nodes(self) -> int:
        layers = (self.enhancement, self.rules)
        return sum(layer.nodes for layer in layers if layer is not None)


class _Part(NamedTuple):
    """Neighbouring columns of A: `layer(values)`, or without a layer the values themselves."""

    values: Tensor
    layer: FixedDense | None = None

    @property
    def width(self) -> int:
        if self.layer is None:
            return self.values.shape[1]
        return self.layer.nodes

    def columns(self) -> Tensor:
        if self.layer is None:
            return self.values
        return self.layer(self.values)

    def fill(self, out: Tensor) -> None:
        if self.layer is None:
            out.copy_(self.values)
        else:
            self.layer.fill(self.values, out)


class Nodes(nn.Module):
    """A = [Z | H | 1], then each added group's [Z | H]: old columns never move.

    The terms of a table's texts follow the 1.
    """

    def __init__(
        self,
        normaliser: Normaliser,
        groups: Iterable[NodeGroup],
        encoder: TableEncoder | None = None,
        resampler: Resampler | None = None,
    ) -> None:
        super().__init__()
        self.encoder = encoder
        self.resampler = resampler
        self.normaliser = normaliser
        self.cache: FeatureCache | None = None  # of the first group, until its fit ends
        self.groups = nn.ModuleList(groups)

    def each_group(self) -> Iterator[NodeGroup]:
        return cast(Iterator[NodeGroup], iter(self.groups))

    def with_group(self, group: NodeGroup) -> "Nodes":
        return Nodes(self.normaliser, [*self.each_group(), group], self.encoder, self.resampler)

    @property
    def first_group(self) -> NodeGroup:
        return next(self.each_group())

    @property
    def first_features(self) -> FeatureNodes:
        features = self.first_group.features
        assert features is not None
        return features

    @property
    def feature_nodes(self) -> int:
        in_groups = sum(group.feature_nodes for group in self.each_group())
        return in_groups + self.term_nodes + self.late_levels

    @property
    def term_nodes(self) -> int:
        terms = self.first_group.terms
        return 0 if terms is None else terms.nodes

    @property
    def vocabularies(self) -> list[Vocabulary]:
        return [] if self.encoder is None else self.encoder.vocabularies

    @property
    def enhancement_nodes(self) -> int:
        return sum(group.enhancement_nodes for group in self.each_group())

    @property
    def columns(self) -> int:
        return self.feature_nodes + self.enhancement_nodes + 1

    @property
    def intercept_column(self) -> int:
        return self.first_group.feature_nodes + self.first_group.enhancement_nodes

    @property
    def late_levels(self) -> int:
        return sum(len(indicators.levels) for indicators in self._late_indicators())

    @functools.cached_property
    def known_levels(self) -> dict[int, set[int]]:
        """The codes that have an indicator, by the position of their column in a table."""
        known = {}
        for column, code in enumerate(self._column_codes()):
            if code.levels:
                known[column] = set(code.levels)
        for indicators in self._late_indicators():
            for column, level in zip(indicators.columns, indicators.levels, strict=True):
                if level != NUMBER_GAP:
                    known.setdefault(column, set()).add(level)
        return known

    @functools.cached_property
    def unmarked_gaps(self) -> list[int]:
        """The positions of a table's columns that are in use, and have no indicator for a gap."""
        unmarked = {column for column, levels in self.known_levels.items() if GAP not in levels}
        for column, code in enumerate(self._column_codes()):
            if code.is_numeric and not code.marks_gaps:
                unmarked.add(column)
        for indicators in self._late_indicators():
            for column, level in zip(indicators.columns, indicators.levels, strict=True):
                if level == NUMBER_GAP:
                    unmarked.discard(column)
        return sorted(unmarked)

    @property
    def late_groups(self) -> int:
        """How often the nodes have grown by indicators."""
        return len(self._late_indicators())

    @property
    def unused_columns(self) -> list[int]:
        """The positions of a table's columns that no node reads."""
        unused = []
        for column, code in enumerate(self._column_codes()):
            if code.width == 0 and column not in self.known_levels:
                unused.append(column)
        return unused

    @property
    def needs_one_length(self) -> bool:
        """Whether series must be stretched, and their gaps bridged, before any node reads them."""
        return not takes_any_length(self.first_features)

    @property
    def template(self) -> Tensor:
        """A tensor with the dtype and device of A."""
        scaler = self.first_group.scaler
        assert scaler is not None
        return scaler.mean

    @property
    def backbone(self) -> FrozenFeatures | None:
        features = self.first_features
        if isinstance(features, FrozenFeatures):
            return features
        return None

    @property
    def is_thread_safe(self) -> bool:
        """Whether blocks of rows may go through at once. A user's module may keep state."""
        return self.backbone is None and self.template.device.type == "cpu"

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([part.columns() for part in self._parts(x)], dim=1)

    def matrix(self, x: Tensor, out: Tensor | None = None) -> Tensor:
        """`forward` for any number of rows, written in place and without gradients."""
        if out is None:
            out = self.template.new_empty(len(x), self.columns)

        def fill(rows: slice) -> None:
            start = 0
            for part in self._parts(x[rows]):
                end = start + part.width
                part.fill(out[rows, start:end])
                start = end

        for_each_block(fill, x, self.is_thread_safe)
        return out

    def all_features(self, x: Tensor) -> Tensor:
        """Every group's Z, side by side."""
        return torch.cat([Z for _, Z in self._each_z(x) if Z is not None], dim=1)

    def source_for_new_features(self, x: Tensor) -> Tensor:
        """The normalised input; or a custom module's features, since only it knows its input."""
        if self.backbone is None:
            return self._of_one_length(self.normalised(x).to(self.template.dtype))
        _, Z = next(self._each_z(x))
        assert Z is not None
        return Z

    def encoded(self, x: Tensor) -> Tensor:
        """What the normaliser reads: a table as numbers, or series at the length that Z needs."""
        if self.resampler is not None and self.needs_one_length:
            return self.resampler(x)
        if self.encoder is not None:
            return self.encoder(x)
        return x

    def normalised(self, x: Tensor, holds_trends: bool = False) -> Tensor:
        x = on_device(self.encoded(x), self.template.device)
        x = x.to(torch.promote_types(x.dtype, self.template.dtype))
        if holds_trends and self.normaliser.fence is not None:
            x = self.normaliser.fence.held(x)
        return self.normaliser(x)

    def _column_codes(self) -> tuple[ColumnCode, ...]:
        if self.encoder is None:
            return ()
        return self.encoder.codes

    def _late_indicators(self) -> list[LevelIndicators]:
        return [group.levels for group in self.each_group() if group.levels is not None]

    def _of_one_length(self, source: Tensor) -> Tensor:
        if self.resampler is None:
            return source
        return self.resampler(source)

    def _each_z(
        self, x: Tensor, holds_trends: bool = False
    ) -> Iterator[tuple[NodeGroup, Tensor | None]]:
        """Each group with its scaled feature nodes, or with None if it has none."""
        source = self.normalised(x, holds_trends)
        source = for_features(source, self.first_features, self.template.dtype)
        for number, group in enumerate(self.each_group()):
            if group.features is None or group.scaler is None:
                yield group, None
                continue
            if number == 0:
                unscaled = through(self.cache, group.features, source)
            else:
                # Added feature nodes are dense, so they need series of one length.
                source = self._of_one_length(source)
                unscaled = group.features(source)
            Z = group.scaler(unscaled.to(self.template.dtype))
            if group.features is self.backbone:
                source = Z
            yield group, Z

    def _parts(self, x: Tensor) -> Iterator[_Part]:
        """A's columns, in order."""
        # Past the last date a line goes on well and a curve does not, so only Z follows a trend.
        held_z = None
        if self.normaliser.fence is not None and self.normaliser.fence.trends:
            held_z = [Z for _, Z in self._each_z(x, holds_trends=True)]

        features: list[Tensor] = []  # as enhancement nodes read them
        for number, (group, Z) in enumerate(self._each_z(x)):
            if Z is not None:
                yield _Part(Z)
            if held_z is not None:
                Z = held_z[number]
            if Z is not None:
                features.append(Z)
            if group.enhancement is not None:
                if Z is None:
                    Z = _side_by_side(features)
                yield _Part(Z, group.enhancement)
            if group.rules is not None:
                yield _Part(group.rules(self.normalised(x)))
            if group.levels is not None:
                yield _Part(group.levels(x))
            if number == 0:
                yield _Part(features[0].new_ones(x.shape[0], 1))
            if group.terms is not None:
                yield _Part(group.terms(x, self.vocabularies))


def for_features(source: Tensor, layer: str | nn.Module, dtype: torch.dtype) -> Tensor:
    """In the model's dtype, except for a backbone's integers, which float32 might round."""
    if isinstance(layer, FrozenFeatures) and (layer.takes_integers or layer.fields):
        return source
    return source.to(dtype)


def _side_by_side(matrices: list[Tensor]) -> Tensor:
    if len(matrices) == 1:
        return matrices[0]  # torch.cat would copy it
    return torch.cat(matrices, dim=1)
