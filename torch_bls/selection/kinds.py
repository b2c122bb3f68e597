"""The one place where the kind of an input is decided."""

import math
from typing import NamedTuple

from torch import Tensor

from torch_bls.nn.feature_map import Convolution
from torch_bls.selection.candidates import WIDEST_TABLE, Candidates
from torch_bls.selection.images import ImageCandidates, image_shape
from torch_bls.selection.options import ModelOptions
from torch_bls.selection.series import SeriesCandidates, looks_like_series
from torch_bls.selection.tables import TableCandidates
from torch_bls.selection.vectors import GridCandidates, VectorCandidates, has_one_unit, long_axes

# These are guesses from a sample's shape. They say which kinds the search compares, and which it
# tries first.
_SMALLEST_GRID = 36  # values; a smaller sample is a table, whatever its shape
_LARGEST_SQUARE_SERIES = 4  # a square sample with a longer side is never a series
_OBLONG = 2  # a sample this many times as long as wide is more likely a series than an image
# Flat rows that do not look like series are still tried as such, if their length is within these.
_SHORTEST_GUESS = 48
_LONGEST_GUESS = 4096


class _Limits(NamedTuple):
    """Which samples may get a convolution."""

    shortest_side: int  # of an image
    most_channels: float  # of an image
    fewest_steps: int  # of a series


_UNASKED = _Limits(shortest_side=12, most_channels=16, fewest_steps=16)
_ASKED = _Limits(shortest_side=1, most_channels=math.inf, fewest_steps=4)  # by features="conv"


class _Kind(NamedTuple):
    candidates: type[Candidates]
    time_axis: int | None = None  # of a sample, if it is a series


def candidates_for(
    options: ModelOptions, x: Tensor, has_classes: bool, seed: int, time_axis: int | None
) -> list[Candidates]:
    """The likeliest kind first. Where the shape reads in several ways, the evidence decides.

    `time_axis` is the axis of a sample along which the reader allowed other lengths and gaps.
    """
    kinds = _kinds(options, x, time_axis)
    return [kind.candidates(options, x, has_classes, seed, kind.time_axis) for kind in kinds]


def _kinds(options: ModelOptions, x: Tensor, time_axis: int | None) -> list[_Kind]:
    shape = tuple(x.shape[1:])
    if isinstance(options.features, Convolution):
        return [_kind_of_layer(options.features)]
    if not options.may_convolve:
        return [_dense(shape, None)]
    if time_axis is not None and bool(x.sum().isnan()):
        return [_Kind(SeriesCandidates, time_axis)]  # there are gaps, or several lengths
    if options.features == "conv":
        _require_convolvable(shape)
        return _convolutions(shape, _ASKED)

    dense = _dense(shape, time_axis)
    convolutions = _convolutions(shape, _UNASKED)
    if len(shape) == 1 and convolutions:
        return _kinds_of_flat_rows(x, dense, convolutions)
    return [*convolutions, dense]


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


def _kinds_of_flat_rows(x: Tensor, dense: _Kind, series: list[_Kind]) -> list[_Kind]:
    """Flat rows are a table, unless they show otherwise."""
    if len(x) < 2 or not has_one_unit(x):
        return [dense]
    if looks_like_series(x):
        return [*series, dense]
    if _SHORTEST_GUESS <= x.shape[1] <= _LONGEST_GUESS:
        return [dense, *series]
    return [dense]


def _convolutions(shape: tuple[int, ...], limits: _Limits) -> list[_Kind]:
    """The ways to read a sample as an image or as a series, the likeliest first."""
    if len(shape) > 2:
        return _as_image(shape, limits)
    series = _as_series(shape, limits)
    if len(shape) == 1:
        return series

    images = _as_image(shape, limits)
    short_side, long_side = sorted(shape)
    if short_side == long_side and long_side > _LARGEST_SQUARE_SERIES:
        return images
    if long_side < _OBLONG * short_side:
        return images + series
    if short_side < _UNASKED.shortest_side:
        return series[:1]  # a few channels, and time along the long side
    return series + images


def _as_image(shape: tuple[int, ...], limits: _Limits) -> list[_Kind]:
    if len(shape) not in (2, 3):
        return []
    channels, height, width = image_shape(shape)
    if min(height, width) < limits.shortest_side or channels > limits.most_channels:
        return []
    return [_Kind(ImageCandidates)]


def _as_series(shape: tuple[int, ...], limits: _Limits) -> list[_Kind]:
    """One kind for each axis that could be time: the longest first, and of equal ones the last."""
    axes = sorted(range(len(shape)), key=lambda axis: (shape[axis], axis), reverse=True)
    return [_Kind(SeriesCandidates, axis) for axis in axes if shape[axis] >= limits.fewest_steps]


def _dense(shape: tuple[int, ...], time_axis: int | None) -> _Kind:
    size = math.prod(shape)
    if long_axes(shape) >= 2 and size >= _SMALLEST_GRID:
        return _Kind(GridCandidates, time_axis)
    if size <= WIDEST_TABLE:
        return _Kind(TableCandidates, time_axis)
    return _Kind(VectorCandidates, time_axis)
