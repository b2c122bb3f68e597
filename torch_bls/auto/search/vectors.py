"""Candidates for wide vectors, such as embeddings and word counts; and dense nodes on pixels."""

from dataclasses import replace

from torch import Tensor, nn

from torch_bls.auto.options import ModelOptions
from torch_bls.auto.recipe import Recipe
from torch_bls.auto.search.candidates import FEATURE_NODES, WIDEST_TABLE, Candidates
from torch_bls.nn.columns import AllColumns, BusiestColumns

_MOST_COLUMNS = 4096  # that become feature nodes as they are, which bounds the cost of the solve

# Columns share a unit if the widest range is at most this many times the median range.
_MOST_RANGE_RATIO = 4
_MOST_COUNT_RATIO = 256  # the same for counts, since a long text has one word many times
_MOST_FILLED_SHARE = 0.1  # of the values of sparse rows


class VectorCandidates(Candidates):
    @property
    def columns_matter(self) -> bool:
        return not self._are_counts()  # whose default keeps its columns already

    def default(self) -> Recipe:
        recipe = super().default()
        if not self._are_counts():
            return recipe
        # An autoencoder would know only the few columns that the calibration rows fill.
        return replace(recipe, features=BusiestColumns(_MOST_COLUMNS), shares_scale=True)

    def other_features(self, recipe: Recipe) -> list[Recipe]:
        """With as much of the input kept as the limits allow."""
        if self.options.features != "auto" or self.options.feature_nodes:
            return []
        size = self.sample_size
        if size > _MOST_COLUMNS:
            return self._features_of_very_wide_input(recipe)
        if size > WIDEST_TABLE and self.options.feature_activation == "linear":
            return [replace(recipe, features=AllColumns(size))]
        return [replace(recipe, features="orthogonal", feature_nodes=max(FEATURE_NODES, size))]

    def _features_of_very_wide_input(self, recipe: Recipe) -> list[Recipe]:
        if self.options.feature_activation != "linear" or self._are_counts():
            return []
        return [replace(recipe, features=BusiestColumns(_MOST_COLUMNS), shares_scale=True)]

    def _default_features(self) -> str | nn.Module:
        return "sparse"

    def _default_scaling(self) -> str:
        if has_one_unit(self.x) or self._are_counts():
            return "shared"
        return "column"

    def _scalings(self) -> list[str]:
        if self._are_counts():
            # A scale for each column would silence those that these few rows leave empty.
            return ["shared"]
        return super()._scalings()

    def _are_counts(self) -> bool:
        """Whether the rows are very wide and sparse, with no column in a unit of its own."""
        if self.x.ndim > 2 or not may_choose_columns(self.options, self.sample_size):
            return False
        return is_mostly_zero(self.x) and has_one_unit(self.x, _MOST_COUNT_RATIO)


class GridCandidates(VectorCandidates):
    """Dense nodes for an image, or for a series of several channels."""

    @property
    def columns_matter(self) -> bool:
        # Single pixels seldom say much, but few rows cannot show that they do not.
        return self.has_few_rows and self.options.feature_activation == "linear"

    def other_features(self, recipe: Recipe) -> list[Recipe]:
        if self.sample_size > _MOST_COLUMNS and not self.columns_matter:
            return []  # a trial would take longer than the convolution's
        return super().other_features(recipe)

    def _default_features(self) -> str | nn.Module:
        # This default only has to show whether dense nodes are worth a search, and an autoencoder
        # of a large image takes far longer than a fit of few rows.
        is_ours = self.options.may_convolve and self.columns_matter
        if is_ours and self.sample_size > _MOST_COLUMNS:
            return "random"
        return super()._default_features()

    def _default_scaling(self) -> str:
        if self.may_drop_brightness:
            return "sample"
        return super()._default_scaling()

    def _scalings(self) -> list[str]:
        modes = ["sample", "shared"]
        shape = self.x.shape[1:]
        has_channels = long_axes(shape) == 2 and shape[0] > 1
        if has_channels:
            modes.append("channel")
        if not has_one_unit(self.x):
            modes.append("column")
        return modes


def may_choose_columns(options: ModelOptions, size: int) -> bool:
    """Whether some of so many columns may become the feature nodes."""
    is_ours = options.features == "auto" and not options.feature_nodes
    return is_ours and options.feature_activation == "linear" and size > _MOST_COLUMNS


def is_mostly_zero(x: Tensor) -> bool:
    return int(x.count_nonzero()) <= _MOST_FILLED_SHARE * x.numel()


def long_axes(shape: tuple[int, ...]) -> int:
    """How many axes are longer than one."""
    return len([length for length in shape if length > 1])


def has_one_unit(x: Tensor, most_ratio: float = _MOST_RANGE_RATIO) -> bool:
    """Whether the columns' ranges are alike, as those of a flattened image are."""
    ranges = (x.amax(dim=0) - x.amin(dim=0)).flatten()
    ranges = ranges[ranges > 0]
    if len(ranges) == 0:
        return False
    return bool(ranges.max() <= most_ratio * ranges.median())
