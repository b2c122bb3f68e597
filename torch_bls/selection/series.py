"""Candidates for series of (steps,) or (channels, steps)."""

import math
from dataclasses import replace

from torch import nn

from torch_bls.nn.seeds import derived_seed
from torch_bls.nn.series import SeriesFeatureLayer
from torch_bls.selection.candidates import Candidates
from torch_bls.selection.images import image_layers
from torch_bls.selection.recipe import Recipe

_FEW_CHANNELS = 16


class SeriesCandidates(Candidates):
    def other_features(self, recipe: Recipe) -> list[Recipe]:
        shape = self.x.shape[1:]
        if self.options.features != "conv" or len(shape) == 1 or is_plainly_series(shape):
            return []
        return [replace(recipe, features=image_layers(1, *shape, seed=self.seed)[0])]

    def _default_features(self) -> str | nn.Module:
        *channels, steps = self.x.shape[1:]
        return SeriesFeatureLayer(math.prod(channels), steps, seed=derived_seed(self.seed, 0, 0))

    def _default_scaling(self, features: str | nn.Module) -> str:
        return "channel"


def is_plainly_series(shape: tuple[int, ...]) -> bool:
    return shape[0] <= _FEW_CHANNELS and shape[1] >= 2 * shape[0]
