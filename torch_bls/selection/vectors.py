"""Candidates for wide vectors, such as embeddings and word counts; and dense nodes on pixels."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from torch_bls.selection.candidates import FEATURE_NODES, WIDEST_TABLE, Candidates
from torch_bls.selection.recipe import Recipe

_MOST_COLUMNS = 4096  # that become feature nodes as they are

_MOST_WEIGHTS = 2**25


class VectorCandidates(Candidates):
    columns_matter = True

    def other_features(self, recipe: Recipe) -> list[Recipe]:
        """With as much of the input kept as the limits allow."""
        size = self.x[0].numel()
        if self.options.features != "auto" or self.options.feature_nodes:
            return []
        if size > _MOST_COLUMNS:
            nodes = min(_MOST_COLUMNS // 2, _MOST_WEIGHTS // size)
            wide = replace(recipe, features="random", feature_nodes=nodes)
            own = replace(
                recipe, features="busiest", feature_nodes=_MOST_COLUMNS, shares_scale=True
            )
            is_linear = self.options.feature_activation == "linear"
            return [own] * is_linear + [wide] * (nodes > 2 * FEATURE_NODES)
        if size > WIDEST_TABLE and self.options.feature_activation == "linear":
            return [replace(recipe, features="columns", feature_nodes=size)]
        return [replace(recipe, features="orthogonal", feature_nodes=max(FEATURE_NODES, size))]

    def _default_features(self) -> str | nn.Module:
        return "sparse"

    def _default_scaling(self) -> str:
        return "shared" if has_one_unit(self.x) else "column"


class GridCandidates(VectorCandidates):
    """Dense nodes for an image, or for a series of several channels."""

    columns_matter = False

    def other_features(self, recipe: Recipe) -> list[Recipe]:
        size = self.x[0].numel()
        if size > _MOST_COLUMNS or (size > WIDEST_TABLE and recipe.normalise == "sample"):
            return []  # single pixels say little about a picture's class
        return super().other_features(recipe)

    def _default_scaling(self) -> str:
        # A quantity, unlike a class, may well depend on brightness.
        return "sample" if self.has_classes else super()._default_scaling()

    def _scalings(self) -> list[str]:
        has_channels = sum(length > 1 for length in self.x.shape[1:]) == 2 and self.x.shape[1] > 1
        modes = ["sample", "shared", *(["channel"] if has_channels else [])]
        return modes if has_one_unit(self.x) else [*modes, "column"]


def has_one_unit(x: Tensor) -> bool:
    """Whether the columns' ranges are alike, as those of a flattened image are."""
    ranges = torch.sub(x.amax(dim=0), x.amin(dim=0)).flatten()
    ranges = ranges[ranges > 0]
    return len(ranges) > 0 and bool(ranges.max() <= 4 * ranges.median())
