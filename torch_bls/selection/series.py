"""Candidates for series of (steps,), or with their channels first or last."""

from torch import Tensor

from torch_bls.nn.dilated import SeriesConvLayer
from torch_bls.nn.scaling import varies
from torch_bls.nn.seeds import FOR_FEATURES, derived_seed
from torch_bls.selection.candidates import ConvolutionCandidates

# The filters are sized for this quantile of the series' lengths. `benchmarks.series` judges it.
_USUAL_LENGTH_QUANTILE = 0.75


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


def looks_like_series(x: Tensor) -> bool:
    """Whether the values in flat rows are far closer to their neighbours than to the others."""
    if not varies(x).all():
        return False
    centred = x - x.mean(dim=0)
    # Between independent values, the mean squared step would be twice the variance.
    mean_squared_step = centred.diff(dim=1).square().mean()
    return bool(mean_squared_step < centred.var(dim=1).mean())
