"""Tables of any library as named columns of cells."""

import functools
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torch_bls.data.tables import short_frames
from torch_bls.data.tables.cells import is_gap
from torch_bls.data.tables.spellings import plain_numbers

_LIBRARIES = ("pandas", "polars", "pyarrow", "modin", "cudf")
_MICROSECONDS = 1e6  # in a second
_LARGEST_EXACT_INTEGER = 2**53  # in a float64


@dataclass(frozen=True)
class Origin:
    """The file that a frame came from. What is ambiguous in its text is refused, not guessed."""

    name: str
    lines: Sequence[int] | np.ndarray  # of each row
    delimiter: str = ","
    decimal: str | None = None  # these two as the user says
    date_order: str | None = None
    is_typed: bool = False  # as Parquet is: each column has a type, and is read as a frame's is
    parts: tuple[tuple[int, str], ...] = ()  # of a folder: each file's first row, and its name

    def place(self, row: int) -> str:
        """Where the user finds this row of the frame."""
        if not self.is_typed:
            return f"line {self.lines[row]}"
        for first_row, name in reversed(self.parts):
            if first_row <= row:
                return f"row {self.lines[row]} of {name}"
        return f"row {self.lines[row]}"


def is_untyped(origin: Origin | None) -> bool:
    """Whether only the spelling of the cells can show what a column is."""
    return origin is not None and not origin.is_typed


class Cells:
    """One column, which is converted only if it is read.

    `values` is an array of numbers or of seconds, or else a list. `kind` is what its type says.
    """

    def __init__(self, column: Any) -> None:
        self._column = column
        self._conversion: tuple[str | None, Any] | None = None

    def __len__(self) -> int:
        return len(self._column)

    @classmethod
    def of(cls, kind: str | None, values: Any) -> "Cells":
        cells = cls(values)
        cells._conversion = (kind, values)
        return cells

    @classmethod
    def gaps(cls, rows: int) -> "Cells":
        return cls.of(None, [None] * rows)

    @property
    def kind(self) -> str | None:
        return (self._conversion or self._convert())[0]

    @property
    def values(self) -> Any:
        return (self._conversion or self._convert())[1]

    @property
    def are_floats(self) -> bool:
        """Whether a list has only Python's own numbers and gaps, as a record's cells do."""
        for value in self.values:
            is_short_integer = type(value) is int and abs(value) <= _LARGEST_EXACT_INTEGER
            if not (type(value) is float or value is None or is_short_integer):
                return False
        return True

    def texts(self) -> Iterator[str]:
        """Cells that are all text, joined by NUL."""
        yield "\0".join(self.values)

    @functools.cached_property
    def plain_numbers(self) -> np.ndarray | None:
        """If all the cells are text that needs no more than `float`."""
        try:
            numbers = plain_numbers(next(self.texts()))
        except TypeError:
            return None
        return numbers if numbers is not None and len(numbers) == len(self) else None

    def objects(self) -> list[Any]:
        """The values as Python's own, with None for a gap."""
        values = self.values
        if isinstance(values, list):
            return values
        if self.kind == "date":
            return (values * _MICROSECONDS).round().astype("M8[us]").tolist()
        return [None if value != value else value for value in values.tolist()]

    def __getitem__(self, rows: np.ndarray) -> "Cells":
        values = self.values
        if isinstance(values, list):
            return Cells.of(self.kind, [values[row] for row in rows])
        return Cells.of(self.kind, values[rows])

    def _convert(self) -> tuple[str | None, Any]:
        self._conversion = self._converted()
        return self._conversion

    def _converted(self) -> tuple[str | None, Any]:
        column = self._column
        if isinstance(column, Tensor):
            column = column.detach().cpu().double().numpy()
        if isinstance(column, list | tuple):
            return None, [_plain(v) if isinstance(v, Tensor | np.generic) else v for v in column]
        dtype = getattr(column, "dtype", None)
        is_numeric = isinstance(dtype, np.dtype) and dtype.kind in "biufmM"
        if isinstance(column, np.ndarray) or is_numeric:
            kind, values = _of_array(np.asarray(column))
            gaps = np.ma.getmaskarray(column) if np.ma.is_masked(column) else None
        else:
            kind, values, gaps = _of_series(column)
        if gaps is None or not gaps.any():
            return kind, values
        if has_long_integers(values):
            values = values.tolist()  # NaN would make floats of them
        if isinstance(values, list):
            return kind, [None if gap else value for value, gap in zip(values, gaps, strict=True)]
        return kind, np.where(gaps, np.nan, values)


class Frame:
    """Columns by position, so that names of any type, and repeated ones, do no harm."""

    def __init__(
        self,
        names: Sequence[Any],
        columns: Sequence[Any],
        origin: Origin | None = None,
        schema: Any = None,
    ) -> None:
        """`schema` is the one that the cells were typed by, if they were."""
        self.names = tuple(map(str, names))
        self.origin = origin
        self.schema = schema
        self.columns = [c if isinstance(c, Cells) else Cells(c) for c in columns]
        lengths = set(map(len, self.columns))
        if len(lengths) > 1:
            raise ValueError(f"The columns differ in length: {sorted(lengths)}. They must match.")
        self.shape = (max(lengths, default=0), len(self.names))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: np.ndarray) -> "Frame":
        return Frame(self.names, [column[rows] for column in self.columns], schema=self.schema)

    def copy(self) -> "Frame":
        """One that later changes to the user's table do not reach."""
        columns = [Cells.of(cells.kind, cells.values.copy()) for cells in self.columns]
        return Frame(self.names, columns, self.origin, self.schema)


