"""The user's data as a stream of checked rows that can be looked into first, and read again."""

import copy
import math
from collections import deque
from collections.abc import Iterator, Mapping, Sized
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, SequentialSampler

from torch_bls.data import containers
from torch_bls.data.batches import Batch, split
from torch_bls.data.inputs import InputForm, InputRule, has_slices, is_table, row_count, slice_rows
from torch_bls.data.labels import as_targets, as_weights
from torch_bls.data.rows import Rows, rechunk
from torch_bls.data.shapes import shape_of
from torch_bls.data.tables.columns import Column
from torch_bls.data.tables.frames import as_frame, is_frame
from torch_bls.data.tables.schema import LevelNames, TableOptions, has_empty_column, stacked
from torch_bls.memory import CPU
from torch_bls.threads import idle_cores

_CHUNK_VALUES = 2**25
_SCHEMA_ROWS, _SCHEMA_CELLS = 4096, 2**21  # more rows than the first, while a column is empty


class Source:
    """Rows of zero weight are dropped here, so that they count for nothing anywhere."""

    def __init__(
        self,
        data: Any,
        sample_weight: Any = None,
        form: InputForm | None = None,
        rule: InputRule = "array",
        table: TableOptions | None = None,
    ) -> None:
        self.level_names: LevelNames = {}
        self._table = table
        self.form, self._rule = form, rule
        self.device = CPU  # where the inputs came from
        self.shard = (0, 1)  # the first row's position in all the data, and the step between rows
        self._data = data
        self._whole = containers.whole_batch(data)
        if self._whole is None:
            containers.require_container(data)
        self.repeatable = not isinstance(data, Iterator)
        is_key = sample_weight is None or isinstance(sample_weight, int | str)
        self._weight_key = sample_weight if is_key else None
        self._weights = None if is_key else self._weights_in_row_order(sample_weight)
        self._target_form: tuple[bool, tuple[int, ...]] | None = None
        self._rows_read = 0
        self._earlier: tuple[Rows, ...] = ()
        self._peeked: deque[Rows] = deque()
        self._pass = self._read(expected_rows=None)
        self._started = False

    def expected_rows(self) -> int | None:
        """For a progress bar only."""
        if self._whole is not None:
            return row_count(split(self._whole, None, "The data")[0], "The input")
        sampler = getattr(self._data, "sampler", None)
        return len(sampler) if isinstance(sampler, Sized) else None

    @property
    def is_in_memory(self) -> bool:
        return self._whole is not None

    @property
    def has_earlier_rows(self) -> bool:
        return bool(self._earlier)

    def put_first(self, rows: Rows) -> None:
        """Have every pass begin with these rows."""
        self._rewind()
        self._peeked.appendleft(rows)
        self._earlier = (rows,)

    def fitting(self, rows: int) -> int:
        """`rows`, or fewer if the samples are large."""
        size = math.prod(self.form.shape) if self.form else 1
        return min(rows, max(64, _CHUNK_VALUES // size))

    def count_up_to(self, rows: int) -> int:
        """How many rows there are, or at least `rows`. The next pass still yields them."""
        self._rewind()
        held = sum(map(len, self._peeked))
        while held < rows and (batch := next(self._pass, None)) is not None:
            self._peeked.append(batch)
            held += len(batch)
        return held

    @property
    def peeked(self) -> tuple[Rows, ...]:
        """The batches that `count_up_to` has read."""
        return tuple(self._peeked)

    def peek(self, rows: int) -> Rows | None:
        """The first rows, or None if there are none."""
        if not self.count_up_to(1):  # which shows how large they are
            return None
        self.count_up_to(rows := self.fitting(rows))
        return next(rechunk(self._peeked, rows))

    def require_rows(self, name: str = "The data", rows: int = 1) -> Rows:
        if (first := self.peek(rows)) is None:
            raise ValueError(
                f"{name} is empty, or all its weights are zero. Check the data set, the loader's "
                "drop_last, and that a generator has not been read already."
            )
        return first

    @property
    def first_row(self) -> Rows:
        return self.require_rows()

    def chunks(self, rows: int) -> Iterator[Rows]:
        """One pass over all the rows. Every call after the first reads the data again."""
        self._rewind()
        self._started = True
        return rechunk(self._remaining(), self.fitting(rows))

    def _rewind(self) -> None:
        if self._started:
            # An object may look repeatable and yet resume where it stopped, so count both passes.
            deque(self._pass, maxlen=0)
            self._peeked = deque(self._earlier)
            self._pass, self._started = self._read(expected_rows=self._rows_read), False

    def _remaining(self) -> Iterator[Rows]:
        while self._peeked:
            yield self._peeked.popleft()
        while (batch := next(self._pass, None)) is not None:
            yield batch

    def _read(self, expected_rows: int | None) -> Iterator[Rows]:
        self._rows_read = 0
        if self._whole is not None:
            batches = iter([split(self._whole, self._weight_key, "The data")])
        else:
            batches = _on_idle_cores(containers.batches_of(self._data, self._weight_key))
        if self.form is None:
            batches = self._with_schema(batches)
        for number, batch in enumerate(batches):
            yield from self._checked(batch, "the data" if self.is_in_memory else f"batch {number}")
        if self._weights is not None and len(self._weights) != self._rows_read:
            raise self._weight_count_error(str(self._rows_read))
        if expected_rows not in (None, self._rows_read):
            raise ValueError(
                f"The data gave {expected_rows} rows on one pass and {self._rows_read} on the "
                "next. If it can be read only once, pass iter(data) to say so."
            )

    def _with_schema(self, batches: Iterator[Batch]) -> Iterator[Batch]:
        """The same batches. If they are a table's, enough are read first to show its kinds."""
        first = next(batches, None)
        if first is None or not is_table(first[0], self._table):
            return chain([first] if first else [], batches)
        if self._rule == "backbone" and isinstance(first[0], Mapping):
            return chain([first], batches)
        held: list[Batch] = []
        rows, wanted, is_at_hand = (
            0,
            _SCHEMA_ROWS,
            self.is_in_memory or isinstance(self._data, list),
        )
        for x, y, weights in chain([first], batches):
            # Copies, because a generator may refill one buffer for every batch.
            held.append(
                copy.deepcopy((as_frame(x), y, weights))
                if not is_at_hand
                else (as_frame(x), y, weights)
            )
            rows += len(held[-1][0])
            if rows >= wanted and not is_at_hand:
                head = stacked([batch[0] for batch in held], wanted)
                if 2 * wanted * head.shape[1] > _SCHEMA_CELLS or not has_empty_column(head):
                    break
                wanted *= 2
        else:
            head = stacked([batch[0] for batch in held])
        self.form = InputForm.of(head, "The input", self._rule, self._table)
        assert self.form.schema is not None
        if self.form.schema.target is None and isinstance(
            name := getattr(first[1], "name", None), str
        ):
            self.form = replace(
                self.form, schema=replace(self.form.schema, target=Column(name, ""))
            )
        return chain(held, batches)

    def _checked(self, batch: Batch, where: str) -> Iterator[Rows]:
        x, y, weights = batch
        x_name, y_name = f"The input of {where}", f"The target of {where}"
        x = as_frame(x) if is_frame(x) else x
        count, y = row_count(x, x_name), as_targets(y, y_name)
        if len(y) != count:
            raise ValueError(
                f"There are {count} inputs but {len(y)} targets in {where}. Their lengths must "
                "match; to pass single samples, use a Dataset or a DataLoader."
            )
        if count == 0:
            return
        y = self._in_target_form(y, y_name)
        weights = self._batch_weights(weights, count, where)
        self._rows_read += count
        x = x if shape_of(x) else np.asarray(x)
        sliceable: Any = x
        # In slices, so that converting one huge array does not copy all of it.
        step = slice_rows(x) if has_slices(x) else count
        if self.form is None:
            self.form = InputForm.of(x if count <= step else sliceable[:step], x_name, self._rule)
        for low in range(0, count, step):
            part = x if count <= step else sliceable[low : low + step]
            # A copy, because a generator may refill one buffer for every batch.
            inputs = self.form.convert(part, x_name, self.level_names)
            self.device, inputs = inputs.device, inputs.detach().to(CPU, copy=True)
            self.form.require_usable(inputs, x_name, low)
            rows = Rows(
                inputs,
                y[low : low + step],
                weights[low : low + step],
                self.form.time_axis is not None,
            )
            if rows.weight.any():
                yield rows if rows.weight.all() else rows[rows.weight > 0]

    def _in_target_form(self, y: np.ndarray, name: str) -> np.ndarray:
        is_text = y.dtype.kind == "U"
        self._target_form = self._target_form or (is_text, y.shape[1:])
        was_text, shape = self._target_form
        if is_text != was_text or math.prod(shape) != math.prod(y.shape[1:]):
            raise ValueError(
                f"{name} holds {y.dtype} of shape {y.shape}, unlike the first batch's "
                f"{'strings' if was_text else 'numbers'} of shape {('rows', *shape)}."
            )
        return y.reshape(len(y), *shape)

    def _batch_weights(self, weights: Any, count: int, where: str) -> np.ndarray:
        if self._weights is not None:
            if self._rows_read + count > len(self._weights):
                raise self._weight_count_error(f"at least {self._rows_read + count}")
            return self._weights[self._rows_read : self._rows_read + count]
        if weights is None:
            return np.ones(count)
        weights = as_weights(weights, f"The sample_weight of {where}")
        if len(weights) != count:
            raise ValueError(f"There are {count} inputs but {len(weights)} weights in {where}.")
        return weights

    def _weights_in_row_order(self, weights: Any) -> np.ndarray:
        if isinstance(self._data, DataLoader):
            sampler = getattr(self._data.batch_sampler, "sampler", self._data.sampler)
            if isinstance(sampler, Sized) and not isinstance(sampler, SequentialSampler):
                raise ValueError(
                    "An array of weights cannot follow a loader that shuffles or samples. Put the "
                    "weights in the batches, and pass their position or key as sample_weight."
                )
        return as_weights(weights, "sample_weight")

    def _weight_count_error(self, rows: str) -> ValueError:
        assert self._weights is not None
        return ValueError(
            f"sample_weight has {len(self._weights)} entries but the data has {rows} rows."
        )


def _on_idle_cores(batches: Iterator[Batch]) -> Iterator[Batch]:
    while True:
        with idle_cores():
            batch = next(batches, None)
        if batch is None:
            return
        yield batch
