"""The user's batches with their targets and weights checked, and their inputs as they came."""

import copy
import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sized
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import DataLoader, SequentialSampler

from torch_bls.data import containers, shuffling
from torch_bls.data.batches import Batch, Places, split
from torch_bls.data.inputs import row_count, slice_rows
from torch_bls.data.judging_keys import BatchKeys, Judging
from torch_bls.data.labels import as_targets, as_weights
from torch_bls.data.shapes import shape_of
from torch_bls.data.tables.frames import as_frame, is_frame, is_strings
from torch_bls.threads import idle_cores

_MOST_REMEMBERED_VALUES = 2**28


@dataclass(frozen=True)
class CheckedBatch:
    x: Any
    y: np.ndarray
    weight: np.ndarray
    where: str  # for messages
    is_converted: bool = False  # whether `x` is a tensor that a model's form has made already
    keys: np.ndarray | None = None  # the rows' groups or times; NaN where one is not known

    def __getitem__(self, places: np.ndarray) -> "CheckedBatch":
        """For inputs that `shuffling.picked` takes."""
        return replace(
            self,
            x=shuffling.picked(self.x, places),
            y=self.y[places],
            weight=self.weight[places],
            keys=None if self.keys is None else self.keys[places],
        )

    @property
    def counted_rows(self) -> int:
        """Rows of zero weight count for nothing anywhere."""
        return int(np.count_nonzero(self.weight))