def has_long_integers(values: Any) -> bool:
    """Whether this is an array of integers that floats would round."""
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "iu" or not len(values):
        return False
    return max(int(values.max()), -int(values.min())) > _LARGEST_EXACT_INTEGER


def are_positions(names: Sequence[str]) -> bool:
    return all(name == str(position) for position, name in enumerate(names))


def is_frame(x: Any) -> bool:
    if isinstance(x, Frame):
        return True
    if isinstance(x, np.ndarray):
        return x.dtype.names is not None and x.ndim == 1
    if isinstance(x, Tensor | list | tuple) or not any(name in sys.modules for name in _LIBRARIES):
        return False
    if isinstance(x, getattr(sys.modules.get("polars"), "LazyFrame", ())):
        raise TypeError("A lazy frame has no rows yet. Pass frame.collect().")
    from narwhals.dependencies import is_into_dataframe

    return is_into_dataframe(x) or _is_record_batch(x)


def is_strings(x: Any) -> bool:
    """Whether `x` is a list, a vector or a series of strings: a table of one column."""
    if isinstance(x, Tensor):
        return False
    if hasattr(x, "to_pylist"):  # of Arrow
        return str(getattr(x, "type", "")) in ("string", "large_string", "string_view")
    if not isinstance(x, list | tuple) and len(getattr(x, "shape", ())) != 1:
        return False
    first = next((value for value in x if isinstance(value, str) or not is_gap(value)), None)
    return isinstance(first, str)


def lone_column(x: Any) -> Frame:
    """Under its own name, if it is a series that has one."""
    name = getattr(x, "name", None) or 0
    if hasattr(x, "to_pylist"):
        x = x.to_pylist()
    return Frame([name], [x])


def as_frame(x: Any) -> Frame:
    """From whatever `is_frame` or `is_strings` accepts, a mapping of columns, or a matrix."""
    if isinstance(x, Frame):
        return x
    if is_strings(x):
        return lone_column(x)
    if isinstance(x, Mapping):
        return Frame(list(x), list(x.values()))
    if isinstance(x, np.ndarray) and x.dtype.names:
        return Frame(x.dtype.names, [x[name] for name in x.dtype.names])
    if not is_frame(x):
        matrix = x.detach().cpu().numpy() if isinstance(x, Tensor) else _matrix(x)
        if matrix.ndim != 2:
            raise ValueError(f"The model takes a table, not an array of shape {matrix.shape}.")
        return Frame(range(matrix.shape[1]), list(matrix.T))
    if hasattr(x, "iloc"):  # narwhals refuses repeated names, which pandas allows
        return Frame(x.columns.tolist(), _columns_of(x, lambda place: x.iloc[:, place]))
    import narwhals as nw

    if _is_record_batch(x):
        x = sys.modules["pyarrow"].Table.from_batches([x])
    frame = nw.from_native(x, eager_only=True)
    names = frame.columns
    return Frame(names, _columns_of(frame, lambda place: frame[names[place]].to_native()))


def _columns_of(table: Any, column_at: Callable[[int], Any]) -> list[Any]:
    rows, columns = table.shape
    plain = short_frames.plain_columns(table) if 0 < rows <= short_frames.MOST_ROWS else {}
    return [
        Cells.of(*plain[place]) if place in plain else column_at(place) for place in range(columns)
    ]


def _is_record_batch(x: Any) -> bool:
    return isinstance(x, getattr(sys.modules.get("pyarrow"), "RecordBatch", ()))


def _matrix(x: Any) -> np.ndarray:
    x = x.toarray() if hasattr(x, "toarray") else x
    return x if isinstance(x, np.ndarray) else np.asarray(x, dtype=object)


def _plain(value: Tensor | np.generic) -> Any:
    """Python's own value in place of NumPy's or torch's."""
    if isinstance(value, np.datetime64 | np.timedelta64):  # of nanoseconds, .item() is an int
        value = value.astype(f"{value.dtype.kind}8[us]")
    return value.item()


def _of_array(array: np.ndarray) -> tuple[str | None, Any]:
    second = np.timedelta64(1, "s")
    if array.dtype.kind == "M":
        return "date", (array - np.datetime64(0, "s")) / second
    if array.dtype.kind == "m":
        return "number", array / second
    if array.dtype.kind in "biuf":
        return "number", array
    if array.dtype.kind == "S":
        array = np.char.decode(array)
    return None, array.tolist()


def _in_microseconds(column: Any) -> Any:
    """Arrow needs pandas to give nanoseconds as Python's objects."""
    import pyarrow

    if getattr(column.type, "unit", None) != "ns":
        return column
    if pyarrow.types.is_timestamp(column.type):
        return column.cast(pyarrow.timestamp("us", column.type.tz), safe=False)
    if pyarrow.types.is_duration(column.type):
        return column.cast(pyarrow.duration("us"), safe=False)
    return column.cast(pyarrow.time64("us"), safe=False)


def _of_series(column: Any) -> tuple[str | None, Any, np.ndarray]:
    import narwhals as nw

    series = nw.from_native(column, series_only=True)
    gaps = series.is_null().to_numpy()
    if series.dtype in (nw.Int128, nw.UInt128):  # which NumPy lacks
        return "number", series.to_list(), gaps
    if series.dtype.is_integer() or series.dtype.is_float():
        return "number", series.fill_null(0).to_numpy(), gaps
    if series.dtype in (nw.Categorical, nw.Enum):
        return "category", series.to_list(), gaps
    if series.implementation.is_pyarrow():
        return None, _in_microseconds(series.to_native()).to_pylist(), gaps
    return None, series.to_list(), gaps
