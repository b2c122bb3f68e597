"""Candidates for series of (steps,), or with their channels first or last."""

import math

from torch import Tensor

from torch_bls.auto.search.candidates import ConvolutionCandidates
from torch_bls.auto.search.vectors import has_one_unit
from torch_bls.nn.dilated import SeriesConvLayer
from torch_bls.nn.seeds import FOR_FEATURES, derived_seed

# The filters are sized for this quantile of the series' lengths, so that one very long one does not
# stretch them all.
_USUAL_LENGTH_QUANTILE = 0.75
_UNIT_ROWS = 256  # enough to show each step's usual range
_SPIKE_SHARE = 0.05  # of a step's values at either end, which may be faults


class SeriesCandidates(ConvolutionCandidates):
    def _default_features(self) -> SeriesConvLayer:
        assert self.time_axis is not None
        steps = self.x.shape[1 + self.time_axis]
        return SeriesConvLayer(
            channels=self.sample_size // steps,
            steps=_usual_length(self.x, self.time_axis),
            time_axis=self.time_axis,
            seed=derived_seed(self.seed, 0, FOR_FEATURES),
        )

    def _default_scaling(self) -> str:
        return "channel"


def _usual_length(x: Tensor, time_axis: int) -> int:
    """Without the padding, which says nothing of how far a filter should reach."""
    steps = x.shape[1 + time_axis]
    is_missing = x.isnan().movedim(1 + time_axis, 1).reshape(len(x), steps, -1)
    has_value = ~is_missing.all(dim=2)
    lengths = has_value.sum(dim=1).double()
    return max(1, int(lengths.quantile(_USUAL_LENGTH_QUANTILE)))


def steps_share_a_unit(x: Tensor) -> bool:
    """Whether the columns of flat rows have like ranges, with their extreme values or without."""
    if has_one_unit(x):
        return True
    ordered = x[:_UNIT_ROWS].sort(dim=0).values
    spikes = math.ceil(_SPIKE_SHARE * len(ordered))
    usual = ordered[spikes:-spikes]
    return len(usual) > 1 and has_one_unit(usual)