class Feed:
    """It can be looked into before a pass, and unless it is an iterator, read again."""

    def __init__(
        self, data: Any, sample_weight: Any = None, judging: Judging | None = None
    ) -> None:
        self._data = data
        self._whole = containers.whole_batch(data)
        if self._whole is None:
            containers.require_container(data)
        self.is_repeatable = not isinstance(data, Iterator)
        self.is_in_memory = self._whole is not None or isinstance(data, list)
        self.target_name: str | None = None  # if the targets are a named series
        self.has_begun = False  # whether the first batch of the latest pass has been handed out
        self.shrink: Callable[[CheckedBatch], CheckedBatch | None] | None = None  # those that wait

        self._weight_key: int | str | None = None
        self._weights: np.ndarray | None = None
        if sample_weight is None or isinstance(sample_weight, int | str):
            self._weight_key = sample_weight
        else:
            self._weights = self._weights_in_row_order(sample_weight)
        self.judging = judging
        self.keys = None if judging is None else BatchKeys(judging, _keeps_order(data))
        self._places = Places(self._weight_key, None if judging is None else judging.place)
        self._remembered: list[CheckedBatch] | None = None

        self._first_targets: np.ndarray | None = None  # whose kind and shape all must have
        self._earlier: tuple[CheckedBatch, ...] = ()
        self._ahead: deque[CheckedBatch] = deque()
        self._rows_read = 0
        self._unread = self._read(expected_rows=None)

    @property
    def has_weights(self) -> bool:
        return self._weights is not None or self._weight_key is not None

    @property
    def key_column(self) -> str | None:
        """The name of the inputs' column that has the groups or times, if one does."""
        return None if self.keys is None else self.keys.column

    def remember(self) -> None:
        """Hold data that can be read only once in memory, so that it can be read again."""
        if self.is_repeatable:
            return
        values = sum(math.prod(shape_of(batch.x)) for batch in self._ahead)
        while (batch := self._read_ahead()) is not None:
            values += math.prod(shape_of(batch.x))
            if values > _MOST_REMEMBERED_VALUES:
                raise ValueError(
                    "groups= and time= need to read the rows more than once, and this data can be "
                    f"read only once and has over {_MOST_REMEMBERED_VALUES:,} values. Pass a "
                    "DataLoader, a Dataset or a list; or give it to partial_fit in parts."
                )
        self._remembered = list(self._ahead)[len(self._earlier) :]
        self.is_repeatable = True

    def expected_rows(self) -> int | None:
        """Where the data says how many it has. A loader may be wrong about that."""
        if self._whole is not None:
            return row_count(split(self._whole, Places(), "The data").x, "The input")
        return containers.sample_count(self._data)

    def ahead(self, rows: float) -> list[CheckedBatch]:
        """The first batches of the next pass: enough for so many rows, or all that there are."""
        self._rewind()
        batches = []
        held = 0
        waiting = iter(tuple(self._ahead))
        while held < rows:
            batch = next(waiting, None) or self._read_ahead()
            if batch is None:
                break
            batches.append(batch)
            held += batch.counted_rows
        return batches

    def looked_at(self) -> list[CheckedBatch]:
        """The batches that have been read ahead. Nothing more is read for them."""
        return list(self._ahead)

    def known_weights(self) -> np.ndarray:
        """Those of every row, if they were given as one array; or else of the rows looked at."""
        if self._weights is not None:
            return self._weights
        return np.concatenate([np.zeros(0), *(batch.weight for batch in self._ahead)])

    def first_batch(self, name: str = "The data") -> CheckedBatch:
        batches = self.ahead(1)
        if not any(batch.counted_rows for batch in batches):
            raise ValueError(
                f"{name} is empty, or all its weights are zero. Check the data set, the loader's "
                "drop_last, and that a generator has not been read already."
            )
        return batches[0]

    def put_first(self, earlier: CheckedBatch) -> None:
        """Have every pass begin with these rows."""
        self._rewind()
        if self.judging is not None and self.judging.is_order:
            earlier = replace(earlier, keys=np.arange(-len(earlier.y), 0.0))
        self._first_targets = earlier.y
        self._earlier = (earlier,)
        self._ahead = deque([earlier, *(like_first(batch, earlier.y) for batch in self._ahead)])

    def batches(self) -> Iterator[CheckedBatch]:
        """One pass. Every call after the first reads the data again."""
        self._rewind()
        self.has_begun = True
        while self._ahead:
            yield self._ahead.popleft()
        # Not `yield from`, which would close the reader with this pass.
        while (batch := next(self._unread, None)) is not None:
            yield batch

    def shuffled_batches(self) -> Iterator[CheckedBatch] | None:
        """A new pass, in a fixed random order if the rows can be indexed. None for no new pass."""
        if self._earlier:
            return None
        if self._whole is not None:
            whole = self.first_batch()
            x = shuffling.indexable(whole.x)
            # That look may have rewound the feed, so a pass that had begun cannot go on.
            return self.batches() if x is None else _shuffled_parts(replace(whole, x=x))
        count = containers.sample_count(self._data)
        if count is None or not containers.is_dataset(self._data):
            return None
        order = shuffling.random_order(count)
        weights: Any = self._weight_key
        if self._weights is not None:
            if len(self._weights) != count:
                raise self._weight_count_error(str(count))
            weights = self._weights[order]
        judging = None if self.keys is None else self.keys.in_order(order)
        feed = Feed(shuffling.Shuffled(self._data, order), weights, judging)
        feed._first_targets = self._first_targets
        return feed.batches()

    def _read_ahead(self) -> CheckedBatch | None:
        batch = next(self._unread, None)
        if batch is None:
            return None
        smaller = None if self.shrink is None else self.shrink(batch)
        if smaller is not None:
            batch = smaller
        elif not self.is_in_memory:  # a generator may refill one buffer for every batch
            batch = replace(batch, x=_copied(batch.x))
        self._ahead.append(batch)
        return batch

    def _rewind(self) -> None:
        if not self.has_begun:
            return
        # An object may look repeatable and yet resume where it stopped, so count both passes.
        for _ in self._unread:
            pass
        self._ahead = deque(self._earlier)
        self._unread = self._read(expected_rows=self._rows_read)
        self.has_begun = False

    def _read(self, expected_rows: int | None) -> Iterator[CheckedBatch]:
        if self._remembered is not None:
            yield from self._remembered
            return
        self._rows_read = 0
        for where, batch in self._given_batches():
            checked = self._checked(batch, where)
            if checked is not None:
                yield checked
        if self._weights is not None and len(self._weights) != self._rows_read:
            raise self._weight_count_error(str(self._rows_read))
        if self.keys is not None:
            self.keys.require_count(self._rows_read)
        if expected_rows not in (None, self._rows_read):
            raise ValueError(
                f"The data gave {expected_rows} rows on one pass and {self._rows_read} on the "
                "next. If it can be read only once, pass iter(data) to say so."
            )

    def _given_batches(self) -> Iterator[tuple[str, Batch]]:
        if self._whole is not None:
            yield "the data", split(self._whole, self._places, "The data")
            return
        numbered = enumerate(containers.batches_of(self._data, self._places))
        while True:
            with idle_cores():  # a loader runs the user's own code
                found = next(numbered, None)
            if found is None:
                return
            number, batch = found
            yield f"batch {number}", batch

    def _checked(self, batch: Batch, where: str) -> CheckedBatch | None:
        """None if it has no rows."""
        x, given_targets, weights, given_keys = batch
        if is_frame(x) or is_strings(x):
            x = as_frame(x)
        count = row_count(x, f"The input of {where}")
        y = as_targets(given_targets, f"The target of {where}")
        if len(y) != count:
            raise ValueError(
                f"There are {count} inputs but {len(y)} targets in {where}. Their lengths must "
                "match; to pass single samples, use a Dataset or a DataLoader."
            )
        if count == 0:
            return None
        if not shape_of(x):
            x = np.asarray(x)
        if self._first_targets is None:
            self._first_targets = y[:1].copy()
            name = getattr(given_targets, "name", None)
            self.target_name = name if isinstance(name, str) else None
        checked = CheckedBatch(x, y, self._batch_weights(weights, count, where), where)
        if self.keys is not None:
            keys = self.keys.of_batch(given_keys, x, self._rows_read, count, where)
            checked = replace(checked, keys=keys)
        self._rows_read += count
        return like_first(checked, self._first_targets)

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
        if not _keeps_order(self._data):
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


