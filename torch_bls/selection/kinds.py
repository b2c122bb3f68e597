"""The one place where the kind of an input is decided."""

import math

from torch import Tensor

from torch_bls.nn.feature_map import Convolution
from torch_bls.selection.candidates import WIDEST_TABLE, Candidates
from torch_bls.selection.images import ImageCandidates, image_shape
from torch_bls.selection.options import ModelOptions
from torch_bls.selection.series import SeriesCandidates, looks_like_series
from torch_bls.selection.tables import TableCandidates
from torch_bls.selection.vectors import GridCandidates, VectorCandidates, has_one_unit

_SMALLEST_GRID = 36
_SHORTEST_SIDE, _FEWEST_STEPS = 12, 16  # that get a convolution unasked
_MOST_CHANNELS = 16  # of an image; and more rows than that may be an image's
_LONGEST_GUESS = 4096  # steps of flat rows that do not look like series, but are tried as such

Kind = tuple[type[Candidates], int | None]  # with a series' time axis


def candidates_for(
    options: ModelOptions, x: Tensor, has_classes: bool, seed: int, time_axis: int | None
) -> list[Candidates]:
    """The likeliest kind first. Where the shape reads in several ways, the evidence decides.

    `time_axis` is the axis of a sample along which the reader allowed other lengths and gaps.
    """
    return [kind(options, x, has_classes, seed, t) for kind, t in _kinds(options, x, time_axis)]


def _kinds(options: ModelOptions, x: Tensor, time_axis: int | None) -> list[Kind]:
    shape, layer = tuple(x.shape[1:]), options.features
    if isinstance(layer, Convolution):
        return [(ImageCandidates if layer.time_axis is None else SeriesCandidates, layer.time_axis)]
    if not options.may_convolve:
        return [_dense(shape, None)]
    if time_axis is not None and bool(x.sum().isnan()):
        return [(SeriesCandidates, time_axis)]
    if layer == "conv":
        if len(shape) > 3 or max(shape) < 4:
            raise ValueError(
                "features='conv' takes images of (channels, height, width) or (height, width), and "
                f"series of (channels, steps), not samples of the shape {shape}."
            )
        return _convolutions(shape, 1, 4)
    dense, convolutions = (
        _dense(shape, time_axis),
        _convolutions(shape, _SHORTEST_SIDE, _FEWEST_STEPS),
    )
    if len(shape) > 1 or not convolutions:
        return [*convolutions, dense]
    # Flat rows are a table, unless they show otherwise.
    if len(x) < 2 or not has_one_unit(x):
        return [dense]
    if looks_like_series(x):
        return [*convolutions, dense]
    return [dense, *convolutions] if 3 * _FEWEST_STEPS <= shape[0] <= _LONGEST_GUESS else [dense]


def _convolutions(shape: tuple[int, ...], shortest_side: int, fewest_steps: int) -> list[Kind]:
    images: list[Kind] = []
    if len(shape) in (2, 3):
        channels, *sides = image_shape(shape)
        if min(sides) >= shortest_side and (channels <= _MOST_CHANNELS or shortest_side == 1):
            images = [(ImageCandidates, None)]
    if len(shape) > 2 or (len(shape) == 2 and shape[0] == shape[1] > _MOST_CHANNELS // 4):
        return images
    axes = sorted(range(len(shape)), key=lambda axis: (-shape[axis], -axis))
    series: list[Kind] = [(SeriesCandidates, a) for a in axes if shape[a] >= fewest_steps]
    if len(shape) == 1 or (min(shape) < _SHORTEST_SIDE and max(shape) >= 2 * min(shape)):
        return series[:1]
    return images + series if max(shape) < 2 * min(shape) else series + images


def _dense(shape: tuple[int, ...], time_axis: int | None) -> Kind:
    if sum(length > 1 for length in shape) >= 2 and math.prod(shape) >= _SMALLEST_GRID:
        return GridCandidates, time_axis
    return TableCandidates if math.prod(shape) <= WIDEST_TABLE else VectorCandidates, time_axis
