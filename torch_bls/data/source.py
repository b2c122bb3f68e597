"""The user's data as checked rows in a model's form."""

import functools
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_bls.data.feed import CheckedBatch, Feed
from torch_bls.data.first_rows import learnt_form
from torch_bls.data.inputs import InputForm, InputRule, has_slices, slice_rows
from torch_bls.data.rows import Rows, rechunk
from torch_bls.data.shapes import shape_of
from torch_bls.data.tables.schema import LevelNames, TableOptions
from torch_bls.memory import CPU

CALIBRATION_ROWS = 4096  # that set the layers

_CHUNK_VALUES = 2**25
_FEWEST_CHUNK_ROWS = 64
_FLOAT_BYTES = 4  # to which each byte of a picture grows


class Source:
    """Rows of zero weight are dropped here, so that they count for nothing anywhere."""

    def __init__(self, feed: Feed, form: InputForm, *, to_predict: bool = False) -> None:
        """With `to_predict`, the inputs are read as `predict` reads them."""
        self.feed = feed
        self.form = form
        self.level_names: LevelNames = {}
        self.device = CPU  # where the inputs came from
        self._to_predict = to_predict
        self._head: deque[Rows] = deque()  # of the next pass
        self._rest: Iterator[Rows] | None = None  # of the next pass, once it has been looked into
        if form.sides is not None and not feed.is_in_memory:
            feed.shrink = functools.partial(_reduced, form)

    @classmethod
    def of(cls, data: Any, rule: InputRule = "array") -> "Source":
        """In the form that its own first rows show."""
        feed = Feed(data)
        return cls(feed, learnt_form(feed, rule, TableOptions()))

    def first_rows(self) -> Rows:
        """Some of the first batch's. Unlike `head`, this leaves the feed to be looked into."""
        self.feed.first_batch()
        return next(self.rows_of(self.feed.ahead(1)[-1]))

    def head(self, rows: int = 1) -> Rows:
        """The first rows, of data that has some. The next pass still yields them."""
        rows = rows_that_fit(rows, self.form)
        if self._rest is None:
            self._rest = self._read()
        held = sum(map(len, self._head))
        while held < rows and (more := next(self._rest, None)) is not None:
            self._head.append(more)
            held += len(more)
        head = next(rechunk(self._head, rows))

        # The joined rows take the place of their parts, so that they are not held twice.
        joined = len(head)
        while self._head and len(self._head[0]) <= joined:
            joined -= len(self._head.popleft())
        if joined:
            self._head[0] = self._head[0][joined:]
        self._head.appendleft(head)
        return head

    def chunks(self, rows: int) -> Iterator[Rows]:
        """One pass over all the rows. Every call after the first reads the data again."""
        head = self._head
        rest = self._rest or self._read()
        self._head = deque()
        self._rest = None
        return rechunk(_draining(head, rest), rows_that_fit(rows, self.form))

    def shuffle(self) -> None:
        """Have the next pass take the rows in a fixed random order, if they can be indexed."""
        batches = self.feed.shuffled_batches()
        if batches is not None:
            self._head = deque()
            self._rest = self._read_shuffled(batches)

    def rows_of(self, batch: CheckedBatch) -> Iterator[Rows]:
        name = f"The input of {batch.where}"
        are_series = self.form.time_axis is not None
        for low, x in self._slices(batch, name):
            inputs = x if batch.is_converted else self._converted(x, name, low)
            places = slice(low, low + len(inputs))
            keys = None if batch.keys is None else batch.keys[places]
            if self.feed.keys is not None and self.feed.keys.is_time_column:
                keys = self.feed.keys.of_time_column(x, inputs, self.form.schema)
            rows = Rows(inputs, batch.y[places], batch.weight[places], are_series, keys=keys)
            if rows.weight.all():
                yield rows
            elif rows.weight.any():
                yield rows[rows.weight > 0]

    def _slices(self, batch: CheckedBatch, name: str) -> Iterator[tuple[int, Any]]:
        """Each with its first row. Converting one huge input then does not copy all of it."""
        if self.form.has_text:
            yield from self.form.slices(batch.x, name)
            return
        count = len(batch.y)
        step = slice_rows(batch.x) if has_slices(batch.x) else count
        for low in range(0, count, step):
            yield low, batch.x if count <= step else batch.x[low : low + step]

    def _read(self) -> Iterator[Rows]:
        for batch in self.feed.batches():
            yield from self.rows_of(batch)

    def _read_shuffled(self, batches: Iterator[CheckedBatch]) -> Iterator[Rows]:
        try:
            for batch in batches:
                yield from self.rows_of(batch)
            return
        except (TypeError, ValueError) as error:
            fault = error
        for _ in self._read():  # which meets that row too, and knows its number
            pass
        raise fault

    def _converted(self, x: Any, name: str, first_row: int) -> Tensor:
        inputs = self.form.convert(x, name, self.level_names, to_predict=self._to_predict)
        self.device = inputs.device
        # A copy, because a generator may refill one buffer for every batch.
        inputs = inputs.detach().to(CPU, copy=True)
        self.form.require_usable(inputs, name, first_row)
        return inputs


def rows_that_fit(rows: int, form: InputForm) -> int:
    """`rows`, or fewer if the samples are large."""
    return min(rows, max(_FEWEST_CHUNK_ROWS, _CHUNK_VALUES // math.prod(form.coded_shape)))


def _reduced(form: InputForm, batch: CheckedBatch) -> CheckedBatch | None:
    """Images in the model's own size; or None if they are not far larger."""
    if batch.is_converted or not has_slices(batch.x):
        return None
    samples = batch.x if isinstance(batch.x, list | tuple) else batch.x[:1]
    if max(math.prod(shape_of(each)) for each in samples) <= _FLOAT_BYTES * math.prod(form.shape):
        return None
    name = f"The input of {batch.where}"
    step = slice_rows(batch.x)
    starts = range(0, len(batch.y), step)
    parts = [form.convert(batch.x[low : low + step], name).detach().cpu() for low in starts]
    x = torch.cat(parts)
    form.require_usable(x, name)
    return replace(batch, x=x, is_converted=True)


def _draining(head: deque[Rows], rest: Iterator[Rows]) -> Iterator[Rows]:
    """Letting go of the head as it passes."""
    while head:
        yield head.popleft()
    yield from rest
