"""A record: one line of delimited text or one row of a sheet, before it is known to be data."""

import re
from collections.abc import Sequence
from typing import Any

Record = tuple[int, list[Any]]  # the line on which it starts, and its cells; "" for an empty one

_TOTAL = re.compile(r"(grand )?(totals?|totale|sum|summe|gesamt|average|mean):?", re.IGNORECASE)
# Alone, one of these may be a name, so they count only beside a total.
_STATISTIC = re.compile(
    r"(median|min(imum)?|max(imum)?|count|avg|sd|std|std?\.? ?dev\.?):?", re.IGNORECASE
)


def is_empty(cells: Sequence[Any]) -> bool:
    return cells.count("") == len(cells)


def span(cells: Sequence[Any]) -> int:
    """The length of a record without the empty cells at its end."""
    length = len(cells)
    while length and cells[length - 1] == "":
        length -= 1
    return length


def first_filled(cells: Sequence[Any]) -> Any:
    for cell in cells:
        if cell:
            return cell
    return ""


def is_total_word(cell: Any) -> bool:
    return isinstance(cell, str) and _TOTAL.fullmatch(cell.strip()) is not None


def is_summary_word(cell: Any) -> bool:
    """A word such as "Total", or one such as "Median"."""
    if is_total_word(cell):
        return True
    return isinstance(cell, str) and _STATISTIC.fullmatch(cell.strip()) is not None
