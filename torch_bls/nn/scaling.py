"""Bringing inputs and features to a common scale."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_bls.nn.resampler import may_have_gaps

NORMALISATIONS = ("sample", "column", "channel", "shared", "none")

# These bound the memory and the time of a calibration.
_BLOCK_VALUES = 2**17  # that are turned into float64 at a time
_FEWEST_BLOCK_COLUMNS = 16
_MOST_CHANNEL_VALUES = 2**20  # from which a channel's scale is taken

# `benchmarks.tables` judges the numbers for columns, for the warp and for the fence.
# A column's scale is at least its range over this, so that a rare indicator is not blown up.
_MOST_SCALES_IN_RANGE = 8

# A column is warped if its third or its fourth standardised moment is larger than these.
_MOST_SKEW = 1.0
_MOST_KURTOSIS = 6.0
_LOW_QUANTILE = 0.02  # a column's two sides are measured from its median to these
_HIGH_QUANTILE = 0.98
_LOPSIDED = 2  # one side is the long one if it is more than this many times the other

_ROWS_PER_TAIL_ROW = 200  # one row in so many lies beyond each side of the fence
_FENCE_UNITS = 64  # beyond the fence, values grow as the asinh of units this many to its width

_CONSTANT_ROUNDING = 1e-5
_MOST_UNWARPED = 20  # the largest value whose sinh is taken, which so stays finite
_LEAST_SAMPLE_VARIANCE = 1e-12  # added to a sample's own, so that a blank one stays zero


class Standardiser(nn.Module):
    """Centres each column and scales it: on its own, or with `shared` all by one factor."""

    mean: Tensor
    gain: Tensor

    def __init__(self, columns: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(columns, dtype=torch.float32))
        self.register_buffer("gain", torch.ones(columns, dtype=torch.float32))

    def calibrate(self, x: Tensor, *, shared: bool = False, channels: int = 0) -> None:
        """The statistics take x's dtype: float32 cannot centre a column like 1e9 ± 1.

        With `channels`, each of that many runs of columns has one mean and one scale.
        """
        mean, scale, extent = _column_statistics(x)
        if shared:
            scale = scale.square().mean().sqrt().expand_as(scale)
        elif channels:
            mean, scale = _pooled_by_channel(mean, scale, channels)
        else:
            scale = scale.maximum(extent / _MOST_SCALES_IN_RANGE)
        # A constant column has no scale to go by, so it is left out.
        gain = torch.where(scale > 0, 1 / scale, 0.0)
        self.mean = mean.to(x)
        self.gain = _finite_in_dtype_of(x, gain)

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.mean) * self.gain


class Warp(nn.Module):
    """asinh, which is a logarithm far from the centre, of the columns whose gain is not zero."""

    centre: Tensor
    gain: Tensor

    def __init__(self, centre: Tensor, gain: Tensor) -> None:
        super().__init__()
        self.register_buffer("centre", centre)
        self.register_buffer("gain", gain)

    @classmethod
    def of_skewed(cls, x: Tensor) -> "Warp | None":
        """For the columns with a long tail, if there are any."""
        X = x.double()
        has_long_tail = _has_long_tail(X)
        if not has_long_tail.any():
            return None

        ordered = X.sort(dim=0).values
        low = _quantile(ordered, _LOW_QUANTILE)
        median = _quantile(ordered, 0.5)
        high = _quantile(ordered, _HIGH_QUANTILE)

        # The warp starts from the short side, or if both are long, from the median.
        is_long_above = high - median > _LOPSIDED * (median - low)
        is_long_below = median - low > _LOPSIDED * (high - median)
        centre = torch.where(is_long_below, high, median)
        centre = torch.where(is_long_above, low, centre)

        # Its unit is the usual distance from there, and half of that if it starts from a side.
        distances = (X - centre).abs()
        unit = distances.where(distances > 0, torch.nan).nanmedian(dim=0).values
        unit = torch.where(centre == median, unit, unit / 2)
        gain = torch.where(has_long_tail, 1 / unit, 0.0)
        return cls(centre.to(x), _finite_in_dtype_of(x, gain))

    def forward(self, x: Tensor) -> Tensor:
        warped = torch.asinh((x - self.centre) * self.gain)
        return torch.where(self.gain > 0, warped, x)

    def inverse(self, warped: Tensor) -> Tensor:
        centre = self.centre.to(warped)
        gain = self.gain.to(warped)
        x = centre + warped.clamp(-_MOST_UNWARPED, _MOST_UNWARPED).sinh() / gain
        return torch.where(gain > 0, x, warped)


class Fence(nn.Module):
    """Values far outside their column's usual range grow only as a logarithm.

    One mistyped cell would otherwise give a prediction that is off by as much. A later date is no
    such outlier: the columns in `trends` pass as they are, and only `held` keeps them in range.
    """

    low: Tensor
    high: Tensor

    def __init__(self, low: Tensor, high: Tensor, trends: Sequence[int] = ()) -> None:
        super().__init__()
        self.trends = tuple(trends)
        self.register_buffer("low", low)
        self.register_buffer("high", high)

    @classmethod
    def around(cls, x: Tensor, trends: Sequence[int] = ()) -> "Fence":
        ordered = x.sort(dim=0).values
        tail_rows = len(x) // _ROWS_PER_TAIL_ROW
        low = ordered[tail_rows]
        high = ordered[-1 - tail_rows]

        # A column that varies only in its tails, as a rare indicator does, keeps its whole range.
        keeps_range = low == high
        keeps_range[list(trends)] = True
        low = torch.where(keeps_range, ordered[0], low)
        high = torch.where(keeps_range, ordered[-1], high)

        margin = (high - low) * 2 / len(x)  # about as far as the next row would reach
        return cls(low - margin, high + margin, trends)

    def forward(self, x: Tensor) -> Tensor:
        inside = x.clamp(self.low, self.high)
        unit = (self.high - self.low) / _FENCE_UNITS
        has_width = unit > 0
        beyond = unit * torch.asinh((x - inside) / unit.where(has_width, 1.0))
        return torch.where(has_width & ~self._is_trend(), inside + beyond, x)

    def excess(self, x: Tensor) -> Tensor:
        width = self.high - self.low
        beyond = (x - x.clamp(self.low, self.high)).abs() / width.where(width > 0, 1.0)
        return torch.where((width > 0) & ~self._is_trend(), beyond, 0.0)

    def held(self, x: Tensor) -> Tensor:
        """With each trend stopped at the ends of its range."""
        return torch.where(self._is_trend(), x.clamp(self.low, self.high), x)

    def _is_trend(self) -> Tensor:
        flags = [column in self.trends for column in range(len(self.low))]
        return self.low.new_tensor(flags, dtype=torch.bool)


class Normaliser(nn.Module):
    """Normalises inputs of any shape. It keeps the shape, and the precision of float64 inputs."""

    def __init__(
        self, mode: str, size: int, warp: Warp | None = None, fence: Fence | None = None
    ) -> None:
        super().__init__()
        self.mode = mode
        self.fence = fence
        self.warp = warp
        self.columns = Standardiser(size) if mode in ("column", "channel", "shared") else None

    def calibrate(self, x: Tensor) -> None:
        if self.columns is None:
            return
        flat = self._fenced_and_warped(x)
        if self.mode == "channel":
            channels = x.shape[1] if x.ndim > 2 else 1
            self.columns.calibrate(flat, channels=channels)
        else:
            self.columns.calibrate(flat, shared=self.mode == "shared")

    def inverse(self, scores: Tensor) -> Tensor:
        """The flat inputs that give these values, but for the fence. It needs fixed `columns`."""
        assert self.columns is not None
        mean = self.columns.mean.to(scores)
        gain = self.columns.gain.to(scores)
        x = mean + torch.where(gain > 0, scores / gain, 0.0)
        if self.warp is None:
            return x
        return self.warp.inverse(x)

    def forward(self, x: Tensor) -> Tensor:
        if self.columns is not None:
            return self.columns(self._fenced_and_warped(x)).reshape(x.shape)
        if self.mode == "none":
            return x
        return _by_sample(x)

    def excess(self, x: Tensor) -> Tensor:
        """For each row, how much it has that `forward` hides: values beyond the fence, in widths
        of it, and changes in columns that were constant. It needs fixed `columns`."""
        assert self.columns is not None
        flat = x.flatten(1).to(torch.promote_types(x.dtype, self.columns.mean.dtype))
        mean = self.columns.mean
        has_changed = (flat - mean).abs() > _CONSTANT_ROUNDING * mean.abs()
        excess = (has_changed & (self.columns.gain == 0)).to(flat.dtype)
        if self.fence is not None:
            excess = excess + self.fence.excess(flat)
        return excess.sum(dim=1).log1p()

    def _fenced_and_warped(self, x: Tensor) -> Tensor:
        flat = x.flatten(1)
        if self.fence is not None:
            flat = self.fence(flat)
        if self.warp is not None:
            flat = self.warp(flat)
        return flat


class ChannelNormaliser(Normaliser):
    """For a convolution: one scale wherever a filter lies, for inputs of any size. NaN stays."""

    def __init__(self, mode: str, channel_axis: int | None) -> None:
        super().__init__("none", 0)
        self.mode = mode
        self.channel_axis = channel_axis if mode == "channel" else None
        self.channels = Standardiser(0) if mode in ("channel", "shared") else None

    def calibrate(self, x: Tensor) -> None:
        if self.channels is None:
            return
        channels = (x,) if self.channel_axis is None else x.unbind(1 + self.channel_axis)
        means = []
        gains = []
        for channel in channels:
            mean, gain = _mean_and_gain_of_channel(channel)
            means.append(mean)
            gains.append(gain)
        self.channels.mean = x.new_tensor(means, dtype=torch.float64).to(x)
        self.channels.gain = _finite_in_dtype_of(x, x.new_tensor(gains, dtype=torch.float64))

    def forward(self, x: Tensor) -> Tensor:
        if self.channels is not None:
            shape = [1] * (x.ndim - 1)
            if self.channel_axis is not None:
                shape[self.channel_axis] = -1
            return (x - self.channels.mean.view(shape)) * self.channels.gain.view(shape)
        if self.mode == "none":
            return x
        may_be_series = x.ndim <= 3
        if may_be_series and may_have_gaps(x):
            return _by_sample_with_gaps(x)
        return _by_sample(x)


def two_valued(x: Tensor) -> Tensor:
    """Which columns are indicators, or constant."""
    is_extreme = (x == x.amin(dim=0)) | (x == x.amax(dim=0))
    return is_extreme.all(dim=0)


def varies(x: Tensor) -> Tensor:
    return x.amax(dim=0) > x.amin(dim=0)


def indicators(x: Tensor) -> Tensor:
    return two_valued(x) & varies(x)


def _by_sample(x: Tensor) -> Tensor:
    """Each sample with a mean of zero and a variance of one."""
    flat = x.flatten(1)
    # Shifting by a value of its own makes a blank image exactly zero, and not rounding noise.
    flat = flat - flat[:, :1]
    largest = flat.abs().amax(dim=1, keepdim=True)
    flat = flat / torch.where(largest > 0, largest, 1.0)
    scores = nn.functional.layer_norm(flat, flat.shape[1:], eps=_LEAST_SAMPLE_VARIANCE)
    return scores.reshape(x.shape)


def _by_sample_with_gaps(x: Tensor) -> Tensor:
    flat = x.flatten(1)
    is_known = ~flat.isnan()
    known_share = is_known.to(x.dtype).mean(dim=1, keepdim=True)
    mean = flat.where(is_known, 0.0).mean(dim=1, keepdim=True) / known_share
    # With its mean in the gaps a series keeps that mean, but only the known share of its variance.
    scores = _by_sample(flat.where(is_known, mean)) * known_share.sqrt()
    return scores.where(is_known, flat).reshape(x.shape)


def _statistics(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each column's mean, standard deviation and range."""
    mean = x.mean(dim=0)
    extent = x.amax(dim=0) - x.amin(dim=0)
    # In units of the range, squares can neither overflow nor vanish.
    deviations = x - mean
    deviations /= torch.where(extent > 0, extent, 1.0)
    relative_scale = deviations.square_().mean(dim=0).sqrt()
    return mean, extent * relative_scale, extent


