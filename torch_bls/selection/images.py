"""Candidates for images: filters that are sized from the image's shape."""

import math
from dataclasses import replace
from typing import NamedTuple

from torch_bls.nn.conv import ConvFeatureLayer
from torch_bls.nn.seeds import FOR_FEATURES, derived_seed
from torch_bls.selection.candidates import ConvolutionCandidates
from torch_bls.selection.recipe import Recipe

_MOST_COLOURS = 4  # a last axis of up to this length holds the channels


class _Size(NamedTuple):
    filters: int
    most_windows: int  # along a side


# `benchmarks.time_to_accuracy` judges these, on MNIST and CIFAR-10.
_GREY = _Size(filters=32, most_windows=5)
_COLOUR = _Size(filters=64, most_windows=4)
_KERNEL = 5  # pixels along a filter's side
_FEWEST_WINDOWS = 2  # along a side
_PIXELS_PER_WINDOW = 8  # of a side, for each further window

# Smaller and larger images are brought near to what those two data sets get.
_PLACES = 32  # along a side, at which the filters are applied
_SHORTEST_SHRUNK_SIDE = 8
_SMALL_SIDE = 16  # an image with a shorter side gets the small kernel
_SMALL_KERNEL = 3
_STRIDED_KERNEL = 7


class ImageCandidates(ConvolutionCandidates):
    def other_features(self, recipe: Recipe) -> list[Recipe]:
        if not isinstance(self.options.features, str):
            return []  # the layer is the user's
        return [replace(recipe, features=self._default_features(deskew=True))]

    def _default_features(self, deskew: bool = False) -> ConvFeatureLayer:
        channels, height, width = image_shape(self.x.shape[1:])
        size = _GREY if channels == 1 else _COLOUR
        side = math.sqrt(height * width)

        most_shrink = min(height, width) // _SHORTEST_SHRUNK_SIDE
        shrink = max(1, min(int(side / _PLACES), most_shrink))
        stride = max(1, round(side / shrink / _PLACES))
        windows = _FEWEST_WINDOWS + int(side / _PIXELS_PER_WINDOW)
        return ConvFeatureLayer(
            channels,
            size.filters,
            kernel_size=_kernel_size(side, stride),
            pool=min(size.most_windows, windows),
            stride=stride,
            shrink=shrink,
            both_signs=True,
            contrast=True,
            deskew=deskew,
            seed=derived_seed(self.seed, 0, FOR_FEATURES),
        )

    def _has_low_rank_nodes(self) -> bool:
        # A user's layer without `contrast` keeps plain nodes, for which they may have set a ridge.
        layer = self.options.features
        if isinstance(layer, ConvFeatureLayer):
            return layer.contrast
        return super()._has_low_rank_nodes()

    def _default_scaling(self) -> str:
        # A quantity, unlike a class, may well depend on brightness.
        if self.has_classes:
            return "sample"
        return "channel"


def _kernel_size(side: float, stride: int) -> int:
    if side < _SMALL_SIDE:
        return _SMALL_KERNEL
    if stride > 1:
        return _STRIDED_KERNEL
    return _KERNEL


def image_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """(channels, height, width), of a sample with two axes or three."""
    if len(shape) == 2:
        return (1, *shape)
    first, middle, last = shape[:3]
    may_be_channels = last <= _MOST_COLOURS or first == middle
    if last < first and may_be_channels:
        return (last, first, middle)
    return tuple(shape)
