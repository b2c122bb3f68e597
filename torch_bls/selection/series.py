"""Candidates for series of (steps,), or with their channels first or last."""

from torch import Tensor

from torch_bls.nn.dilated import SeriesConvLayer
from torch_bls.nn.scaling import varies
from torch_bls.nn.seeds import derived_seed
from torch_bls.selection.candidates import ConvolutionCandidates


class SeriesCandidates(ConvolutionCandidates):
    def _default_features(self) -> SeriesConvLayer:
        assert self.time_axis is not None
        steps, seed = self.x.shape[1 + self.time_axis], derived_seed(self.seed, 0, 0)
        channels = self.x[0].numel() // steps
        # Padding says nothing of how far apart the things are that a filter should see.
        is_padding = self.x.isnan().movedim(1 + self.time_axis, 1).reshape(len(self.x), steps, -1)
        usual = int((~is_padding.all(dim=2)).sum(dim=1).double().quantile(0.75))
        return SeriesConvLayer(channels, max(1, usual), time_axis=self.time_axis, seed=seed)

    def _default_scaling(self) -> str:
        return "channel"


def looks_like_series(x: Tensor) -> bool:
    """Whether the values in flat rows are far closer to their neighbours than to the others."""
    centred = x - x.mean(dim=0)
    return bool(varies(x).all() and centred.diff(dim=1).square().mean() < centred.var(dim=1).mean())
