"""Bringing inputs and features to a common scale."""

import torch
from torch import Tensor, nn

from torch_bls.nn.gaps import may_have_gaps

NORMALISATIONS = ("sample", "column", "channel", "shared", "none")

_MOST_VALUES = 2**20  # of a channel, from which its scale is taken
_SKEWED, _HEAVY_TAILED = 1.0, 6.0  # third and fourth standardised moments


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
        width = max(16, 2**17 // len(x))
        parts = [_mean_and_scale(block.cpu().double()) for block in x.split(width, dim=1)]
        mean, scale, floor = (torch.cat(statistic) for statistic in zip(*parts, strict=True))
        if shared:
            scale = scale.square().mean().sqrt().expand_as(scale)
        elif channels:
            means = mean.view(channels, -1)
            centres = means.mean(dim=1, keepdim=True).expand_as(means)
            variances = (scale.view_as(means).square() + (means - centres).square()).mean(dim=1)
            mean, scale = centres.flatten(), variances.sqrt().repeat_interleave(means.shape[1])
        else:
            scale = scale.maximum(floor)
        # A constant column has no scale to go by, so it is left out.
        gain = torch.where(scale > 0, 1 / scale, 0.0).clamp(max=torch.finfo(x.dtype).max)
        self.mean, self.gain = mean.to(x), gain.to(x)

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
        mean, scale, _ = _mean_and_scale(X)
        z = (X - mean) / scale.where(scale > 0, 1.0)
        skew, kurtosis = (z**3).mean(dim=0), (z**4).mean(dim=0)
        ordered = X.sort(dim=0).values
        low, middle, high = (ordered[round(q * (len(X) - 1))] for q in (0.02, 0.5, 0.98))
        # The warp starts from the short side, or if both are long, from the middle.
        is_lopsided = (high - middle > 2 * (middle - low), middle - low > 2 * (high - middle))
        centre = low.where(is_lopsided[0], high.where(is_lopsided[1], middle))
        distance = (X - centre).abs()
        unit = distance.where(distance > 0, torch.nan).nanmedian(dim=0).values
        unit = unit.where(centre == middle, unit / 2)
        is_long = ((skew.abs() > _SKEWED) | (kurtosis > _HEAVY_TAILED)) & ~two_valued(X)
        gain = torch.where(is_long, 1 / unit, 0.0).clamp(max=torch.finfo(x.dtype).max)
        return cls(centre.to(x), gain.to(x)) if is_long.any() else None

    def forward(self, x: Tensor) -> Tensor:
        return torch.where(self.gain > 0, torch.asinh((x - self.centre) * self.gain), x)


class Fence(nn.Module):
    """Values far outside their column's usual range grow only as a logarithm.

    One mistyped cell would otherwise give a prediction that is off by as much.
    """

    low: Tensor
    high: Tensor

    def __init__(self, low: Tensor, high: Tensor) -> None:
        super().__init__()
        self.register_buffer("low", low)
        self.register_buffer("high", high)

    @classmethod
    def around(cls, x: Tensor) -> "Fence":
        ordered, tail = x.sort(dim=0).values, len(x) // 200
        is_rare = ordered[tail] == ordered[-1 - tail]
        low, high = (
            ordered[0].where(is_rare, ordered[tail]),
            ordered[-1].where(is_rare, ordered[-1 - tail]),
        )
        margin = (high - low) * 2 / len(x)  # about as far as the next row would reach
        return cls(low - margin, high + margin)

    def forward(self, x: Tensor) -> Tensor:
        inside, unit = x.clamp(self.low, self.high), (self.high - self.low) / 64
        beyond = unit * torch.asinh((x - inside) / unit.where(unit > 0, 1.0))
        return torch.where(unit > 0, inside + beyond, x)


class Normaliser(nn.Module):
    """Normalises inputs of any shape. It keeps the shape, and the precision of float64 inputs."""

    def __init__(
        self, mode: str, size: int, warp: Warp | None = None, fence: Fence | None = None
    ) -> None:
        super().__init__()
        self.mode, self.fence, self.warp = mode, fence, warp
        self.columns = Standardiser(size) if mode in ("column", "channel", "shared") else None

    def calibrate(self, x: Tensor) -> None:
        if self.columns is not None:
            channels = (x.shape[1] if x.ndim > 2 else 1) if self.mode == "channel" else 0
            self.columns.calibrate(self._warped(x), shared=self.mode == "shared", channels=channels)

    def inverse(self, scores: Tensor) -> Tensor:
        """The flat inputs that give these values, but for the fence. It needs fixed `columns`."""
        assert self.columns is not None
        mean, gain = self.columns.mean.to(scores), self.columns.gain.to(scores)
        x = mean + torch.where(gain > 0, scores / gain, 0.0)
        if self.warp is None:
            return x
        centre, gain = self.warp.centre.to(scores), self.warp.gain.to(scores)
        return torch.where(gain > 0, centre + x.clamp(-20, 20).sinh() / gain, x)

    def _warped(self, x: Tensor) -> Tensor:
        flat = x.flatten(1) if self.fence is None else self.fence(x.flatten(1))
        return flat if self.warp is None else self.warp(flat)

    def forward(self, x: Tensor) -> Tensor:
        if self.columns is not None:
            return self.columns(self._warped(x)).reshape(x.shape)
        if self.mode == "none":
            return x
        # Shifting by a value of its own makes a blank image exactly zero, and not rounding noise.
        flat = x.flatten(1)
        flat = flat - flat[:, :1]
        largest = flat.abs().amax(dim=1, keepdim=True)
        flat = flat / torch.where(largest > 0, largest, 1.0)
        return nn.functional.layer_norm(flat, flat.shape[1:], eps=1e-12).reshape(x.shape)


class ChannelNormaliser(Normaliser):
    """For a convolution: one scale wherever a filter lies, for inputs of any size. NaN stays."""

    def __init__(self, mode: str, channel_axis: int | None) -> None:
        super().__init__("none", 0)
        self.mode, self.channel_axis = mode, channel_axis if mode == "channel" else None
        self.channels = Standardiser(0) if mode in ("channel", "shared") else None

    def calibrate(self, x: Tensor) -> None:
        if self.channels is None:
            return
        statistics = []
        for channel in [x] if self.channel_axis is None else x.unbind(1 + self.channel_axis):
            rows = channel[:: max(1, channel.numel() // _MOST_VALUES)].double()
            known = rows[~rows.isnan()]
            mean, scale, _ = _mean_and_scale(known if len(known) else known.new_zeros(1))
            statistics.append((float(mean), 1 / float(scale) if scale > 0 else 0.0))
        means, gains = (x.new_tensor(s, dtype=torch.float64) for s in zip(*statistics, strict=True))
        self.channels.mean = means.to(x)
        self.channels.gain = gains.clamp(max=torch.finfo(x.dtype).max).to(x)

    def forward(self, x: Tensor) -> Tensor:
        if self.channels is not None:
            shape = [-1 if axis == self.channel_axis else 1 for axis in range(x.ndim - 1)]
            return (x - self.channels.mean.view(shape)) * self.channels.gain.view(shape)
        if self.mode == "none" or x.ndim > 3 or not may_have_gaps(x):
            return super().forward(x)
        flat = x.flatten(1)
        is_known = ~flat.isnan()
        # With its mean in the gaps, a series keeps that mean, and loses their share of variance.
        share = is_known.to(x.dtype).mean(dim=1, keepdim=True)
        mean = flat.where(is_known, 0.0).mean(dim=1, keepdim=True) / share
        scores = super().forward(flat.where(is_known, mean)) * share.sqrt()
        return scores.where(is_known, flat).reshape(x.shape)


def two_valued(x: Tensor) -> Tensor:
    """Which columns are indicators, or constant."""
    return ((x == x.amin(dim=0)) | (x == x.amax(dim=0))).all(dim=0)


def varies(x: Tensor) -> Tensor:
    return x.amax(dim=0) > x.amin(dim=0)


def indicators(x: Tensor) -> Tensor:
    return two_valued(x) & varies(x)


def _mean_and_scale(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Last comes a floor for the scale, so that a column that is rarely set is not blown up."""
    mean, extent = x.mean(dim=0), x.amax(dim=0) - x.amin(dim=0)
    relative = (x - mean).div_(torch.where(extent > 0, extent, 1.0)).square_().mean(dim=0).sqrt()
    return mean, extent * relative, extent / 8
