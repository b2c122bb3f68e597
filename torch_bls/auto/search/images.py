"""Candidates for images: filters that are sized from the image's shape."""

import math
from dataclasses import replace
from typing import ClassVar, NamedTuple

from torch_bls.auto.recipe import Recipe
from torch_bls.auto.search.candidates import ConvolutionCandidates
from torch_bls.nn.conv import MOST_COLOURS, ConvFeatureLayer
from torch_bls.nn.seeds import FOR_FEATURES, derived_seed


class _Size(NamedTuple):
    filters: int
    most_windows: int  # along a side


# `benchmarks.time_to_accuracy` judges these, on MNIST and CIFAR-10.
_GREY = _Size(filters=32, most_windows=5)
_COLOUR = _Size(filters=64, most_windows=4)
_MIRRORED_FILTERS = 1.5  # times as many, since averaged nodes are less noisy and bear more
_KERNEL = 5  # pixels along a filter's side
_FEWEST_WINDOWS = 2  # along a side
_PIXELS_PER_WINDOW = 8  # of a side, for each further window

# Smaller and larger images are brought near to what those two data sets get.
_PLACES = 32  # along a side, at which the filters are applied
_SHORTEST_SHRUNK_SIDE = 8

# These keep an image of many bands near the cost of a colour one.
_SMALL_KERNEL = 3
_MOST_PATCH_VALUES = 800  # beyond which the kernel is the small one
_MOST_COLOUR_NODES = 1024  # one for each channel and window


class ImageCandidates(ConvolutionCandidates):
    """For samples of (height, width) or (channels, height, width)."""

    channel_axis: ClassVar[int] = 0

    def other_features(self, recipe: Recipe) -> list[Recipe]:
        if not isinstance(self.options.features, str):
            return []  # the layer is the user's
        return [replace(recipe, features=self._default_features(deskew=True))]

    def mirrored(self, recipe: Recipe) -> Recipe | None:
        layer = self._own_layer(recipe)
        if layer is None or self.has_few_rows:  # which could not show what it loses
            return None
        filters = round(layer.filters * _MIRRORED_FILTERS)
        return self._with_layer(recipe, layer.with_filters(filters, mirror=True))

    def _with_layer(self, recipe: Recipe, layer: ConvFeatureLayer) -> Recipe:
        recipe = replace(recipe, features=layer)
        return self._with_columns_filled(recipe) if recipe.rank else recipe

    def _own_layer(self, recipe: Recipe) -> ConvFeatureLayer | None:
        if not isinstance(self.options.features, str):
            return None
        assert isinstance(recipe.features, ConvFeatureLayer)
        return recipe.features

    def _default_features(self, deskew: bool = False) -> ConvFeatureLayer:
        shape = self.x.shape[1:]
        channels, height, width = image_shape(shape, self.channel_axis)
        size = _GREY if channels == 1 else _COLOUR
        side = math.sqrt(height * width)

        most_shrink = min(height, width) // _SHORTEST_SHRUNK_SIDE
        shrink = max(1, min(int(side / _PLACES), most_shrink))
        stride = max(1, round(side / shrink / _PLACES))
        windows = _FEWEST_WINDOWS + int(side / _PIXELS_PER_WINDOW)
        affordable_windows = max(1, math.isqrt(_MOST_COLOUR_NODES // channels))
        return ConvFeatureLayer(
            channels,
            size.filters,
            kernel_size=_SMALL_KERNEL if channels * _KERNEL**2 > _MOST_PATCH_VALUES else _KERNEL,
            pool=min(size.most_windows, windows, affordable_windows),
            stride=stride,
            shrink=shrink,
            both_signs=True,
            contrast=True,
            deskew=deskew,
            channels_last=self.channel_axis == 2 and shape[0] == channels,
            seed=derived_seed(self.seed, 0, FOR_FEATURES),
        )

    def _has_low_rank_nodes(self) -> bool:
        # A user's layer without `contrast` keeps plain nodes, for which they may have set a ridge.
        layer = self.options.features
        if isinstance(layer, ConvFeatureLayer):
            return layer.contrast
        return super()._has_low_rank_nodes()

    def _default_scaling(self) -> str:
        if self.may_drop_brightness:
            return "sample"
        return "channel"


class LastChannelCandidates(ImageCandidates):
    """For samples of (height, width, channels)."""

    channel_axis = 2


def channel_axes(shape: tuple[int, ...]) -> list[int]:
    """The axes of a sample that could hold an image's channels, the likeliest first."""
    if len(shape) == 2:
        return [0]
    first, middle, last = shape[:3]
    shorter_first = [0, 2] if first <= last else [2, 0]
    if min(first, last) <= MOST_COLOURS:  # too short to be a side
        return shorter_first[:1]
    # Many images are square, and few have as many channels as pixels along a side.
    if middle == last:
        return [0, 2]
    if middle == first:
        return [2, 0]
    return shorter_first


def image_shape(shape: tuple[int, ...], channel_axis: int | None = None) -> tuple[int, ...]:
    """(channels, height, width), of a sample with two axes or three. By default, the likeliest."""
    if len(shape) == 2:
        return (1, *shape)
    if channel_axis is None:
        channel_axis = channel_axes(shape)[0]
    if channel_axis == 2:
        return (shape[2], *shape[:2])
    return tuple(shape)
