"""Series as people have them: in lists of unequal lengths, padded with NaN, or with gaps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bls.arrays import as_float_tensor
from torch_bls.data.shapes import shape_of
from torch_bls.errors import listed, warn
from torch_bls.neighbours import is_smooth

_FEWEST_STEPS = 16  # anything shorter is more likely a row of features than a series
_FEWEST_STEPS_IF_ASKED = 4  # a lower limit, for a user who asks for series
_LEAST_STEPS_PER_CHANNEL = 2  # a matrix that is nearer to square may well be an image
_MOST_LISTED_SHAPES = 4  # in an error
_MOST_TIMES_LONGER = 4  # than any that was learnt, before a series gets a warning


def fewest_steps(is_asked: bool) -> int:
    return _FEWEST_STEPS_IF_ASKED if is_asked else _FEWEST_STEPS


def time_axis_of(x: Any, name: str, is_asked: bool) -> int | None:
    """The axis of a sample along which these rows are series, if they look so."""
    shortest = fewest_steps(is_asked)
    shapes = _sample_shapes(x)
    if len(shapes) > 1:
        return _varying_axis(shapes, shortest)
    values = padded(x, name)
    shape = tuple(values.shape[1:])
    if len(shape) not in (1, 2) or max(shape) < shortest:
        return None
    gaps = values.isnan()
    if len(shape) == 2:
        return _time_axis_of_matrices(gaps)
    if is_asked or _is_padding(gaps):
        return 0
    if gaps.any() and is_smooth(values):  # a table's gaps must not be filled from their neighbours
        return 0
    return None


def _varying_axis(shapes: set[tuple[int, ...]], shortest: int) -> int | None:
    """The one axis in which vectors or matrices differ, if it is long enough to be time."""
    axis_counts = {len(shape) for shape in shapes}
    if axis_counts not in ({1}, {2}):
        return None
    axes = _differing_axes(shapes)
    if len(axes) != 1:
        return None
    axis = int(axes[0])
    if max(shape[axis] for shape in shapes) < shortest:
        return None
    return axis


def _differing_axes(shapes: set[tuple[int, ...]]) -> np.ndarray:
    return np.flatnonzero(np.ptp(list(shapes), axis=0))


def _time_axis_of_matrices(gaps: Tensor) -> int | None:
    """The axis that is padded, or else the clearly longer one. `gaps` marks the batch's NaN."""
    shape = gaps.shape[1:]
    longer = 1 if shape[1] >= shape[0] else 0
    shorter = 1 - longer
    for time_axis, channel_axis in ((longer, shorter), (shorter, longer)):
        is_empty_step = gaps.all(dim=1 + channel_axis)
        if _is_padding(is_empty_step):
            return time_axis
    if shape[longer] >= _LEAST_STEPS_PER_CHANNEL * shape[shorter]:
        return longer
    if shape[longer] > shape[shorter] and gaps.any():  # an image has no gaps
        return longer
    return None


def padded(x: Any, name: str) -> Tensor:
    """Rows of one shape, with NaN after each series that is shorter than the longest."""
    if isinstance(x, np.ndarray) and x.dtype == object and x.ndim == 1:
        x = list(x)
    shapes = _sample_shapes(x)
    if len(shapes) <= 1:
        return as_float_tensor(x, name)
    axis_counts = {len(shape) for shape in shapes}
    if len(axis_counts) > 1 or len(_differing_axes(shapes)) > 1:
        raise ValueError(
            f"{name} has series of the shapes {sorted(shapes)[:_MOST_LISTED_SHAPES]}. They may "
            "differ in length, but need the same channels."
        )
    return joined([as_float_tensor(series, name)[None] for series in x])


def joined(parts: Sequence[Tensor]) -> Tensor:
    """`torch.cat`, with NaN where a part is shorter than the others."""
    shapes = {part.shape[1:] for part in parts}
    if len(shapes) == 1:
        return torch.cat(list(parts))
    largest = [max(lengths) for lengths in zip(*shapes, strict=True)]
    return torch.cat([_padded_to(part, largest) for part in parts])


def _padded_to(part: Tensor, sample_shape: list[int]) -> Tensor:
    """With NaN at the end of a sample's axes, of which a series has one or two."""
    padding: list[int] = []  # before and after each axis, from the last axis backwards
    for axis in (-1, -2)[: len(sample_shape)]:
        padding += [0, sample_shape[axis] - part.shape[axis]]
    return torch.nn.functional.pad(part, padding, value=torch.nan)


def unpadded(series: np.ndarray) -> np.ndarray:
    """One sample, without the NaN at the end of any axis."""
    indices_by_axis = np.nonzero(~np.isnan(series))
    slices = [slice(indices.max(initial=0) + 1) for indices in indices_by_axis]
    return series[tuple(slices)]


def require_values(x: Tensor, name: str, first_row: int) -> None:
    """A series may have gaps, but it needs some value, and no infinity."""
    flat = x.flatten(1)
    if bool(flat.sum().isfinite()):  # a quick test that most batches pass
        return
    rows_by_fault = {"infinity": flat.isinf().any(dim=1), "only NaN": flat.isnan().all(dim=1)}
    for fault, has_fault in rows_by_fault.items():
        if has_fault.any():
            row = first_row + int(has_fault.nonzero()[0])
            raise ValueError(f"{name} holds {fault} in row {row}. Drop or fill in such rows.")


def warn_of_odd_series(x: Tensor, time_axis: int, longest: int) -> None:
    """Of series that are to be predicted. `time_axis` is that of one sample."""
    is_long = x.shape[1 + time_axis] > _MOST_TIMES_LONGER * longest
    if not is_long and not x.sum().isnan():
        return
    is_known = ~x.isnan().movedim(1 + time_axis, -1).reshape(len(x), -1, x.shape[1 + time_axis])
    empty = (~is_known.any(dim=2)).any(dim=0).nonzero().flatten().tolist()
    if empty:
        warn(
            f"Some series have no values at all in the channel(s) {listed(empty)}, counting from "
            "0. Those are read as constant, so the predictions may be wrong and yet sure. Check "
            "the sensor."
        )
    steps = int(is_known.any(dim=1).sum(dim=1).max())
    if steps > _MOST_TIMES_LONGER * longest:
        warn(
            f"A series has {steps:,} steps, where the longest that was learnt had {longest:,}. It "
            "gets one prediction for all of them. Cut a recording into windows as in training."
        )


def _sample_shapes(x: Any) -> set[tuple[int, ...]]:
    """The shapes in a list or an array of objects. Any other array gives none."""
    if isinstance(x, list | tuple) or getattr(x, "dtype", None) == np.dtype(object):
        return {shape_of(series) for series in x}
    return set()


def _is_padding(gaps: Tensor) -> bool:
    """Whether the gaps in (rows, steps) are all in runs at one end, and some run exceeds a step."""
    has_run = bool((gaps.sum(dim=1) > 1).any())
    changes = gaps.to(torch.int8).diff(dim=1)
    are_at_end = bool((changes >= 0).all())
    are_at_start = bool((changes <= 0).all())
    return has_run and (are_at_end or are_at_start)
