"""Series of (rows, channels, steps) in which NaN is padding at either end, and a gap between."""

import torch
from torch import Tensor, nn

from torch_bls.arrays import is_recording
from torch_bls.errors import warn

_REACH = 32  # steps, from which a gap is filled


def channels_first(x: Tensor, time_axis: int) -> Tensor:
    """`time_axis` is that of one sample."""
    return x[:, None] if x.ndim == 2 else x.mT if time_axis == 0 else x


def may_have_gaps(x: Tensor) -> bool:
    """A graph that is being recorded has to allow for them."""
    return is_recording() or x.is_meta or bool(x.sum().isnan())


def filled(series: Tensor) -> tuple[Tensor, Tensor]:
    """The series with zeros for padding and gaps bridged; and (rows, steps), 1 inside each."""
    if not may_have_gaps(series):
        return series, torch.ones_like(series[:, 0])
    is_known = ~series.isnan()
    values, known = series.where(is_known, 0.0), is_known.to(series.dtype)
    present = known.amax(dim=1)
    so_far = present.cumsum(dim=1)
    inside = ((so_far > 0) & (so_far - present < so_far[:, -1:])).to(series.dtype)
    # The nearest values count for most. Far from any, a gap takes its series' mean.
    distances = torch.arange(-_REACH, _REACH + 1, device=series.device).abs().clamp(min=1)
    kernel = (distances.to(torch.float32) ** -3)[None, None]
    sums, weights = (
        nn.functional.conv1d(part.flatten(0, 1)[:, None].float(), kernel, padding=_REACH)
        .reshape(series.shape)
        .to(series.dtype)
        + 1e-6 * part.mean(dim=2, keepdim=True)
        for part in (values, known)
    )
    return values.where(is_known, sums / weights.clamp(min=1e-12)) * inside[:, None], inside


class Resampler(nn.Module):
    """Stretches each series to one length, for nodes that read every step by its place."""

    def __init__(self, time_axis: int, steps: int) -> None:
        super().__init__()
        self.time_axis, self.steps = time_axis, steps

    def forward(self, x: Tensor) -> Tensor:
        series = channels_first(x, self.time_axis)
        if not may_have_gaps(series) and series.shape[2] == self.steps:
            return x
        values, inside = filled(series)
        first = (inside.cumsum(dim=1) == 0).sum(dim=1, keepdim=True)
        span = (inside.sum(dim=1, keepdim=True) - 1).clamp(min=0)
        each = torch.arange(self.steps, device=x.device).to(x.dtype)
        places = first + each * span / max(1, self.steps - 1)
        low, high = (
            values.gather(2, ends.long()[:, None].expand(-1, values.shape[1], -1))
            for ends in (places.floor(), places.ceil())
        )
        stretched = low + (high - low) * (places - places.floor())[:, None]
        return stretched[:, 0] if x.ndim == 2 else channels_first(stretched, self.time_axis)

    def warn_of_stretching(self, x: Tensor) -> None:
        if x.shape[1 + self.time_axis] != self.steps:
            warn(
                f"This model reads series step by step, so others than of {self.steps} steps are "
                "stretched to that length. To take them as they are, fit with features='conv'."
            )
