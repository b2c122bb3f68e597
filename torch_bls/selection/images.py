"""Candidates for images: dense nodes on their pixels, or filters sized from their shape."""

import math
from dataclasses import replace

from torch import nn

from torch_bls.nn.conv import ConvFeatureLayer
from torch_bls.nn.feature_map import Convolution
from torch_bls.nn.seeds import derived_seed
from torch_bls.nn.series import SeriesFeatureLayer
from torch_bls.selection.candidates import WIDEST_TABLE
from torch_bls.selection.recipe import Recipe
from torch_bls.selection.vectors import MOST_COLUMNS, VectorCandidates

SMALLEST_IMAGE = 36

_MOST_COLOURS = 4
_PLACES = 28  # along a side, at which the filters are applied
_GREY_FILTERS, _COLOUR_FILTERS = 32, 64


class ImageCandidates(VectorCandidates):
    def other_features(self, recipe: Recipe) -> list[Recipe]:
        if self.options.features == "conv":
            return [replace(recipe, features=layer) for layer in self._convolutions()[1:]]
        size = self.x[0].numel()
        if size > MOST_COLUMNS or (size > WIDEST_TABLE and recipe.normalise == "sample"):
            return []  # single pixels say little about a picture's class
        return super().other_features(recipe)

    def _default_features(self) -> str | nn.Module:
        return self._convolutions()[0] if self.options.features == "conv" else "sparse"

    def _default_scaling(self, features: str | nn.Module) -> str:
        if self.has_classes and self.x[0].numel() >= SMALLEST_IMAGE:
            return "sample"  # a quantity, unlike a class, may well depend on brightness
        return (
            "channel" if isinstance(features, Convolution) else super()._default_scaling(features)
        )

    def _dense_scalings(self) -> list[str]:
        has_channels = sum(length > 1 for length in self.x.shape[1:]) == 2 and self.x.shape[1] > 1
        modes = ["sample", "shared", *(["channel"] if has_channels else [])]
        return modes if self._has_one_unit() else [*modes, "column"]

    def _convolutions(self) -> list[nn.Module]:
        shape = tuple(self.x.shape[1:])
        if len(shape) == 2:  # a grey image, or many channels? The evidence decides.
            series = (
                []
                if shape[0] == shape[1]
                else [SeriesFeatureLayer(shape[0], shape[1], seed=derived_seed(self.seed, 0, 0))]
            )
            return [*image_layers(1, *shape, seed=self.seed), *series]
        if shape[2] <= _MOST_COLOURS < shape[0]:
            shape = (shape[2], *shape[:2])
        return image_layers(*shape, seed=self.seed)


def image_layers(channels: int, height: int, width: int, *, seed: int) -> list[nn.Module]:
    side = math.sqrt(height * width)
    stride = max(1, round(side / _PLACES))
    return [
        ConvFeatureLayer(
            channels,
            _GREY_FILTERS if channels == 1 else _COLOUR_FILTERS,
            kernel_size=min(4 * stride + 3, 15, max(3, int(side / 4) | 1)),
            pool=min(5, 2 + int(side / 8)),
            stride=stride,
            both_signs=True,
            deskew=deskew,
            seed=derived_seed(seed, 0, 0),
        )
        for deskew in (False, True)
    ]
