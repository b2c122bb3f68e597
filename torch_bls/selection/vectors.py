"""Candidates for wide vectors, such as embeddings, word counts and flattened images."""

from dataclasses import replace

import torch
from torch import nn

from torch_bls.selection.candidates import FEATURE_NODES, WIDEST_TABLE, Candidates
from torch_bls.selection.recipe import Recipe

MOST_COLUMNS = 4096  # that become feature nodes as they are

_MOST_WEIGHTS = 2**25


class VectorCandidates(Candidates):
    def other_features(self, recipe: Recipe) -> list[Recipe]:
        """With as much of the input kept as the limits allow."""
        size = self.x[0].numel()
        if self.options.features != "auto" or self.options.feature_nodes:
            return []
        if size > MOST_COLUMNS:
            nodes = min(MOST_COLUMNS // 2, _MOST_WEIGHTS // size)
            wide = replace(recipe, features="random", feature_nodes=nodes)
            return [wide] if nodes > 2 * FEATURE_NODES else []
        if size > WIDEST_TABLE and self.options.feature_activation == "linear":
            return [replace(recipe, features="columns", feature_nodes=size)]
        return [replace(recipe, features="orthogonal", feature_nodes=max(FEATURE_NODES, size))]

    def _default_features(self) -> str | nn.Module:
        return "sparse"

    def _default_scaling(self, features: str | nn.Module) -> str:
        return "shared" if self._has_one_unit() else "column"

    def _has_one_unit(self) -> bool:
        """Whether the columns' ranges are alike, as those of a flattened image are."""
        ranges = torch.sub(self.x.amax(dim=0), self.x.amin(dim=0)).flatten()
        ranges = ranges[ranges > 0]
        return len(ranges) > 0 and bool(ranges.max() <= 4 * ranges.median())
