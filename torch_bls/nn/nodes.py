"""The map from inputs to the matrix A."""

import functools
from collections.abc import Iterable, Iterator
from itertools import takewhile
from typing import cast

import torch
from torch import Tensor, nn

from torch_bls.arrays import on_device
from torch_bls.nn.basic_blocks import Constant, FeatureBlock
from torch_bls.nn.blocks import Block, Reading
from torch_bls.nn.cache import FeatureCache, through
from torch_bls.nn.feature_map import FeatureNodes, takes_any_length
from torch_bls.nn.frozen import FrozenFeatures
from torch_bls.nn.levels import NUMBER_GAP
from torch_bls.nn.resampler import Resampler
from torch_bls.nn.row_blocks import ONE_AT_A_TIME, Pace, for_each_block
from torch_bls.nn.scaling import Normaliser
from torch_bls.nn.table import GAP, ColumnCode, TableEncoder
from torch_bls.nn.vocabulary import Vocabulary


class Nodes(nn.Module):
    """A is its blocks side by side: [Z | H | 1], and any others. Old columns never move."""

    def __init__(
        self,
        normaliser: Normaliser,
        blocks: Iterable[Block],
        encoder: TableEncoder | None = None,
        resampler: Resampler | None = None,
    ) -> None:
        super().__init__()
        self.encoder = encoder
        self.resampler = resampler
        self.normaliser = normaliser
        self.cache: FeatureCache | None = None  # of the first block, until its fit ends
        self.blocks = nn.ModuleList(blocks)

    def each_block(self) -> Iterator[Block]:
        return cast(Iterator[Block], iter(self.blocks))

    def with_blocks(self, blocks: Iterable[Block]) -> "Nodes":
        """These nodes, and then further blocks."""
        return Nodes(self.normaliser, [*self.each_block(), *blocks], self.encoder, self.resampler)

    @property
    def feature_blocks(self) -> list[FeatureBlock]:
        return [block for block in self.each_block() if isinstance(block, FeatureBlock)]

    @property
    def first_features(self) -> FeatureNodes:
        return self.feature_blocks[0].layer

    @property
    def vocabularies(self) -> list[Vocabulary]:
        return [] if self.encoder is None else self.encoder.vocabularies

    @property
    def columns(self) -> int:
        return sum(block.nodes for block in self.each_block())

    @property
    def enhancement_nodes(self) -> int:
        return sum(block.nodes for block in self.each_block() if block.is_enhancement)

    @property
    def feature_nodes(self) -> int:
        """All but the enhancement nodes and the constant."""
        return self.columns - self.enhancement_nodes - 1

    def count(self, kind: str) -> int:
        """Of the nodes in blocks of this kind."""
        return sum(block.nodes for block in self.each_block() if block.kind == kind)

    @property
    def intercept_column(self) -> int:
        before = takewhile(lambda block: not isinstance(block, Constant), self.each_block())
        return sum(block.nodes for block in before)

    @property
    def has_seen_targets(self) -> bool:
        return any(block.has_seen_targets for block in self.each_block())

    @property
    def has_rare_nodes(self) -> bool:
        return any(block.has_rare_nodes for block in self.each_block())

    @functools.cached_property
    def late_levels(self) -> list[tuple[int, int]]:
        """The column and the code of each level that a block marks, and the encoder does not."""
        return [level for block in self.each_block() for level in block.marked_levels]

    @functools.cached_property
    def known_levels(self) -> dict[int, set[int]]:
        """The codes that have an indicator, by the position of their column in a table."""
        known = {}
        for column, code in enumerate(self._column_codes()):
            if code.levels:
                known[column] = set(code.levels)
        for column, level in self.late_levels:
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
        for column, level in self.late_levels:
            if level == NUMBER_GAP:
                unmarked.discard(column)
        return sorted(unmarked)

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
        return self.feature_blocks[0].scaler.mean

    @property
    def backbone(self) -> FrozenFeatures | None:
        features = self.first_features
        if isinstance(features, FrozenFeatures):
            return features
        return None

    @property
    def pace(self) -> Pace:
        return Pace.of_own_layers(self.template.device) if self.backbone is None else ONE_AT_A_TIME

    def forward(self, x: Tensor, encoded: Tensor | None = None) -> Tensor:
        """`encoded` takes the place of what the encoder would make of `x`."""
        reading = self.read(x, encoded)
        return torch.cat([block(reading) for block in self.each_block()], dim=1)

    def matrix(self, x: Tensor, out: Tensor | None = None) -> Tensor:
        """`forward` for any number of rows, written in place and without gradients."""
        if out is None:
            out = self.template.new_empty(len(x), self.columns)

        def fill(rows: slice) -> None:
            reading = self.read(x[rows])
            start = 0
            for block in self.each_block():
                end = start + block.nodes
                block.fill(reading, out[rows, start:end])
                start = end

        for_each_block(fill, x, self.pace)
        return out

    def read(self, x: Tensor, encoded: Tensor | None = None) -> Reading:
        if encoded is None:
            encoded = self.encoded(x)
        normalised = self._normalised(encoded)
        features = self._features(normalised)
        held_features = features
        if self.normaliser.fence is not None and self.normaliser.fence.trends:
            held_features = self._features(self._normalised(encoded, holds_trends=True))
        return Reading(x, normalised, features, held_features, self.vocabularies)

    def all_features(self, x: Tensor) -> Tensor:
        """Every block's Z, side by side."""
        return torch.cat(self._features(self.normalised(x)), dim=1)

    def source_for_new_features(self, x: Tensor) -> Tensor:
        """The normalised input; or a custom module's features, since only it knows its input."""
        if self.backbone is None:
            return self._of_one_length(self.normalised(x).to(self.template.dtype))
        return self._features(self.normalised(x))[0]

    def encoded(self, x: Tensor) -> Tensor:
        """What the normaliser reads: a table as numbers, or series at the length that Z needs."""
        if self.resampler is not None and self.needs_one_length:
            return self.resampler(x)
        if self.encoder is not None:
            return self.encoder(x)
        return x

    def normalised(self, x: Tensor) -> Tensor:
        return self._normalised(self.encoded(x))

    def _normalised(self, encoded: Tensor, holds_trends: bool = False) -> Tensor:
        x = on_device(encoded, self.template.device)
        x = x.to(torch.promote_types(x.dtype, self.template.dtype))
        if holds_trends and self.normaliser.fence is not None:
            x = self.normaliser.fence.held(x)
        return self.normaliser(x)

    def _column_codes(self) -> tuple[ColumnCode, ...]:
        if self.encoder is None:
            return ()
        return self.encoder.codes

    def _of_one_length(self, source: Tensor) -> Tensor:
        if self.resampler is None:
            return source
        return self.resampler(source)

    def _features(self, normalised: Tensor) -> list[Tensor]:
        dtype = self.template.dtype
        first, *added = self.feature_blocks
        source = for_features(normalised, first.layer, dtype)
        features = [first.scaler(through(self.cache, first.layer, source).to(dtype))]
        if self.backbone is not None:
            source = features[0]
        for block in added:
            # Added feature nodes are dense, so they need series of one length.
            source = self._of_one_length(source)
            features.append(block.scaler(block.layer(source).to(dtype)))
        return features


def for_features(source: Tensor, layer: str | nn.Module, dtype: torch.dtype) -> Tensor:
    """In the model's dtype, except for a backbone's integers, which float32 might round."""
    if isinstance(layer, FrozenFeatures) and (layer.takes_integers or layer.fields):
        return source
    return source.to(dtype)
