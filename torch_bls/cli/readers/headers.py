"""Telling a header from a first row of data."""

from itertools import pairwise
from typing import Any

import numpy as np

from torch_bls.cli.readers.margins import is_value
from torch_bls.data.tables.cells import is_gap
from torch_bls.data.tables.spellings import number_of
from torch_bls.errors import listed, warn

# A few numbers of a row are often in order by chance, but seldom in nearly even steps too.
_LEAST_SCALE_MARKS = 3
_LEAST_UNEVEN_MARKS = 8
_MOST_STEP_RATIO = 1.5
_LEAST_VALUE_SHARE = 0.8
_LEAST_ROWS_PER_LEVEL = 5  # with so many, a row of data would seldom have a level of its own
_LEAST_JUDGED_ROWS = 10  # fewer do not show a column's range
_MOST_WHOLE_SHARE = 0.05  # of a column of fractions
_JUDGED_COLUMNS = 50  # a limit on the work


def require_header(names: list[str], rows: list[list[Any]], line: int, file_name: str) -> None:
    """Refuse `names` that are plainly one of the `rows`, and warn of those that may be."""
    names_over_values = []
    recurring = []  # names that their own column holds again
    has_name_over_levels = False
    judged = names[:_JUDGED_COLUMNS]
    for position, name in enumerate(judged):
        column = _filled_cells(rows, position)
        if is_gap(name) or not column:
            continue
        if sum(map(is_value, column)) > len(column) / 2:
            names_over_values.append(name)
        elif name in column:
            recurring.append(name)
        elif len(set(column)) <= len(column) / _LEAST_ROWS_PER_LEVEL:
            has_name_over_levels = True

    shown = listed(names, 5)
    doubt = f"{file_name}: line {line} ({shown}) is taken as the header. If it is data, add one."
    if not names_over_values:
        if len(recurring) > len(judged) / 2:
            warn(doubt)
        return
    values = list(filter(is_value, names_over_values))
    if not are_mostly_values(names_over_values) or are_consecutive(values):
        return
    if not recurring and _are_in_order(values):
        # Years or wavelengths make good names, the more so beside a word that is not data.
        if all(is_gap(name) or is_value(name) for name in names):
            warn(doubt)
        return
    if not recurring and (has_name_over_levels or _stand_out(names, rows)):
        warn(doubt)
        return
    if len(values) < len(names_over_values):
        warn(doubt)
        return
    raise ValueError(
        f"{file_name} seems to have no header: line {line} ({shown}) is like the rows below it. "
        "Add a first line that names the columns, in words."
    )


def is_numbered_header(names: list[str], rows: list[list[Any]]) -> bool:
    """Whether the numbers among `names` plainly name the columns, as years or wavelengths do."""
    values = list(filter(is_value, names[:_JUDGED_COLUMNS]))
    if len(values) > 1 and are_consecutive(values):
        return True
    return _are_in_order(values) and _stand_out(names, rows)


def are_mostly_values(texts: list[str]) -> bool:
    """Whether these are numbers or dates, but for a stray word."""
    judged = texts[:_JUDGED_COLUMNS]
    return bool(judged) and sum(map(is_value, judged)) >= _LEAST_VALUE_SHARE * len(judged)


def are_consecutive(names: list[str]) -> bool:
    """As pandas and R number the columns that have no names."""
    if names == ["0"]:
        return True
    if len(names) < 2 or not all(name.isdecimal() and len(name) < 9 for name in names):
        return False
    return all(int(second) == int(first) + 1 for first, second in pairwise(names))


def _filled_cells(rows: list[list[Any]], position: int) -> list[Any]:
    cells = [row[position] for row in rows if position < len(row)]
    return [cell for cell in cells if not is_gap(cell)]


def _stand_out(names: list[str], rows: list[list[Any]]) -> bool:
    """Whether most of the numbers and dates among `names` are unlike the numbers below them."""
    verdicts = []
    for position, name in enumerate(names[:_JUDGED_COLUMNS]):
        numbers = [_number(cell) for cell in _filled_cells(rows, position)]
        column = np.array([number for number in numbers if number is not None])
        column = column[np.isfinite(column)]
        if is_value(name) and len(column) >= _LEAST_JUDGED_ROWS:
            verdicts.append(_is_unlike(_number(name), column))
    return sum(verdicts) > len(verdicts) / 2


def _is_unlike(number: float | None, column: np.ndarray) -> bool:
    """A date (None), a whole number over fractions, or a number far outside the column's range."""
    if number is None:
        return True
    if number % 1 == 0 and np.mean(column % 1 == 0) <= _MOST_WHOLE_SHARE:
        return True
    spread = np.ptp(column)
    return not column.min() - spread <= number <= column.max() + spread


def _number(cell: Any) -> float | None:
    number = number_of(cell, ".")
    if number is None:
        return number_of(cell, ",")
    return number


def _are_in_order(names: list[str]) -> bool:
    """Whether these are all dates, or numbers that run one way, as on a scale."""
    if len(names) < _LEAST_SCALE_MARKS:
        return False
    mark = "," if any("," in name for name in names) else "."
    numbers = [number_of(name, mark) for name in names]
    if None in numbers:
        return set(numbers) == {None}
    with np.errstate(invalid="ignore"):  # of two infinities
        steps = np.diff(np.array(numbers))
    if not ((steps > 0).all() or (steps < 0).all()):
        return False
    is_even = abs(steps).max() <= _MOST_STEP_RATIO * abs(steps).min()
    return bool(is_even) or len(names) >= _LEAST_UNEVEN_MARKS
