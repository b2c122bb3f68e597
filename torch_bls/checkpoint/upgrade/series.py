"""The series layer of file format 2, which such models still predict with."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from torch_bls.arrays import is_recording
from torch_bls.nn.feature_map import Convolution

# Saved models fix these.
_TAPS = 9  # steps that a filter reads
_MOST_DILATIONS = 8
_WINDOWS = 3
_STATISTICS = _WINDOWS + 3  # a share in each window and overall, a peak and a mean
_ROOT_OFFSET = 1e-6  # keeps a square root's gradient finite at zero

_MOST_RESPONSES = 2**19  # at a time, so that they stay in the cache


class SeriesFeatureLayer(Convolution):
    """Dilated filters for series of one length.

    Each gives the share of steps above zero, overall and in three overlapping windows of time, and
    the peak and the mean of the excess.
    """

    kind = "series"
    weight: Tensor  # (dilations, filters of a dilation, channels, taps)
    bias: Tensor

    def __init__(self, channels: int, steps: int, filters: int) -> None:
        super().__init__()
        self.channels = channels
        self.steps = steps

        widest = max(1, (steps - 1) // (_TAPS - 1))
        dilations = np.geomspace(1, widest + 0.5, _MOST_DILATIONS)
        self.dilations = sorted({int(dilation) for dilation in dilations})

        filters_each = max(1, math.ceil(filters / len(self.dilations)))
        self.filters = len(self.dilations) * filters_each
        self.nodes = self.filters * _STATISTICS
        shape = (len(self.dilations), filters_each)
        self.register_buffer("weight", torch.zeros(*shape, channels, _TAPS, device="cpu"))
        self.register_buffer("bias", torch.zeros(shape, device="cpu"))
        self.register_buffer("calibrated", torch.tensor(True))

    def forward(self, x: Tensor) -> Tensor:
        series = self._series(x)
        windows = self._windows(series)
        if is_recording():  # a loop would fix the number of rows
            return self._pooled(series, windows)
        responses_per_row = self.bias.shape[1] * self.steps
        rows = max(1, _MOST_RESPONSES // responses_per_row)
        return torch.cat([self._pooled(block, windows) for block in series.split(rows)])

    def _windows(self, series: Tensor) -> Tensor:
        """(1 + windows, steps): weights that average over all steps, and over each window."""
        # Time is cut into equal cells, and a window is two neighbouring cells.
        steps = torch.arange(self.steps, device=series.device)
        cells = steps * (_WINDOWS + 1) // self.steps
        first_cells = torch.arange(_WINDOWS, device=series.device)[:, None]
        is_in_window = (cells == first_cells) | (cells == first_cells + 1)
        windows = is_in_window.to(series.dtype)
        windows = torch.cat([torch.ones_like(windows[:1]), windows])
        return windows / windows.sum(dim=1, keepdim=True).clamp(min=1)

    def _pooled(self, series: Tensor, windows: Tensor) -> Tensor:
        statistics = []
        for dilation, weight, bias in zip(self.dilations, self.weight, self.bias, strict=True):
            responses = nn.functional.linear(_patches(series, dilation), weight.flatten(1), bias)
            excess = responses.relu()
            shares = windows @ excess.sign()
            sizes = torch.stack([excess.amax(dim=1), excess.mean(dim=1)], dim=1)
            statistics.append(shares)
            statistics.append((sizes + _ROOT_OFFSET).sqrt())
        return torch.cat(statistics, dim=1).flatten(1)

    def _series(self, x: Tensor) -> Tensor:
        return x.reshape(x.shape[0], self.channels, self.steps).to(self.weight.dtype)

    def extra_repr(self) -> str:
        return f"{self.channels}, {self.steps}, {self.filters}, dilations={self.dilations}"


def _patches(series: Tensor, dilation: int) -> Tensor:
    """(rows, steps, channels · taps)."""
    reach = dilation * (_TAPS // 2)
    padded = nn.functional.pad(series, (reach, reach))
    spans = padded.unfold(2, 2 * reach + 1, 1)
    taps = spans[..., ::dilation]
    return taps.transpose(1, 2).flatten(2)
