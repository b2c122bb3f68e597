"""Tables of any library as named columns, and those as a matrix of cell codes."""

import copy
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torch_bls.data.tables import cells

_LIBRARIES = ("pandas", "polars", "pyarrow", "modin", "cudf")


class Frame:
    """Columns by position, so that names of any type, and repeated ones, do no harm."""

    def __init__(self, names: Sequence[Any], columns: Sequence[Any]) -> None:
        self.names = tuple(str(name) for name in names)
        self._columns = [_Column(column) for column in columns]
        lengths = {len(column.values) for column in self._columns}
        if len(lengths) > 1:
            raise ValueError(f"The columns differ in length: {sorted(lengths)}. They must match.")
        self.shape = (max(lengths, default=0), len(self.names))

    @property
    def is_unnamed(self) -> bool:
        return are_positions(self.names)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: np.ndarray) -> "Frame":
        part = copy.copy(self)
        part.shape, part._columns = (len(rows), self.shape[1]), [c[rows] for c in self._columns]
        return part

    def without(self, name: str) -> "tuple[Frame, list[Any]]":
        """The other columns, and the cells of this one."""
        rest, position = copy.copy(self), self.names.index(name)
        rest.names = self.names[:position] + self.names[position + 1 :]
        rest._columns = self._columns[:position] + self._columns[position + 1 :]
        rest.shape, values = (len(self), len(rest.names)), self._columns[position].values
        return rest, values if isinstance(values, list) else values.tolist()

    def kinds(self) -> tuple[str, ...]:
        return tuple(column.kind or cells.kind_of(column.values) for column in self._columns)

    def coded(self, positions: Sequence[int], kinds: Sequence[str]) -> np.ndarray:
        codes = np.empty((len(kinds), self.shape[0]))
        for row, (position, kind) in enumerate(zip(positions, kinds, strict=True)):
            codes[row] = self._columns[position].coded(kind, self.names[position])
        codes[np.isnan(codes)] = np.nan  # one pattern of bits, for the rows' digests
        return np.ascontiguousarray(codes.T)


def are_positions(names: Sequence[str]) -> bool:
    return all(name == str(position) for position, name in enumerate(names))


def is_frame(x: Any) -> bool:
    if isinstance(x, Frame):
        return True
    if isinstance(x, np.ndarray):
        return x.dtype.names is not None and x.ndim == 1
    if isinstance(x, Tensor | list | tuple) or not any(name in sys.modules for name in _LIBRARIES):
        return False
    from narwhals.dependencies import is_into_dataframe

    return is_into_dataframe(x) or _is_record_batch(x)


def as_frame(x: Any) -> Frame:
    """From whatever `is_frame` accepts, a mapping of columns, or a matrix."""
    if isinstance(x, Frame):
        return x
    if isinstance(x, Mapping):
        return Frame(list(x), list(x.values()))
    if isinstance(x, np.ndarray) and x.dtype.names:
        return Frame(x.dtype.names, [x[name] for name in x.dtype.names])
    if not is_frame(x):
        matrix = x.detach().cpu().numpy() if isinstance(x, Tensor) else np.asarray(x, dtype=object)
        if matrix.ndim != 2:
            raise ValueError(f"The model takes a table, not an array of shape {matrix.shape}.")
        return Frame(range(matrix.shape[1]), list(matrix.T))
    if hasattr(x, "iloc"):  # narwhals refuses repeated names, which pandas allows
        return Frame(list(x.columns), [column for _, column in x.items()])
    import narwhals as nw

    if _is_record_batch(x):
        x = sys.modules["pyarrow"].Table.from_batches([x])
    frame = nw.from_native(x, eager_only=True)
    return Frame(frame.columns, [frame[name].to_native() for name in frame.columns])


def _is_record_batch(x: Any) -> bool:
    return isinstance(x, getattr(sys.modules.get("pyarrow"), "RecordBatch", ()))


class _Column:
    """`values` is floats for numbers and dates, or else a list. `kind` is what its type says."""

    def __init__(self, column: Any) -> None:
        self.kind: str | None = None
        self.values: Any
        if isinstance(column, Tensor):
            column = column.detach().cpu().double().numpy()
        dtype = getattr(column, "dtype", None)
        if isinstance(column, list | tuple):
            self.values = [v.item() if isinstance(v, Tensor | np.generic) else v for v in column]
        elif isinstance(column, np.ndarray) or (
            isinstance(dtype, np.dtype) and dtype.kind in "biufmM"
        ):
            self._take_array(np.asarray(column))
        else:
            self._take_series(column)

    def __getitem__(self, rows: np.ndarray) -> "_Column":
        part, values = copy.copy(self), self.values
        part.kind = self.kind or cells.kind_of(values)  # judged on all the rows
        part.values = [values[row] for row in rows] if isinstance(values, list) else values[rows]
        return part

    def _take_array(self, array: np.ndarray) -> None:
        if array.dtype.kind in "mM":
            since = array - np.datetime64(0, "s") if array.dtype.kind == "M" else array
            self.kind = "date" if array.dtype.kind == "M" else "number"
            self.values = since / np.timedelta64(1, "s")
        elif array.dtype.kind in "biuf":
            self.kind, self.values = "number", array
        else:
            self.values = (np.char.decode(array) if array.dtype.kind == "S" else array).tolist()

    def _take_series(self, column: Any) -> None:
        import narwhals as nw

        series = nw.from_native(column, series_only=True)
        if series.dtype in (nw.Categorical, nw.Enum):
            self.kind = "category"
        gaps = series.is_null().to_numpy()
        if series.dtype.is_integer() or series.dtype.is_float():
            self.kind = "number"
            self.values = series.fill_null(0).to_numpy()
            if gaps.any() or self.values.dtype.kind not in "iu":
                self.values = np.where(gaps, np.nan, self.values.astype(np.float64))
        else:
            self.values = [
                None if gap else v for v, gap in zip(series.to_list(), gaps, strict=True)
            ]

    def coded(self, kind: str, name: str) -> np.ndarray:
        if not isinstance(self.values, np.ndarray):
            return cells.coded(self.values, kind, name)
        if kind == self.kind or np.isnan(self.values).all():
            return self.values
        if self.kind == "date":
            raise ValueError(f"The column {name!r} holds dates now, but did not at first.")
        return cells.coded(self.values.tolist(), kind, name)
