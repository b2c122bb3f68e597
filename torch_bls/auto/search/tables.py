"""Candidates for tables: few enough columns that each matters, so none is projected away."""

from torch import nn

from torch_bls.auto.search.candidates import FEATURE_NODES, Candidates


class TableCandidates(Candidates):
    def _default_features(self) -> str | nn.Module:
        return "orthogonal"

    def _default_scaling(self) -> str:
        return "column"

    def _default_nodes(self) -> int:
        return max(FEATURE_NODES, self.sample_size)