def _keeps_order(data: Any) -> bool:
    if not isinstance(data, DataLoader):
        return True
    sampler = getattr(data.batch_sampler, "sampler", data.sampler)
    return not isinstance(sampler, Sized) or isinstance(sampler, SequentialSampler)


def like_first(batch: CheckedBatch, first_targets: np.ndarray) -> CheckedBatch:
    """With its targets in the shape of the first batch's. Others of another kind are refused."""
    y = batch.y
    shape = first_targets.shape[1:]
    was_text = first_targets.dtype.kind == "U"
    if (y.dtype.kind == "U") != was_text or math.prod(shape) != math.prod(y.shape[1:]):
        raise ValueError(
            f"The target of {batch.where} holds {y.dtype} of shape {y.shape}, unlike the first "
            f"batch's {'strings' if was_text else 'numbers'} of shape {('rows', *shape)}."
        )
    return replace(batch, y=y.reshape(len(y), *shape))


def _shuffled_parts(whole: CheckedBatch) -> Iterator[CheckedBatch]:
    order = shuffling.random_order(len(whole.y))
    step = slice_rows(whole.x)
    for low in range(0, len(order), step):
        yield whole[order[low : low + step]]


def _copied(x: Any) -> Any:
    """Unlike `deepcopy`, this copies a slice of a tensor without the rest of its storage."""
    if isinstance(x, Tensor):
        return x.detach().clone()
    if isinstance(x, Mapping):
        return {key: _copied(values) for key, values in x.items()}
    if isinstance(x, list | tuple):
        return [_copied(item) for item in x]
    if hasattr(x, "copy"):
        return x.copy()
    if isinstance(x, memoryview):
        return np.array(x)
    try:
        return copy.deepcopy(x)
    except TypeError:  # a handle on a file, which no generator refills
        return x
