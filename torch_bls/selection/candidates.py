"""What each kind of input tells the search: a default recipe, and the rivals to compare with it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

from torch import Tensor, nn

from torch_bls.nn.feature_map import Convolution, is_pretrained
from torch_bls.nn.scaling import indicators
from torch_bls.selection.options import ModelOptions
from torch_bls.selection.recipe import Recipe

FEATURE_NODES = 100
WIDEST_TABLE = 512
FIRST_SHARE = 8.0


@dataclass(frozen=True)
class Candidates(ABC):
    """`x` is rows of input, of which one is enough for the default's width."""

    options: ModelOptions
    x: Tensor
    has_classes: bool
    seed: int

    def default(self) -> Recipe:
        options, features, normalise = self.options, self.options.features, self.options.normalise
        if features in ("auto", "conv"):
            features = self._default_features()
        if normalise == "auto":
            normalise = "none" if is_pretrained(features) else self._default_scaling(features)
        return Recipe(
            seed=self.seed,
            normalise=normalise,
            features=features,
            feature_nodes=options.feature_nodes or self._default_nodes(),
            enhancement_nodes=options.enhancement_count,
            feature_method=features if isinstance(features, str) else "sparse",
            feature_activation=options.feature_activation,
            enhancement_activation=options.enhancement_activation,
            linear_share=FIRST_SHARE,
        )

    def other_scalings(self, recipe: Recipe) -> list[Recipe]:
        if is_pretrained(recipe.features):
            return [replace(recipe, shares_scale=True)]
        if self.options.normalise != "auto":
            return []
        is_sliding = isinstance(recipe.features, Convolution)
        modes = ["sample", "channel"] if is_sliding else self._dense_scalings()
        rivals = [replace(recipe, normalise=mode) for mode in modes if mode != recipe.normalise]
        if recipe.normalise == "column" and bool(indicators(self.x.flatten(1)).any()):
            rivals.append(replace(recipe, evens_indicators=True))
        return rivals

    def other_features(self, recipe: Recipe) -> list[Recipe]:
        return []

    @abstractmethod
    def _default_features(self) -> str | nn.Module: ...

    @abstractmethod
    def _default_scaling(self, features: str | nn.Module) -> str: ...

    def _default_nodes(self) -> int:
        return FEATURE_NODES

    def _dense_scalings(self) -> list[str]:
        return ["column", "shared"]
