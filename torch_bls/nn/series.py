"""Convolutional feature nodes for series."""

from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from torch_bls.nn.feature_map import Convolution
from torch_bls.nn.seeds import generator

_LENGTH = 9
_MOST_DILATIONS = 8
_MOST_CHANNELS = 3  # that one filter reads
_WINDOWS = 3
_STATISTICS = 3 + _WINDOWS
_MOST_RESPONSES = 2**19
_CALIBRATION_VALUES = 2**22


class SeriesFeatureLayer(Convolution):
    """Random dilated filters, each cut at a quantile of its response to one series of the data.

    Like Dempster and others' MiniRocket, it pools the share of steps above the cut. It also pools
    the peak and the mean excess, and the share again in three overlapping windows of time.
    """

    weight: Tensor  # (dilations, filters, channels, length)
    bias: Tensor

    def __init__(self, channels: int, steps: int, filters: int = 800, *, seed: int) -> None:
        super().__init__()
        self.channels, self.steps, self._seed = channels, steps, seed
        widest = max(1, (steps - 1) // (_LENGTH - 1))
        self.dilations = sorted({int(d) for d in np.geomspace(1, widest + 0.5, _MOST_DILATIONS)})
        each = max(1, -(-filters // len(self.dilations)))
        self.filters = each * len(self.dilations)
        self.nodes = self.filters * _STATISTICS
        rng = generator(seed)
        weight = rng.normal(size=(self.filters, channels, _LENGTH))
        weight -= weight.mean(axis=2, keepdims=True) * (rng.random((self.filters, 1, 1)) < 0.875)
        ranks = rng.random((self.filters, channels)).argsort(axis=1)
        weight *= (ranks < rng.integers(1, _MOST_CHANNELS + 1, (self.filters, 1)))[:, :, None]
        weight = weight.reshape(len(self.dilations), each, channels, _LENGTH)
        self.register_buffer("weight", torch.tensor(weight, dtype=torch.float32))
        self.register_buffer("bias", torch.zeros(weight.shape[:2], dtype=torch.float32))
        self.register_buffer("calibrated", torch.tensor(False))

    def with_filters(self, filters: int) -> "SeriesFeatureLayer":
        return SeriesFeatureLayer(self.channels, self.steps, filters, seed=self._seed)

    @torch.no_grad()
    def calibrate(self, x: Tensor) -> Self:
        rng, count = generator(self._seed + 1), self.bias.shape[1]
        series = self._series(x[: max(1, _CALIBRATION_VALUES // (count * self.steps))])
        for number in range(len(self.dilations)):
            responses = self._patches(series, number) @ self.weight[number].flatten(1).T
            own = responses[rng.integers(len(series), size=count), :, np.arange(count)]
            ordered, places = own.sort(dim=1).values, rng.integers(self.steps, size=count)
            # Not on a value itself, where rounding would decide which side it is on.
            margin = 1e-3 * (ordered[:, -1] - ordered[:, 0]) + 1e-6
            self.bias[number] = -ordered[np.arange(count), places] - margin
        self.calibrated.fill_(True)
        return self

    def forward(self, x: Tensor) -> Tensor:
        series = self._series(x)
        each = torch.arange(self.steps, device=x.device) * (_WINDOWS + 1) // self.steps
        starts = torch.arange(_WINDOWS, device=x.device)[:, None]
        windows = ((each == starts) | (each == starts + 1)).to(series.dtype)
        windows = torch.cat([torch.ones_like(windows[:1]), windows])
        windows = windows / windows.sum(dim=1, keepdim=True).clamp(min=1)
        if torch.compiler.is_compiling():  # a loop would fix the number of rows
            return self._pooled(series, windows)
        rows = max(1, _MOST_RESPONSES // (self.bias.shape[1] * self.steps))
        return torch.cat([self._pooled(block, windows) for block in series.split(rows)])

    def _pooled(self, series: Tensor, windows: Tensor) -> Tensor:
        pooled = []
        for number, (weight, bias) in enumerate(zip(self.weight, self.bias, strict=True)):
            responses = nn.functional.linear(self._patches(series, number), weight.flatten(1), bias)
            excess = responses.relu()
            sizes = torch.stack([excess.amax(dim=1), excess.mean(dim=1)], dim=1)
            pooled += [windows @ excess.sign(), (sizes + 1e-6).sqrt()]
        return torch.cat(pooled, dim=1).flatten(1)

    def _patches(self, series: Tensor, number: int) -> Tensor:
        """(rows, steps, channels · length)."""
        reach = self.dilations[number] * (_LENGTH // 2)
        padded = nn.functional.pad(series, (reach, reach))
        spans = padded.unfold(2, 2 * reach + 1, 1)[..., :: self.dilations[number]]
        return spans.transpose(1, 2).flatten(2)

    def _series(self, x: Tensor) -> Tensor:
        return x.reshape(x.shape[0], self.channels, self.steps).to(self.weight.dtype)

    def extra_repr(self) -> str:
        return f"{self.channels}, {self.steps}, {self.filters}, dilations={self.dilations}"
