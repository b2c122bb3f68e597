"""The plain columns of a short table, all at once.

Taking a column from pandas, Polars or Arrow costs far more than converting a few cells. So one row
of a wide table would spend nearly all its time on that.
"""

from collections import defaultdict
from typing import Any

import numpy as np

from torch_bls.data.tables.cells import is_gap

MOST_ROWS = 64

_TEXT = np.dtype(object)

Converted = tuple[str | None, Any]  # the kind that a column's type shows, and its values


def plain_columns(table: Any) -> dict[int, Converted]:
    """By position: those of numbers or text. `table` is of pandas, or of narwhals."""
    if hasattr(table, "iloc"):
        types = [_type_in_pandas(dtype) for dtype in table.dtypes.tolist()]
    else:
        types = _types_in_narwhals(list(table.schema.values()))
    places = [place for place, dtype in enumerate(types) if dtype is not None]
    if not places:
        return {}
    cells = _cells(table, places)

    numbers_by_type = defaultdict(list)
    for number, place in enumerate(places):
        numbers_by_type[types[place]].append(number)
    columns: dict[int, Converted] = {}
    for dtype, numbers in numbers_by_type.items():
        columns.update(_converted(cells[:, numbers].T, dtype, np.take(places, numbers)))
    return columns


def _cells(table: Any, places: list[int]) -> np.ndarray:
    """As Python's own objects."""
    is_pandas = hasattr(table, "iloc")
    if len(places) < table.shape[1]:
        table = table.iloc[:, places] if is_pandas else table[:, places]
    return table.to_numpy(dtype=object) if is_pandas else np.array(table.rows(), dtype=object)


def _converted(cells: np.ndarray, dtype: Any, places: np.ndarray) -> dict[int, Converted]:
    if dtype == _TEXT:
        texts = [[None if _is_missing(cell) else cell for cell in row] for row in cells.tolist()]
        return dict(zip(places.tolist(), ((None, values) for values in texts), strict=True))
    if dtype.kind == "i":  # beside a gap, a long integer needs more care
        is_whole = np.not_equal(cells, np.array(None)).all(axis=1)
        cells = cells[is_whole]
        places = places[is_whole]
    numbers = cells.astype(dtype, order="C")
    return dict(zip(places.tolist(), (("number", values) for values in numbers), strict=True))


def _is_missing(cell: Any) -> bool:
    return not isinstance(cell, str) and is_gap(cell)


def _type_in_pandas(dtype: Any) -> np.dtype | None:
    if isinstance(dtype, np.dtype):
        return dtype if dtype.kind in "biufO" else None
    return _TEXT if dtype.name in ("str", "string") else None


def _types_in_narwhals(dtypes: list[Any]) -> list[np.dtype | None]:
    import narwhals as nw

    known: dict[type, np.dtype] = {nw.String: _TEXT}
    for name in ("Float32", "Float64", "Int8", "Int16", "Int32", "Int64"):
        known[getattr(nw, name)] = np.dtype(name.lower())
    return [known.get(type(dtype)) for dtype in dtypes]
