"""`groups=` and `time=`: a number for each row, by which rows are held out to judge a model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from torch import Tensor

from torch_bls.data.shapes import is_columns, shape_of
from torch_bls.data.tables.cells import code_of, level_of
from torch_bls.data.tables.columns import Column, coded
from torch_bls.data.tables.frames import Cells, Frame, Origin, as_frame, is_frame
from torch_bls.data.tables.schema import Schema, TableOptions, position_of

JudgedBy = Literal["groups", "time"]


@dataclass(frozen=True)
class Judging:
    """With neither a place nor keys, the time is the rows' own order."""

    by: JudgedBy
    place: int | str | None = None  # a position or key in each batch, or a column's name
    keys: np.ndarray | None = None  # of all the rows, in their order

    @property
    def is_order(self) -> bool:
        return self.place is None and self.keys is None

    @classmethod
    def checked(cls, groups: Any, time: Any) -> "Judging | None":
        if time is False:
            time = None
        if groups is not None and time is not None:
            raise ValueError(
                "Pass groups= or time=, and not both: groups if the rows to come are of other "
                "people or devices, and time if they are later rows of the same."
            )
        if groups is None and time is None:
            return None
        if time is True:
            return cls("time")
        by: JudgedBy = "groups" if time is None else "time"
        given = groups if time is None else time
        if isinstance(given, str):
            return cls(by, place=given)
        if isinstance(given, int | np.integer) and not isinstance(given, bool):
            return cls(by, place=int(given))
        return cls(by, keys=KeyReader(by).keys_of(given, by))


class KeyReader:
    """A group's key is a hash of its label. A time's is its number, or its date in seconds."""

    def __init__(
        self, by: JudgedBy, origin: Origin | None = None, gaps: tuple[str, ...] = ()
    ) -> None:
        self._by = by
        self._origin = origin
        self._gaps = gaps
        self._time_column: Column | None = None  # so that all batches are read in one notation

    def keys_of(self, values: Any, name: str) -> np.ndarray:
        cells = values if isinstance(values, Cells) else _as_cells(values, name)
        if self._by == "groups":
            return _group_codes(cells)
        if self._time_column is None:
            frame = Frame(["time"], [cells], self._origin)
            self._time_column = _time_column(frame, self._gaps, name)
        return coded(self._time_column, cells, self._origin)


class BatchKeys:
    """Finds the keys of each batch of some data."""

    def __init__(self, judging: Judging, keeps_order: bool) -> None:
        if judging.place is None and not keeps_order:
            raise ValueError(
                f"{judging.by}= cannot follow a loader that shuffles or samples. Put the "
                f"{judging.by} in the batches, and pass their position or key."
            )
        self.column: str | None = None  # of the inputs, if the keys are one
        self._judging = judging
        self._reader = KeyReader(judging.by)

    @property
    def is_time_column(self) -> bool:
        return self._judging.by == "time" and self.column is not None

    def of_batch(
        self, given: Any, x: Any, first_row: int, rows: int, where: str
    ) -> np.ndarray | None:
        """`given` is what the batch has in the keys' place, if it has such a place.

        None for a table's column of times, which only its schema knows how to read.
        """
        by = self._judging.by
        place = self._judging.place
        all_keys = self._judging.keys
        if all_keys is not None:
            if first_row + rows > len(all_keys):
                self.require_count(first_row + rows, "at least ")
            return all_keys[first_row : first_row + rows]
        if place is None:
            return np.arange(first_row, first_row + rows, dtype=np.float64)
        if given is None or isinstance(place, str):
            given = self._from_column(x, str(place), otherwise=given)
        if self.is_time_column:
            return None
        if given is None:
            raise ValueError(f"There is no item or column {place!r} in {where}, for {by}=.")
        keys = self._reader.keys_of(given, f"The {by} of {where}")
        if len(keys) != rows:
            raise ValueError(f"There are {rows} inputs but {len(keys)} values of {by} in {where}.")
        return keys

    def of_time_column(self, x: Any, inputs: Tensor, schema: Schema | None) -> np.ndarray:
        """For a table `x`, and its coded `inputs`."""
        assert self.column is not None
        for position, column in enumerate(() if schema is None else schema.columns):
            if column.name == self.column and column.kind in ("number", "date"):
                return inputs[:, position].double().numpy()
        cells = self._from_column(x, self.column, otherwise=None)
        if cells is None or all(cell is None for cell in cells.objects()):
            # Such as a young stream's earlier rows, which keep no cells of an ignored column.
            return np.full(len(inputs), np.nan)
        return self._reader.keys_of(cells, f"The column {self.column!r}")

    def require_count(self, rows: int, qualifier: str = "") -> None:
        keys = self._judging.keys
        if keys is not None and len(keys) != rows:
            by = self._judging.by
            raise ValueError(
                f"{by} has {len(keys)} entries but the data has {qualifier}{rows} rows."
            )

    def in_order(self, order: np.ndarray) -> Judging:
        """For the same rows in another order."""
        if self._judging.place is not None:
            return self._judging
        self.require_count(len(order))
        keys = self._judging.keys
        return Judging(self._judging.by, keys=order.astype(float) if keys is None else keys[order])

    def _from_column(self, x: Any, name: str, otherwise: Any) -> Any:
        if not (is_frame(x) or (isinstance(x, Mapping) and is_columns(x))):
            return otherwise
        frame = as_frame(x)
        position = position_of(name, frame.names)
        if position is None:
            return otherwise
        self.column = frame.names[position]
        return frame.columns[position]


def _as_cells(values: Any, name: str) -> Cells:
    if isinstance(values, range):
        values = np.asarray(values)
    if hasattr(values, "start_time"):  # pandas' periods
        values = values.start_time
    if hasattr(values, "factorize") and not hasattr(values, "index"):  # its indexes and arrays
        values = values.to_numpy()
    shape = shape_of(values) or np.shape(values)
    if len(shape) == 2 and shape[1] == 1:
        return Cells(np.asarray(values)[:, 0])
    if len(shape) != 1:
        given = f"the shape {shape}" if shape else repr(values)
        raise ValueError(
            f"{name} must be one value for each row, their position or key in each batch, or the "
            f"name of a column, not {given}."
        )
    return Cells(values.to_pylist() if hasattr(values, "to_pylist") else values)


def _group_codes(cells: Cells) -> np.ndarray:
    """The rows that have a gap are one group."""
    labels = [str(label) for label in cells.objects()]
    codes = {label: code_of(level_of(label)) for label in set(labels)}
    return np.array([codes[label] for label in labels], dtype=np.float64)


def _time_column(frame: Frame, gaps: tuple[str, ...], name: str) -> Column:
    (column,) = Schema.learnt(frame, TableOptions(gaps=gaps)).columns
    if column.kind not in ("number", "date"):
        first = frame.columns[0].objects()[:1]
        raise ValueError(
            f"{name} must be numbers or dates, but begins with {first!r:.60}. If the rows are in "
            "order, pass time=True (--time alone on the command line)."
        )
    return column
