"""The one place where the kinds that an input may be are listed. The search chooses among them."""

import math
from typing import NamedTuple

from torch import Tensor

from torch_bls.auto.options import COLUMNS, COSTLY_ROWS, ModelOptions
from torch_bls.auto.search.candidates import WIDEST_TABLE, Candidates
from torch_bls.auto.search.images import (
    ImageCandidates,
    LastChannelCandidates,
    channel_axes,
    image_shape,
)
from torch_bls.auto.search.series import SeriesCandidates, steps_share_a_unit
from torch_bls.auto.search.tables import TableCandidates
from torch_bls.auto.search.vectors import GridCandidates, VectorCandidates, long_axes
from torch_bls.neighbours import has_order, is_smooth
from torch_bls.nn.feature_map import Convolution
from torch_bls.nn.resampler import Resampler, channels_first, may_have_gaps

# These guesses from a sample's shape only put the kinds in order. The first is kept in a tie.
_SMALLEST_GRID = 36  # values; dense nodes treat a smaller sample as a table, whatever its shape
_OBLONG = 2  # a sample this many times as long as wide is more likely a series than an image
_LIKELY_SIDE = 12  # an image with a shorter side is tried after dense nodes
_LIKELY_STEPS = 16  # and so is a series with fewer steps

# Flat rows in which no order shows are still tried as series, within these limits. On shorter ones
# filters can beat a table's first trial merely by being nonlinear, and larger trials take too long.
_SHORTEST_GUESS = 48
_MOST_GUESSED_VALUES = 2**22


class _Limits(NamedTuple):
    """The least in which a filter has room to slide."""

    shortest_side: int  # of an image
    longest_side: int  # of an image
    fewest_steps: int  # of a series


_UNASKED = _Limits(shortest_side=5, longest_side=9, fewest_steps=9)
_ASKED = _Limits(shortest_side=1, longest_side=1, fewest_steps=4)  # by features="conv"


class _Kind(NamedTuple):
    candidates: type[Candidates]
    time_axis: int | None = None  # of a sample, if it may have any length, and gaps
    is_likely: bool = True  # whether it comes before dense nodes


def candidates_for(
    options: ModelOptions, x: Tensor, has_classes: bool, seed: int, resampler: Resampler | None
) -> list[Candidates]:
    """The likeliest kind first. Where the shape reads in several ways, the evidence decides.

    There is a `resampler` if the reader allowed other lengths and gaps, along its time axis.
    """
    time_axis = None
    even_x = x  # at one length, and without gaps
    if resampler is not None:
        time_axis = resampler.time_axis
        even_x = resampler.of_many(x)

    candidates = []
    for kind in _kinds(options, x, tuple(even_x.shape[1:]), time_axis):
        rows = x if kind.candidates is SeriesCandidates else even_x
        candidates.append(kind.candidates(options, rows, has_classes, seed, kind.time_axis))
    return candidates


def _kinds(
    options: ModelOptions, x: Tensor, shape: tuple[int, ...], time_axis: int | None
) -> list[_Kind]:
    if isinstance(options.features, Convolution):
        return [_kind_of_layer(options.features)]
    if not options.may_convolve:
        return [_dense(shape, None)]

    has_other_length = x.shape[1:] != shape
    has_gaps = time_axis is not None and (has_other_length or may_have_gaps(x))
    if options.features == "conv":
        if has_gaps:
            return [_Kind(SeriesCandidates, time_axis)]
        _require_convolvable(shape)
        return _convolutions(shape, _ASKED, None)

    dense = _dense(shape, time_axis)
    if has_other_length or (has_gaps and _shows_time_axis(x, time_axis)):
        return [_Kind(SeriesCandidates, time_axis), dense]
    if len(shape) == 1:
        convolutions = _as_flat_series(x)
    else:
        convolutions = _convolutions(shape, _UNASKED, time_axis if has_gaps else None)
    likely = [kind for kind in convolutions if kind.is_likely]
    unlikely = [kind for kind in convolutions if not kind.is_likely]
    return [*likely, dense, *unlikely]


