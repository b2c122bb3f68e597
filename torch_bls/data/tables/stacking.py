"""Several frames as one."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from torch_bls.data.tables.cells import is_gap
from torch_bls.data.tables.columns import FEW_SPELLINGS
from torch_bls.data.tables.frames import Cells, Frame, are_positions, has_long_integers
from torch_bls.data.tables.schema import position_of
from torch_bls.data.tables.words import RECURRING_ROWS, by_hash

_MOST_VALUES = 4096  # of a column, that stand for all
_MOST_PATTERNS = 256  # so few that they do not pass for a large share of those values
_DIGIT = re.compile(r"[1-9]|(?<=\d)0")  # but for a leading zero
_MOST_REPEATS = 256  # of one of a few spellings: enough to show that another is rare


def stacked(frames: Sequence[Frame], rows: int | None = None) -> Frame:
    """The first rows of frames that have the first one's columns, in any order."""
    first = frames[0]
    if len(frames) == 1 and (rows is None or len(first) <= rows):
        return first
    columns = []
    for position in range(len(first.names)):
        parts = [_same_column(frame, first.names, position) for frame in frames]
        columns.append(_stacked_cells(parts, rows))
    return Frame(first.names, columns)


def has_empty_column(frame: Frame) -> bool:
    return any(_is_empty(cells) for cells in frame.columns)


def fills_empty_column(earlier: Frame, later: Sequence[Frame]) -> bool:
    for position, cells in enumerate(earlier.columns):
        new_cells = (_same_column(frame, earlier.names, position) for frame in later)
        if _is_empty(cells) and not all(map(_is_empty, new_cells)):
            return True
    return False


def distinct_cells(frame: Frame) -> Frame:
    """A short frame that shows as much of each column's kind as this one does."""
    telling = [_telling_cells(cells) for cells in frame.columns]
    longest = max(map(len, telling), default=0)
    return Frame(frame.names, [_lengthened(cells, longest) for cells in telling])


def _lengthened(cells: Cells, rows: int) -> Cells:
    if isinstance(cells.values, np.ndarray):
        return cells[np.arange(rows) % len(cells)]
    # With gaps, since repeats would make free text look like a category.
    return Cells.of(cells.kind, cells.values + [None] * (rows - len(cells)))


def _telling_cells(cells: Cells) -> Cells:
    values = cells.values
    if isinstance(values, np.ndarray):  # whose type is its kind, unless it is empty
        first_known = np.isnan(values).argmin()
        return cells[np.array([first_known])]
    try:
        counts = Counter(values)
    except TypeError:  # containers, of which one is enough to be refused or ignored
        return Cells.of(cells.kind, values[:1])
    most_repeats = _MOST_REPEATS if len(counts) <= FEW_SPELLINGS else RECURRING_ROWS
    telling = []
    for value in _some_values(list(counts)):
        telling += [value] * min(counts[value], most_repeats)
    return Cells.of(cells.kind, telling)


def _some_values(values: list[Any]) -> list[Any]:
    """Of very many: a sample by their hashes, so that all frames choose alike; and the odd ones."""
    if len(values) <= _MOST_VALUES:
        return values
    values = by_hash(values)
    # A word among numbers, or a code with a leading zero, has a pattern of its own.
    by_pattern = {_DIGIT.sub("9", str(value)): value for value in values}
    odd = list(by_pattern.values()) if len(by_pattern) <= _MOST_PATTERNS else []
    return list(dict.fromkeys([*values[:_MOST_VALUES], *odd]))


def _same_column(frame: Frame, names: tuple[str, ...], position: int) -> Cells:
    is_by_position = are_positions(frame.names) and len(frame.names) == len(names)
    if frame.names == names or is_by_position:
        return frame.columns[position]
    place = position_of(names[position], frame.names)
    return Cells.gaps(len(frame)) if place is None else frame.columns[place]


def _stacked_cells(parts: list[Cells], rows: int | None) -> Cells:
    # A batch in which the column is empty says nothing of its type.
    telling = [part for part in parts if not _is_empty(part)] or parts
    kinds = {part.kind for part in telling}
    kind = None
    if "category" in kinds:
        kind = "category"
    elif len(kinds) == 1:
        kind = kinds.pop()
    are_arrays = all(isinstance(part.values, np.ndarray) for part in telling)
    if kind in ("number", "date") and are_arrays:
        arrays = [_as_array(part) for part in parts]
        joined = np.concatenate(arrays)
        is_rounded = joined.dtype.kind == "f" and any(map(has_long_integers, arrays))
        if not is_rounded:
            return Cells.of(kind, joined[:rows])
    values: list[Any] = []
    for part in parts:
        values += part.objects()
    return Cells.of(kind, values[:rows])


def _as_array(cells: Cells) -> np.ndarray:
    """For cells that are an array, or empty."""
    if isinstance(cells.values, np.ndarray):
        return cells.values
    return np.full(len(cells), np.nan)


def _is_empty(cells: Cells) -> bool:
    values = cells.values
    if isinstance(values, list):
        return all(map(is_gap, values))
    return bool(np.isnan(values).all())
