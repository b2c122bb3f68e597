"""What each kind of input tells the search: a default recipe, and the rivals to compare with it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

from torch import Tensor, nn

from torch_bls.auto.options import COLUMNS, ModelOptions
from torch_bls.auto.recipe import Recipe
from torch_bls.nn.feature_map import Convolution, is_pretrained

# With this many rows, the standard error of a trial is about a sixteenth of the rows' own spread.
_FEW_ROWS = 256

# Dense nodes. `benchmarks.accuracy` and `benchmarks.tables` judge these.
FEATURE_NODES = 100  # by default
WIDEST_TABLE = 512  # an input with more columns is treated as a vector
_DEFAULT_SHARE = 8.0  # the linear share that a search starts from

# Nodes on a convolution. `benchmarks.time_to_accuracy` and `benchmarks.series` judge these.
_RANK = 96  # how many directions of Z the enhancement nodes read
_RELU_GAIN = 0.15  # at which a node has the energy of a plain tanh, and a ridge the same strength
_FEWEST_ENHANCEMENT_NODES = 512  # however many columns the convolution takes


@dataclass(frozen=True)
class Candidates(ABC):
    """`x` is rows of input, of which one is enough for the default's width."""

    options: ModelOptions
    x: Tensor
    has_classes: bool
    seed: int
    time_axis: int | None = None  # of a sample, if it is a series

    @property
    def columns_matter(self) -> bool:
        """Whether `other_features`, which keep the input's columns, are preferred to the
        default. It is then projecting them away that needs evidence."""
        return False

    @property
    def has_few_rows(self) -> bool:
        """Whether a tie between two trials says little. Dropping information then needs a win."""
        return len(self.x) < _FEW_ROWS

    @property
    def may_drop_brightness(self) -> bool:
        """Unless a trial objects. A quantity, unlike a class, may well depend on brightness."""
        return self.has_classes and not self.has_few_rows

    @property
    def sample_size(self) -> int:
        """How many values one sample has."""
        return self.x[0].numel()

    def default(self) -> Recipe:
        """The user's options, with this kind's usual choice for each that was left open."""
        options = self.options

        features = options.features
        if features in ("auto", "conv"):
            features = self._default_features()
        # The method for feature nodes that are added later.
        feature_method = features if isinstance(features, str) else "sparse"

        if options.normalise != "auto":
            normalise = options.normalise
        elif is_pretrained(features):
            normalise = "none"
        else:
            normalise = self._default_scaling()

        enhancement_activation = options.enhancement_activation
        if enhancement_activation == "auto":
            enhancement_activation = "tanh"

        time_axis = self.time_axis
        if normalise == "column" and options.features == "conv":
            time_axis = None  # a scale for each step fixes the length

        return Recipe(
            seed=self.seed,
            normalise=normalise,
            features=features,
            feature_nodes=options.feature_nodes or self._default_nodes(),
            enhancement_nodes=options.enhancement_count,
            feature_method=feature_method,
            feature_activation=options.feature_activation,
            enhancement_activation=enhancement_activation,
            linear_share=_DEFAULT_SHARE,
            time_axis=time_axis,
        )

    def other_scalings(self, recipe: Recipe) -> list[Recipe]:
        if is_pretrained(recipe.features):
            # It was made for the input as it is, so only its features can be scaled otherwise.
            return [replace(recipe, shares_scale=True)]
        if self.options.normalise != "auto":
            return []
        other_modes = [mode for mode in self._scalings() if mode != recipe.normalise]
        return [replace(recipe, normalise=mode) for mode in other_modes]

    def other_features(self, recipe: Recipe) -> list[Recipe]:
        """With other feature nodes: a method of `FeatureLayer`, or an uncalibrated layer."""
        return []

    def mirrored(self, recipe: Recipe) -> Recipe | None:
        """With feature nodes that are the same for an image and its mirror image."""
        return None

    @abstractmethod
    def _default_features(self) -> str | nn.Module: ...

    @abstractmethod
    def _default_scaling(self) -> str: ...

    def _default_nodes(self) -> int:
        return FEATURE_NODES

    def _scalings(self) -> list[str]:
        """The modes of normalising that are worth trying."""
        return ["column", "shared"]


class ConvolutionCandidates(Candidates):
    """With features="auto", ReLU nodes on a projection of the convolution fill up the columns."""

    def default(self) -> Recipe:
        recipe = super().default()
        if not self._has_low_rank_nodes():
            return recipe
        recipe = self._with_columns_filled(replace(recipe, rank=_RANK))
        if self.options.enhancement_activation in ("auto", "relu"):
            return replace(recipe, enhancement_activation="relu", gain=_RELU_GAIN)
        return recipe

    def _has_low_rank_nodes(self) -> bool:
        return self.options.features == "auto"

    def _with_columns_filled(self, recipe: Recipe) -> Recipe:
        """Enhancement nodes take the columns that the convolution leaves, unless the user chose."""
        if self.options.enhancement_nodes is not None:
            return recipe
        assert isinstance(recipe.features, Convolution)
        nodes = max(_FEWEST_ENHANCEMENT_NODES, COLUMNS - recipe.features.nodes)
        return replace(recipe, enhancement_nodes=nodes)

    def _scalings(self) -> list[str]:
        return ["sample", "channel"]
