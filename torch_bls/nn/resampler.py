"""Series of (rows, channels, steps) in which NaN is padding at either end, and a gap between."""

import torch
from torch import Tensor, nn

from torch_bls.arrays import is_recording, is_transformed
from torch_bls.errors import warn
from torch_bls.nn.row_blocks import in_blocks

# A gap gets a weighted mean of the values near it. `benchmarks.series` judges these.
_REACH = 32  # steps to either side
_FALLOFF = 3  # a value's weight falls with this power of its distance
_MEAN_WEIGHT = 1e-6  # of the series' mean, which so decides only where no value is within reach

_LEAST_WEIGHT = 1e-12  # that is divided by, for a channel with no value at all


def channels_first(x: Tensor, time_axis: int) -> Tensor:
    """`time_axis` is that of one sample."""
    if x.ndim == 2:
        return x[:, None]
    if time_axis == 0:
        return x.mT
    return x


def may_have_gaps(x: Tensor) -> bool:
    """A graph that is being recorded has to allow for them, and so has torch.func."""
    return is_recording() or is_transformed() or x.is_meta or bool(x.sum().isnan())


def filled(series: Tensor) -> tuple[Tensor, Tensor]:
    """The series with zeros for padding and gaps bridged; and (rows, steps), 1 inside each."""
    if not may_have_gaps(series):
        return series, torch.ones_like(series[:, 0])
    is_known = ~series.isnan()
    values = series.where(is_known, 0.0)
    known = is_known.to(series.dtype)

    distances = torch.arange(-_REACH, _REACH + 1, device=series.device).abs().clamp(min=1)
    kernel = distances.to(torch.float32) ** -_FALLOFF
    inside = _inside(known)
    lengths = inside.sum(dim=1).clamp(min=1)[:, None, None]
    weights = _nearby_sums(known, kernel, lengths).clamp(min=_LEAST_WEIGHT)
    estimates = _nearby_sums(values, kernel, lengths) / weights
    return values.where(is_known, estimates) * inside[:, None], inside


def _inside(known: Tensor) -> Tensor:
    """(rows, steps): 1 from the first step at which any channel is known to the last, else 0."""
    present = known.amax(dim=1)
    so_far = present.cumsum(dim=1)
    has_begun = so_far > 0
    has_not_ended = so_far - present < so_far[:, -1:]
    return (has_begun & has_not_ended).to(known.dtype)


def _nearby_sums(series: Tensor, kernel: Tensor, lengths: Tensor) -> Tensor:
    """At each step, the values around it under the kernel's weights, and a little of their mean."""
    single_channels = series.flatten(0, 1)[:, None].float()
    sums = nn.functional.conv1d(single_channels, kernel[None, None], padding=_REACH)
    sums = sums.reshape(series.shape).to(series.dtype)
    return sums + _MEAN_WEIGHT * series.sum(dim=2, keepdim=True) / lengths


class Resampler(nn.Module):
    """Stretches each series to one length, for nodes that read every step by its place."""

    def __init__(self, time_axis: int, steps: int) -> None:
        super().__init__()
        self.time_axis = time_axis
        self.steps = steps

    def forward(self, x: Tensor) -> Tensor:
        series = channels_first(x, self.time_axis)
        if not may_have_gaps(series) and series.shape[2] == self.steps:
            return x
        values, inside = filled(series)

        # The new steps lie evenly between each series' first step and its last.
        first = (inside.cumsum(dim=1) == 0).sum(dim=1, keepdim=True)
        span = (inside.sum(dim=1, keepdim=True) - 1).clamp(min=0)
        new_steps = torch.arange(self.steps, device=x.device).to(x.dtype)
        places = first + new_steps * span / max(1, self.steps - 1)

        before = _at_steps(values, places.floor())
        after = _at_steps(values, places.ceil())
        fractions = places - places.floor()
        stretched = before + (after - before) * fractions[:, None]

        if x.ndim == 2:
            return stretched[:, 0]
        return channels_first(stretched, self.time_axis)  # which swaps the axes back

    def of_many(self, x: Tensor) -> Tensor:
        """`forward` in bounded memory. The rows are copied only if it changes them."""
        if x.shape[1 + self.time_axis] == self.steps and not may_have_gaps(x):
            return x
        return in_blocks(self, x)

    def warn_of_stretching(self, x: Tensor) -> None:
        if x.shape[1 + self.time_axis] != self.steps:
            warn(
                f"This model reads series step by step, so others than of {self.steps} steps are "
                "stretched to that length. To take them as they are, fit with features='conv'."
            )


def resampler_for(time_axis: int | None, shape: tuple[int, ...]) -> Resampler | None:
    """To the length of a sample of this shape; None if it is no series."""
    if time_axis is None:
        return None
    return Resampler(time_axis, shape[time_axis])


def _at_steps(series: Tensor, steps: Tensor) -> Tensor:
    """Every channel's values at each row's own steps."""
    indices = steps.long()[:, None].expand(-1, series.shape[1], -1)
    return series.gather(2, indices)
