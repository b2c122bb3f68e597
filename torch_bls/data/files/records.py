"""A record: one line of delimited text or one row of a sheet, before it is known to be data."""

import re
from collections.abc import Sequence
from typing import Any

Record = tuple[int, list[Any]]  # the line on which it starts, and its cells; "" for an empty one

_TOTAL = re.compile(r"(grand )?(totals?|totale|sum|summe|gesamt|average|mean):?", re.IGNORECASE)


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
