"""The series layer of file format 2, which such models still predict with."""

import numpy as np
import torch
from torch import Tensor, nn

from torch_bls.arrays import is_recording
from torch_bls.nn.feature_map import Convolution

_LENGTH = 9
_MOST_DILATIONS = 8
_WINDOWS = 3
_MOST_RESPONSES = 2**19


class SeriesFeatureLayer(Convolution):
    """Dilated filters for series of one length. Each gives the share of steps above zero, overall
    and in three overlapping windows of time, and the peak and the mean of the excess."""

    weight: Tensor  # (dilations, filters, channels, length)
    bias: Tensor

    def __init__(self, channels: int, steps: int, filters: int) -> None:
        super().__init__()
        self.channels, self.steps = channels, steps
        widest = max(1, (steps - 1) // (_LENGTH - 1))
        self.dilations = sorted({int(d) for d in np.geomspace(1, widest + 0.5, _MOST_DILATIONS)})
        shape = (len(self.dilations), max(1, -(-filters // len(self.dilations))))
        self.filters = shape[0] * shape[1]
        self.nodes = self.filters * (3 + _WINDOWS)
        self.register_buffer("weight", torch.zeros(*shape, channels, _LENGTH, device="cpu"))
        self.register_buffer("bias", torch.zeros(shape, device="cpu"))
        self.register_buffer("calibrated", torch.tensor(True))

    def forward(self, x: Tensor) -> Tensor:
        series = self._series(x)
        each = torch.arange(self.steps, device=x.device) * (_WINDOWS + 1) // self.steps
        starts = torch.arange(_WINDOWS, device=x.device)[:, None]
        windows = ((each == starts) | (each == starts + 1)).to(series.dtype)
        windows = torch.cat([torch.ones_like(windows[:1]), windows])
        windows = windows / windows.sum(dim=1, keepdim=True).clamp(min=1)
        if is_recording():  # a loop would fix the number of rows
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
