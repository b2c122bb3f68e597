"""Totals that no word marks as such, found by their sums."""

import numpy as np

from torch_bls.data.tables.cells import is_gap
from torch_bls.data.tables.frames import Frame
from torch_bls.errors import warn

_LEAST_TERMS = 5  # fewer numbers often add up to another by chance
_ROUNDING = 1e-3  # a sheet saves its numbers to text as it shows them


def warn_of_total(inputs: Frame, rows: np.ndarray, y: np.ndarray, name: str) -> None:
    """One total among a regression's targets outweighs all the other rows.

    `y` is the column `name` in these `rows` of the inputs.
    """
    row = _first_total(inputs, rows, y)
    if row is not None and inputs.origin is not None:
        warn(
            f"{inputs.origin.name}, {inputs.origin.place(row)}: its {name!r} is the sum of other "
            "rows', but it is used as a row of data. If it is a total, remove it and any like it."
        )


def _first_total(inputs: Frame, rows: np.ndarray, y: np.ndarray) -> int | None:
    """A row that sums up all the others, or those above it."""
    sizes = np.abs(y)
    terms = np.cumsum(y != 0)
    with np.errstate(over="ignore", invalid="ignore"):
        sums = np.cumsum(y)
        sums_above = np.isclose(y, sums - y, rtol=_ROUNDING, atol=0)
        sums_others = np.isclose(y, sums[-1] - y, rtol=_ROUNDING, atol=0)
    largest_above = np.maximum.accumulate(np.append(0, sizes[:-1]))
    is_largest_yet = sizes > largest_above
    for row in rows[sums_above & is_largest_yet & (terms > _LEAST_TERMS)]:
        # Small counts may add up by chance, but a subtotal also leaves cells empty.
        if _has_gap(inputs, row):
            return int(row)
    largest = sizes.argmax()
    stands_alone = (sizes == sizes[largest]).sum() == 1
    if sums_others[largest] and stands_alone and terms[-1] > _LEAST_TERMS:
        return int(rows[largest])
    return None


def _has_gap(inputs: Frame, row: int) -> bool:
    return any(is_gap(cells.values[row]) for cells in inputs.columns)
