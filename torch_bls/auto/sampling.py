"""The rows that calibrate a model."""

import math

import numpy as np
import torch
from torch import nn

from torch_bls.data.held_out import HeldOut
from torch_bls.data.judging_keys import Judging
from torch_bls.data.ranks import Ranks
from torch_bls.data.reservoir import Reservoir
from torch_bls.data.rows import Rows
from torch_bls.data.source import CALIBRATION_ROWS, Source, rows_that_fit
from torch_bls.data.targets import ClassTargets, Targets
from torch_bls.errors import warn

LARGER_ROWS = 20_000  # for what needs more than the calibration rows: words, and trees
_WIRE_ROWS = 512
_SORTING_COLUMNS = 256  # enough to tell rows apart, and to notice a trend
_FEWEST_TREND_ROWS = 16
# Between neighbours in shuffled rows, the mean squared step is twice the variance.
_SORTED_STEP = 0.2


class Samples:
    """Of the rows of all the ranks. Data that can be read only once gives its first rows."""

    def __init__(self, source: Source, ranks: Ranks) -> None:
        self._source = source
        self._ranks = ranks
        self._is_repeatable = all(ranks.gather(source.feed.is_repeatable))
        self._larger: Rows | None = None

    def for_calibration(self) -> Rows:
        """The first rows; or, where those stand for only a part of the data, an even sample."""
        size = rows_that_fit(CALIBRATION_ROWS, self._source.form)
        own = self._source.head(size)
        head = self._ranks.head(own, size)
        if len(head) < size:
            return head
        parts = [head]
        if self._ranks.size > 1:  # each shard may be sorted, though they take turns in the head
            parts.append(own[: size // self._ranks.size])

        if not self._is_repeatable:
            if any(self._ranks.gather(any(looks_sorted(part.y) for part in parts))):
                warn(
                    "The data looks sorted by its targets and can be read only once, so the layers "
                    f"are calibrated on its first {size:,} rows, which can cost accuracy. Shuffle "
                    "it, or pass a DataLoader or a list."
                )
            return head
        is_table = bool(self._source.form.kinds)  # tables are often sorted by some column
        may_be_sorted = is_table or head.keys is not None
        if not (may_be_sorted or any(self._ranks.gather(any(is_sorted(part) for part in parts)))):
            return head
        del own, head, parts  # large samples would otherwise be held all through the pass
        if not is_table:
            return self._even(CALIBRATION_ROWS).rows
        larger = self._even(LARGER_ROWS)  # which a table will need too, so one pass gives both
        self._larger = larger.rows
        sample = Reservoir(size)
        sample.add(*larger.contents())
        return sample.rows

    def has_all(self, sample: Rows) -> bool:
        """Whether the calibration rows are all that there are."""
        return len(sample) < rows_that_fit(CALIBRATION_ROWS, self._source.form)

    def larger(self) -> Rows:
        if self._larger is None:
            size = rows_that_fit(LARGER_ROWS, self._source.form)
            self._larger = self._ranks.head(self._source.head(size), size)
            if len(self._larger) == size and self._is_repeatable:
                self._larger = self._even(LARGER_ROWS).rows
        return self._larger

    def _even(self, size: int) -> Reservoir:
        reservoir = Reservoir(rows_that_fit(size, self._source.form))
        for rows in self._source.chunks(CALIBRATION_ROWS):
            reservoir.add(rows, self._ranks.positions(reservoir.seen, len(rows)))
        return self._ranks.pooled(reservoir)


def held_out_of(sample: Rows, judging: Judging | None, targets: Targets) -> HeldOut | None:
    """Which rows are to judge a fit, by its calibration rows."""
    if judging is None or sample.keys is None:
        return None
    y = sample.y if isinstance(targets, ClassTargets) else None
    held_out = HeldOut.chosen(sample.keys, judging.by, y)
    if held_out is None:
        warn(
            f"All the rows have one {'group' if judging.by == 'groups' else 'time'}, so "
            f"{judging.by}= holds none out, and the model is judged only on rows like its own."
        )
    return held_out


def few_of(rows: Rows) -> Rows:
    """Enough canonical rows to show a narrow wire how much rounding they can bear."""
    if len(rows) <= _WIRE_ROWS:
        return rows
    return rows[np.arange(_WIRE_ROWS)]  # a copy, since a slice would keep all the rows alive


def is_sorted(rows: Rows) -> bool:
    """By the targets; or by a column that trends, such as a time."""
    if looks_sorted(rows.y):
        return True
    if rows.x.ndim > 2 or len(rows) < _FEWEST_TREND_ROWS:
        return False
    early, late = rows.x[:, :_SORTING_COLUMNS].double().tensor_split(2)
    shift = (early.mean(dim=0) - late.mean(dim=0)).abs()
    return bool((shift > early.std(dim=0) + late.std(dim=0)).any())


def looks_sorted(y: np.ndarray) -> bool:
    """Whether neighbouring targets are far closer in rank than those of shuffled rows would be."""
    if len(y) < 2:
        return False
    ranks = np.unique(y, axis=0, return_inverse=True)[1].ravel().astype(np.float64)
    return bool(np.square(np.diff(ranks)).mean() <= _SORTED_STEP * ranks.var())


def canonical(sample: Rows, encoder: nn.Module | None) -> Rows:
    return sample[canonical_order(sample, encoder)]


def canonical_order(sample: Rows, encoder: nn.Module | None) -> np.ndarray:
    """A shuffle of the rows that depends neither on their order nor on their units."""
    x = sample.x if encoder is None else encoder(sample.x)
    x = x.flatten(1)
    step = math.ceil(x.shape[1] / _SORTING_COLUMNS)
    x = x[:, ::step].double().nan_to_num()

    # Sorting along a random direction gives one order, whatever order the rows came in.
    low = x.amin(dim=0)
    extent = x.amax(dim=0) - low
    rng = np.random.default_rng(0)
    direction = torch.from_numpy(rng.normal(size=x.shape[1])) / extent.where(extent > 0, 1.0)
    order = (x - low).mul_(direction).sum(dim=1).argsort(stable=True).numpy()
    return order[rng.permutation(len(order))]
