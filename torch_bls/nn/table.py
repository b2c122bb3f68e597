"""A table's cell codes as numeric columns: gaps filled, categories one-hot, dates in cycles."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from torch_bls.nn.vocabulary import Vocabulary

GAP = -1  # the code of a missing category, which is a level like any other
CODE_LIMIT = 2**53  # a level's code travels in a float64, which holds smaller integers exactly

# These bound the width of the encoded table.
_MOST_LEVELS = 256  # of one column
_MOST_INDICATORS = 1024  # of all columns together

# A column with few levels keeps them all. Any other keeps those that recur, which the values of an
# identifier do not. `benchmarks.tables` judges these.
FEW_LEVELS = 64  # are few, if there are rows enough
_ROWS_PER_LEVEL = 2  # that are enough
_ALWAYS_FEW_LEVELS = 8  # are few in a table of any length
_LEAST_COUNT = 3  # of a level that recurs

_DAY = 86_400.0  # seconds
_WEEK = 7 * _DAY
_YEAR = 365.2425 * _DAY
_FEWEST_PHASES = 3  # distinct places in a cycle, for dates to get its sine and cosine


@dataclass(frozen=True)
class ColumnCode:
    """How one column is encoded. With the defaults, it is left out."""

    fill: float | None = None  # for the gaps of numbers and dates; None for categories
    marks_gaps: bool = False
    periods: tuple[float, ...] = ()
    levels: tuple[int, ...] = ()

    @property
    def is_numeric(self) -> bool:
        return self.fill is not None

    @property
    def derived_width(self) -> int:
        """How many columns it gives beside the number itself."""
        width = 2 * len(self.periods) + len(self.levels)
        if self.marks_gaps:
            width += 1
        return width

    @property
    def width(self) -> int:
        if self.is_numeric:
            return 1 + self.derived_width
        return self.derived_width


class TableEncoder(nn.Module):
    """The numbers come first, in their order. A category that was not seen sets no indicator.

    A text's length is one of the numbers, and its topics come last. The other codes are no
    buffers, because they must stay in 64 bits whatever the model is cast to.
    """

    def __init__(
        self, codes: Sequence[ColumnCode], texts: Mapping[int, Vocabulary] | None = None
    ) -> None:
        """`texts` has the vocabularies, by the position of their column."""
        super().__init__()
        self.texts = nn.ModuleDict({str(position): own for position, own in (texts or {}).items()})
        self.codes = tuple(codes)
        self.width = sum(code.width for code in codes)
        self.width += sum(vocabulary.topics.shape[1] for vocabulary in self.vocabularies)
        self._numbers = [position for position, code in enumerate(codes) if code.is_numeric]
        self._fills = [code.fill for code in codes if code.is_numeric]
        self._derived = _Derived(codes)

    @classmethod
    def learnt(cls, x: Tensor, kinds: Sequence[str]) -> "TableEncoder":
        levels = _kept_levels(x, kinds)
        codes = []
        for position, kind in enumerate(kinds):
            if kind in ("number", "date", "text"):
                codes.append(_numeric_code(x[:, position], kind))
            elif kind == "category":
                codes.append(ColumnCode(levels=tuple(sorted(levels[position]))))
            else:
                codes.append(ColumnCode())
        return cls(codes)

    @property
    def vocabularies(self) -> list[Vocabulary]:
        return cast(list[Vocabulary], list(self.texts.values()))

    @property
    def levels(self) -> dict[int, tuple[int, ...]]:
        """The codes that have an indicator, for each column that is not a number."""
        codes = enumerate(self.codes)
        return {position: code.levels for position, code in codes if not code.is_numeric}

    @property
    def unread_columns(self) -> tuple[int, ...]:
        return tuple(position for position, code in enumerate(self.codes) if not code.width)

    @property
    def numbers(self) -> int:
        """How many of the encoded columns, which come first, are the table's own numbers."""
        return len(self._numbers)

    def places_of(self, positions: Sequence[int]) -> tuple[int, ...]:
        """Where the encoded table has these columns, as far as they are numeric."""
        places = enumerate(self._numbers)
        return tuple(place for place, position in places if position in positions)

    def forward(self, x: Tensor) -> Tensor:
        numbers = x[:, self._numbers]
        parts = [torch.where(numbers.isnan(), x.new_tensor(self._fills), numbers)]
        if self._derived.order:
            parts.append(self._derived.columns_of(x))
        parts += [vocabulary(x) for vocabulary in self.vocabularies]
        return torch.cat([part.to(x.dtype) for part in parts], dim=1)

    def extra_repr(self) -> str:
        return f"{len(self.codes)}, {self.width}"


