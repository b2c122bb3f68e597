"""Candidates for images: filters that are sized from the image's shape."""

import math
from dataclasses import replace

from torch_bls.nn.conv import ConvFeatureLayer
from torch_bls.nn.seeds import derived_seed
from torch_bls.selection.candidates import ConvolutionCandidates
from torch_bls.selection.recipe import Recipe

_MOST_COLOURS = 4
_PLACES = 32  # along a side, at which the filters are applied
_GREY, _COLOUR = (32, 5), (64, 4)  # filters, and windows along a side


class ImageCandidates(ConvolutionCandidates):
    def other_features(self, recipe: Recipe) -> list[Recipe]:
        is_ours = isinstance(self.options.features, str)
        return [replace(recipe, features=self._default_features(deskew=True))] if is_ours else []

    def _default_features(self, deskew: bool = False) -> ConvFeatureLayer:
        channels, height, width = image_shape(self.x.shape[1:])
        side = math.sqrt(height * width)
        shrink = max(1, min(int(side / _PLACES), min(height, width) // 8))
        stride = max(1, round(side / shrink / _PLACES))
        filters, pool = _GREY if channels == 1 else _COLOUR
        return ConvFeatureLayer(
            channels,
            filters,
            kernel_size=3 if side < 16 else 5 if stride == 1 else 7,
            pool=min(pool, 2 + int(side / 8)),
            stride=stride,
            shrink=shrink,
            both_signs=True,
            contrast=True,
            deskew=deskew,
            seed=derived_seed(self.seed, 0, 0),
        )

    def _has_low_rank_nodes(self) -> bool:
        # Other layers that users pass keep the nodes for which they may have chosen a ridge.
        return super()._has_low_rank_nodes() or getattr(self.options.features, "contrast", False)

    def _default_scaling(self) -> str:
        # A quantity, unlike a class, may well depend on brightness.
        return "sample" if self.has_classes else "channel"


def image_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """(channels, height, width), of a sample with two axes or three."""
    if len(shape) == 2:
        return (1, *shape)
    is_last = shape[2] < shape[0] and (shape[2] <= _MOST_COLOURS or shape[0] == shape[1])
    return (shape[2], *shape[:2]) if is_last else tuple(shape)
