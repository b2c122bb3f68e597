"""A table's cell codes as numeric columns: gaps filled, categories one-hot, dates in cycles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

_MOST_LEVELS = 256  # of one column
_MOST_INDICATORS = 1024  # of all together
FEW_LEVELS = 64
_DAY = 86_400.0
_PERIODS = (_DAY, 7 * _DAY, 365.2425 * _DAY)
GAP = -1  # as a level


@dataclass(frozen=True)
class ColumnCode:
    fill: float | None = None  # for the gaps of numbers and dates; None for categories
    marks_gaps: bool = False
    periods: tuple[float, ...] = ()
    levels: tuple[int, ...] = ()

    @property
    def width(self) -> int:
        return (self.fill is not None) + self.marks_gaps + 2 * len(self.periods) + len(self.levels)


class TableEncoder(nn.Module):
    """The numbers come first, in their order. A category that was not seen sets no indicator.

    It has no buffers, because codes must stay in 64 bits whatever the model is cast to.
    """

    def __init__(self, codes: Sequence[ColumnCode]) -> None:
        super().__init__()
        self.codes = tuple(codes)
        self.width = sum(code.width for code in codes)
        self._numbers = [i for i, code in enumerate(codes) if code.fill is not None]
        self._fills = [codes[i].fill for i in self._numbers]

    @classmethod
    def learnt(cls, x: Tensor, kinds: Sequence[str]) -> "TableEncoder":
        codes = {
            i: _numeric_code(x[:, i], k) for i, k in enumerate(kinds) if k in ("number", "date")
        }
        counted = {i: _usual_levels(x[:, i]) for i, k in enumerate(kinds) if k == "category"}
        ranked = sorted((-n, i, level) for i, levels in counted.items() for level, n in levels)
        for i in counted:
            kept = (level for _, column, level in ranked[:_MOST_INDICATORS] if column == i)
            codes[i] = ColumnCode(levels=tuple(sorted(kept)))
        return cls([codes.get(i, ColumnCode()) for i in range(len(kinds))])

    def forward(self, x: Tensor) -> Tensor:
        numbers = x[:, self._numbers]
        parts = [torch.where(numbers.isnan(), x.new_tensor(self._fills), numbers)]
        for i, code in enumerate(self.codes):
            if code.width == (code.fill is not None):
                continue
            column = x[:, i : i + 1]
            if code.marks_gaps:
                parts.append(column.isnan())
            for period in code.periods:
                angle = column.remainder(period) * (2 * math.pi / period)
                parts += [angle.sin().nan_to_num(), angle.cos().nan_to_num()]
            if code.levels:
                parts.append(column.nan_to_num(GAP) == x.new_tensor(code.levels))
        return torch.cat([part.to(x.dtype) for part in parts], dim=1)

    def extra_repr(self) -> str:
        return f"{len(self.codes)}, {self.width}"


class LevelIndicators(nn.Module):
    """Feature nodes for levels that the encoder lacks: they came late, or were among hundreds.

    Earlier rows did not have them, so their sums stay as they are, with zeros in the new columns.
    """

    size: Tensor  # of each indicator, which sets how far the ridge shrinks it

    def __init__(self, columns: Sequence[int], levels: Sequence[int], size: Tensor) -> None:
        super().__init__()
        self.columns, self.levels = list(columns), list(levels)
        self.register_buffer("size", size)

    def forward(self, x: Tensor) -> Tensor:
        found = x[:, self.columns].nan_to_num(GAP) == x.new_tensor(self.levels)
        return found.to(self.size) * self.size


def _numeric_code(column: Tensor, kind: str) -> ColumnCode:
    known = column[~column.isnan()]
    if not len(known):
        return ColumnCode()
    span = float(known.max() - known.min())
    periods = [
        period
        for period in (_PERIODS if kind == "date" else ())
        if span >= period and len(known.remainder(period).unique()) > 2
    ]
    return ColumnCode(float(known.median()), len(known) < len(column), tuple(periods))


def _usual_levels(column: Tensor) -> list[tuple[int, int]]:
    """Levels with their counts. Those of an identifier or of free text do not come again."""
    levels, counts = column.nan_to_num(GAP).long().unique(return_counts=True)
    are_few = len(levels) <= max(8, min(FEW_LEVELS, len(column) // 2))
    order = counts.argsort(descending=True, stable=True)[:_MOST_LEVELS]
    pairs = zip(levels[order].tolist(), counts[order].tolist(), strict=True)
    return [(level, count) for level, count in pairs if are_few or count >= 3]