class _Derived:
    """The columns beside the numbers. Each kind is made at once, however wide the table is."""

    def __init__(self, codes: Sequence[ColumnCode]) -> None:
        self._gaps: list[int] = []  # these three are positions in the table
        self._cycles: list[int] = []
        self._categories: list[int] = []
        self._periods: list[float] = []
        self._levels: list[int] = []
        sources = []  # of each derived column: its kind, and its place among that kind
        for position, code in enumerate(codes):
            if code.marks_gaps:
                sources.append(("gap", len(self._gaps)))
                self._gaps.append(position)
            for period in code.periods:
                sources += [("sine", len(self._cycles)), ("cosine", len(self._cycles))]
                self._cycles.append(position)
                self._periods.append(period)
            for level in code.levels:
                sources.append(("level", len(self._categories)))
                self._categories.append(position)
                self._levels.append(level)
        gaps = len(self._gaps)
        cycles = len(self._cycles)
        starts = {"gap": 0, "sine": gaps, "cosine": gaps + cycles, "level": gaps + 2 * cycles}
        self.order = [starts[kind] + place for kind, place in sources]

    def columns_of(self, x: Tensor) -> Tensor:
        parts = []
        if self._gaps:
            parts.append(x[:, self._gaps].isnan())
        if self._cycles:
            speeds = x.new_tensor([2 * math.pi / period for period in self._periods])
            angles = x[:, self._cycles].remainder(x.new_tensor(self._periods)) * speeds
            parts += [angles.sin().nan_to_num(), angles.cos().nan_to_num()]
        if self._categories:
            parts.append(x.nan_to_num(GAP)[:, self._categories] == x.new_tensor(self._levels))
        return torch.cat([part.to(x.dtype) for part in parts], dim=1)[:, self.order]


def _numeric_code(column: Tensor, kind: str) -> ColumnCode:
    known = column[~column.isnan()]
    if not len(known):
        return ColumnCode()
    periods = _periods(known) if kind == "date" else ()
    has_gaps = len(known) < len(column)
    return ColumnCode(fill=float(known.median()), marks_gaps=has_gaps, periods=periods)


def _periods(dates: Tensor) -> tuple[float, ...]:
    """The cycles that the dates go through at least once, and in which they vary."""
    span = float(dates.max() - dates.min())
    periods = []
    for period in (_DAY, _WEEK, _YEAR):
        if span >= period and len(dates.remainder(period).unique()) >= _FEWEST_PHASES:
            periods.append(period)
    return tuple(periods)


class _Level(NamedTuple):
    position: int  # of its column
    code: int
    rows: int  # that have it


def _kept_levels(x: Tensor, kinds: Sequence[str]) -> dict[int, list[int]]:
    """The codes that get an indicator, by the position of their column: the commonest of all."""
    positions = [position for position, kind in enumerate(kinds) if kind == "category"]
    levels = []
    for position in positions:
        levels += _usual_levels(x, position)
    levels.sort(key=lambda level: (-level.rows, level.position, level.code))

    kept: dict[int, list[int]] = {position: [] for position in positions}
    for level in levels[:_MOST_INDICATORS]:
        kept[level.position].append(level.code)
    return kept


def _usual_levels(x: Tensor, position: int) -> list[_Level]:
    """The levels of one column that are worth an indicator."""
    codes, counts = x[:, position].nan_to_num(GAP).long().unique(return_counts=True)
    commonest = counts.argsort(descending=True, stable=True)[:_MOST_LEVELS]
    pairs = zip(codes[commonest].tolist(), counts[commonest].tolist(), strict=True)
    levels = [_Level(position, code, rows) for code, rows in pairs]

    few = max(_ALWAYS_FEW_LEVELS, min(FEW_LEVELS, len(x) // _ROWS_PER_LEVEL))
    if len(codes) <= few:
        return levels
    return [level for level in levels if level.rows >= _LEAST_COUNT]
