"""What each kind of input tells the search: a default recipe, and the rivals to compare with it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

from torch import Tensor, nn

from torch_bls.nn.feature_map import Convolution, is_pretrained
from torch_bls.nn.scaling import indicators
from torch_bls.selection.options import COLUMNS, ModelOptions
from torch_bls.selection.recipe import NEARLY_LINEAR, Recipe

FEATURE_NODES = 100
WIDEST_TABLE = 512
FIRST_SHARE = 8.0

_RANK = 96
_RELU_GAIN = 0.15  # at which a node has the energy of a plain tanh, and a ridge the same strength
_FEWEST_ENHANCEMENT_NODES = 512


@dataclass(frozen=True)
class Candidates(ABC):
    """`x` is rows of input, of which one is enough for the default's width."""

    options: ModelOptions
    x: Tensor
    has_classes: bool
    seed: int
    time_axis: int | None = None  # of a sample, if it is a series
    columns_matter: ClassVar[bool] = False  # so that projecting them away is what needs evidence

    def default(self) -> Recipe:
        options, features, normalise = self.options, self.options.features, self.options.normalise
        if features in ("auto", "conv"):
            features = self._default_features()
        if normalise == "auto":
            normalise = "none" if is_pretrained(features) else self._default_scaling()
        activation = options.enhancement_activation
        return Recipe(
            seed=self.seed,
            normalise=normalise,
            features=features,
            feature_nodes=options.feature_nodes or self._default_nodes(),
            enhancement_nodes=options.enhancement_count,
            feature_method=features if isinstance(features, str) else "sparse",
            feature_activation=options.feature_activation,
            enhancement_activation="tanh" if activation == "auto" else activation,
            linear_share=FIRST_SHARE,
            time_axis=None
            if normalise == "column" and options.features == "conv"
            else self.time_axis,
        )

    def other_scalings(self, recipe: Recipe) -> list[Recipe]:
        if is_pretrained(recipe.features):
            return [replace(recipe, shares_scale=True)]
        if self.options.normalise != "auto":
            return []
        rivals = [replace(recipe, normalise=m) for m in self._scalings() if m != recipe.normalise]
        if recipe.normalise == "column" and bool(indicators(self.x.flatten(1)).any()):
            rivals.append(replace(recipe, evens_indicators=True))
        return rivals

    def other_features(self, recipe: Recipe) -> list[Recipe]:
        return []

    def other_mixes(self, recipe: Recipe) -> list[Recipe]:
        """With more of the energy in the feature nodes, and with less."""
        return [replace(recipe, linear_share=FIRST_SHARE * factor) for factor in (8, 1 / 8)]

    def nearly_linear(self, recipe: Recipe) -> Recipe | None:
        """With enhancement nodes so small that they count only where many rows speak for them."""
        return replace(recipe, linear_share=NEARLY_LINEAR)

    def for_many_rows(self, recipe: Recipe) -> Recipe:
        """A small share conditions the solve, and many rows need no help to find a line."""
        return replace(recipe, linear_share=(recipe.linear_share or FIRST_SHARE) / 8)

    @abstractmethod
    def _default_features(self) -> str | nn.Module: ...

    @abstractmethod
    def _default_scaling(self) -> str: ...

    def _default_nodes(self) -> int:
        return FEATURE_NODES

    def _scalings(self) -> list[str]:
        return ["column", "shared"]


class ConvolutionCandidates(Candidates):
    """With features="auto", ReLU nodes on a projection of the convolution fill up the columns."""

    def default(self) -> Recipe:
        recipe = super().default()
        if not self._has_low_rank_nodes():
            return recipe
        recipe = self._filled(replace(recipe, rank=_RANK))
        if self.options.enhancement_activation in ("auto", "relu"):
            return replace(recipe, enhancement_activation="relu", gain=_RELU_GAIN)
        return recipe

    def other_mixes(self, recipe: Recipe) -> list[Recipe]:
        if recipe.rank is None:
            return super().other_mixes(recipe)
        more, less = (replace(recipe, linear_share=FIRST_SHARE * f) for f in (4, 1 / 4))
        layer = recipe.features
        assert isinstance(layer, Convolution)
        is_open = self.options.enhancement_nodes is None and self.options.features == "auto"
        if is_open and 2 * layer.nodes < COLUMNS:
            # Where enhancement nodes add little, filters make better use of the columns.
            more = self._filled(replace(more, features=layer.with_filters(2 * layer.filters)))
        if recipe.gain_is_scale:  # with the same energy in all
            more = replace(
                more, gain=recipe.gain * ((1 + FIRST_SHARE) / (1 + 4 * FIRST_SHARE)) ** 0.5
            )
        return [more, less]

    def for_many_rows(self, recipe: Recipe) -> Recipe:
        return recipe if recipe.rank else super().for_many_rows(recipe)

    def nearly_linear(self, recipe: Recipe) -> Recipe | None:
        return None

    def _has_low_rank_nodes(self) -> bool:
        return self.options.features == "auto"

    def _filled(self, recipe: Recipe) -> Recipe:
        if self.options.enhancement_nodes is not None:
            return recipe
        assert isinstance(recipe.features, Convolution)
        rest = max(_FEWEST_ENHANCEMENT_NODES, COLUMNS - recipe.features.nodes)
        return replace(recipe, enhancement_nodes=rest)

    def _scalings(self) -> list[str]:
        return ["sample", "channel"]