def _kind_of_layer(layer: Convolution) -> _Kind:
    if layer.time_axis is None:
        return _Kind(ImageCandidates)
    return _Kind(SeriesCandidates, layer.time_axis)


def _require_convolvable(shape: tuple[int, ...]) -> None:
    if len(shape) > 3 or max(shape) < _ASKED.fewest_steps:
        raise ValueError(
            "features='conv' takes images of (channels, height, width) or (height, width), and "
            f"series of (channels, steps), not samples of the shape {shape}."
        )


def _shows_time_axis(x: Tensor, time_axis: int | None) -> bool:
    """Whether rows with gaps can run along no other axis: they have only one, or are padded."""
    assert time_axis is not None
    if x.ndim == 2:
        return True
    ends = channels_first(x, time_axis)[:, :, [0, -1]]
    is_padding = ends.isnan().all(dim=1)
    return bool(is_padding.any())


def _as_flat_series(x: Tensor) -> list[_Kind]:
    """Flat rows are a table if their columns have units of their own, and show no order."""
    rows, steps = x.shape
    if rows < 2 or steps < _UNASKED.fewest_steps:
        return []
    may_be_series = steps >= _LIKELY_STEPS and steps_share_a_unit(x)
    if may_be_series and is_smooth(x):
        return [_Kind(SeriesCandidates, 0)]
    is_cheap_to_try = min(rows, COSTLY_ROWS) * steps <= _MOST_GUESSED_VALUES
    is_worth_a_guess = may_be_series and is_cheap_to_try and steps >= _SHORTEST_GUESS
    if is_worth_a_guess or has_order(x):
        return [_Kind(SeriesCandidates, 0, is_likely=False)]
    return []


def _convolutions(shape: tuple[int, ...], limits: _Limits, gap_axis: int | None) -> list[_Kind]:
    """The ways to read a sample as an image or as a series, the likeliest first.

    An image's gaps, if it has any, are bridged along `gap_axis`.
    """
    if len(shape) > 3:
        return []
    if len(shape) == 1:
        return _as_series(shape, limits)
    images = _as_image(shape, limits, gap_axis)
    if len(shape) == 3:
        return images

    series = _as_series(shape, limits)
    short_side, long_side = sorted(shape)
    if long_side < _OBLONG * short_side and long_side > _ASKED.fewest_steps:
        return images + series
    if limits is _ASKED and short_side < _LIKELY_SIDE:
        return series[:1]  # a few channels, and time along the long side
    return series + images


def _as_image(shape: tuple[int, ...], limits: _Limits, gap_axis: int | None) -> list[_Kind]:
    """One kind for each axis that could hold the channels."""
    kinds = []
    for axis in channel_axes(shape):
        channels, *sides = image_shape(shape, axis)
        has_room = min(sides) >= limits.shortest_side and max(sides) >= limits.longest_side
        is_too_wide = limits is _UNASKED and channels > COLUMNS  # each channel makes a node
        if has_room and not is_too_wide:
            candidates = LastChannelCandidates if axis == 2 else ImageCandidates
            kinds.append(_Kind(candidates, gap_axis, is_likely=min(sides) >= _LIKELY_SIDE))
    return kinds


def _as_series(shape: tuple[int, ...], limits: _Limits) -> list[_Kind]:
    """One kind for each axis that could be time: the longest first, and of equal ones the last."""
    axes = sorted(range(len(shape)), key=lambda axis: (shape[axis], axis), reverse=True)
    return [
        _Kind(SeriesCandidates, axis, is_likely=shape[axis] >= _LIKELY_STEPS)
        for axis in axes
        if shape[axis] >= limits.fewest_steps
    ]


def _dense(shape: tuple[int, ...], time_axis: int | None) -> _Kind:
    size = math.prod(shape)
    if long_axes(shape) >= 2 and size >= _SMALLEST_GRID:
        return _Kind(GridCandidates, time_axis)
    if size <= WIDEST_TABLE:
        return _Kind(TableCandidates, time_axis)
    return _Kind(VectorCandidates, time_axis)