def _column_statistics(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`_statistics` in float64 on the CPU, a block of columns at a time."""
    width = max(_FEWEST_BLOCK_COLUMNS, _BLOCK_VALUES // len(x))
    blocks = [_statistics(block.cpu().double()) for block in x.split(width, dim=1)]
    means, scales, extents = zip(*blocks, strict=True)
    return torch.cat(means), torch.cat(scales), torch.cat(extents)


def _pooled_by_channel(mean: Tensor, scale: Tensor, channels: int) -> tuple[Tensor, Tensor]:
    """For each column, the mean and the standard deviation of its whole channel."""
    column_means = mean.view(channels, -1)
    channel_means = column_means.mean(dim=1, keepdim=True).expand_as(column_means)
    within_columns = scale.view_as(column_means).square()
    between_columns = (column_means - channel_means).square()
    channel_scales = (within_columns + between_columns).mean(dim=1).sqrt()
    return channel_means.flatten(), channel_scales.repeat_interleave(column_means.shape[1])


def _mean_and_gain_of_channel(channel: Tensor) -> tuple[float, float]:
    row_step = max(1, channel.numel() // _MOST_CHANNEL_VALUES)
    values = channel[::row_step].double()
    known = values[~values.isnan()]
    if not len(known):
        return 0.0, 0.0
    mean, scale, _ = _statistics(known)
    gain = 1 / float(scale) if scale > 0 else 0.0
    return float(mean), gain


def _has_long_tail(X: Tensor) -> Tensor:
    """Which columns have one. A rare indicator has, but no warp can change its shape."""
    mean, scale, _ = _statistics(X)
    z = (X - mean) / scale.where(scale > 0, 1.0)
    is_skewed = (z**3).mean(dim=0).abs() > _MOST_SKEW
    is_heavy_tailed = (z**4).mean(dim=0) > _MOST_KURTOSIS
    return (is_skewed | is_heavy_tailed) & ~two_valued(X)


def _quantile(ordered: Tensor, share: float) -> Tensor:
    """Of each column of sorted rows."""
    return ordered[round(share * (len(ordered) - 1))]


def _finite_in_dtype_of(x: Tensor, gain: Tensor) -> Tensor:
    """The gain with x's dtype and device. That of a tiny scale might otherwise overflow."""
    return gain.clamp(max=torch.finfo(x.dtype).max).to(x)
