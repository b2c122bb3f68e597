"""Convolutional feature nodes for series of any length."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torch_bls.arrays import is_recording
from torch_bls.nn.feature_map import Convolution
from torch_bls.nn.gaps import channels_first, filled
from torch_bls.nn.seeds import generator

TAPS, TEAM, STATISTICS = 9, 8, 6

_BANKS = 16  # each has one dilation and one choice of channels; every third reads differences
_BANK_CHANNELS, _FILTER_CHANNELS = 8, 3
_MOST_RESPONSES = 2**18  # at a time, so that they stay in the cache
_TIE = 1e-4  # responses this close, as on a flat stretch, win together


class SeriesConvLayer(Convolution):
    """Random dilated filters on the series and on its differences, pooled over its real steps.

    Each filter is cut at a quantile of its response to one series of the data, as in Dempster and
    others' MiniRocket. Its nodes are the share of steps above the cut, overall, early and late, and
    how long it stays there. As in their Hydra, it also competes in a team of eight, and gives how
    often and how strongly it wins.
    """

    time_axis: int
    mixing: Tensor  # (banks, channels of a bank, channels)
    weight: Tensor  # (banks, filters, channels of a bank · taps)
    cut: Tensor  # (banks, filters)

    def __init__(
        self, channels: int, steps: int, filters: int = 768, *, time_axis: int, seed: int
    ) -> None:
        super().__init__()
        self.channels, self.steps, self.time_axis, self._seed = channels, steps, time_axis, seed
        banks = min(_BANKS, -(-filters // TEAM))
        each = TEAM * max(1, round(filters / banks / TEAM))
        self.filters, self.nodes = banks * each, banks * each * STATISTICS
        widest = max(1, (steps - 1) // (TAPS - 1))
        self.dilations = np.geomspace(1, widest + 0.5, banks).astype(int).tolist()

        rng, width = generator(seed), min(channels, _BANK_CHANNELS)
        weight = rng.normal(size=(banks, each, width, TAPS))
        weight -= weight.mean(axis=3, keepdims=True) * (rng.random((banks, each, 1, 1)) < 0.875)
        ranks = rng.random((banks, each, width)).argsort(axis=2)
        weight *= (ranks < rng.integers(1, _FILTER_CHANNELS + 1, (banks, each, 1)))[..., None]
        weight /= np.linalg.norm(weight, axis=(2, 3), keepdims=True)
        buffers = {
            "mixing": _mixing(banks, width, channels, rng),
            "weight": weight.reshape(banks, each, -1),
            "cut": np.zeros((banks, each)),
        }
        for name, values in buffers.items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.float32))
        self.register_buffer("calibrated", torch.tensor(False))

    def options(self) -> dict[str, Any]:
        return {"steps": self.steps, "time_axis": self.time_axis}

    def channel_axis(self, shape: tuple[int, ...]) -> int | None:
        return None if len(shape) == 1 else 1 - self.time_axis

    def with_filters(self, filters: int) -> "SeriesConvLayer":
        return SeriesConvLayer(self.channels, filters=filters, seed=self._seed, **self.options())

    @torch.no_grad()
    def calibrate(self, x: Tensor) -> Self:
        rng, each = generator(self._seed + 1), np.arange(self.cut.shape[1])
        series, all_inside = filled(self._series(x))
        series, steps = _with_differences(series, all_inside)
        for bank in range(len(self.cut)):
            rows = rng.integers(len(x), size=len(each))
            patches, inside = self._patches((series[rows], steps[rows]), bank), all_inside[rows]
            own = (self.weight[bank, :, None] @ patches)[:, 0]
            ordered = own.where(inside > 0, torch.inf).sort(dim=1).values
            lengths = inside.sum(dim=1).long().clamp(min=1).cpu().numpy()
            # Not on a value itself, where rounding would decide which side it is on.
            margin = 1e-3 * (ordered[each, lengths - 1] - ordered[:, 0]) + 1e-6
            self.cut[bank] = (ordered[each, rng.integers(lengths)] + margin).nan_to_num(posinf=0)
        self.calibrated.fill_(True)
        return self

    def forward(self, x: Tensor) -> Tensor:
        series, inside = filled(self._series(x))
        if is_recording():  # a loop would fix the rows
            return self._pooled(series, inside)
        rows = max(1, _MOST_RESPONSES // (self.cut.shape[1] * series.shape[2]))
        blocks = zip(series.split(rows), inside.split(rows), strict=True)
        return torch.cat([self._pooled(*block) for block in blocks])

    def _pooled(self, series: Tensor, inside: Tensor) -> Tensor:
        length = inside.sum(dim=1, keepdim=True).clamp(min=1)
        # Counting in whole steps, so that no rounding moves one to another window.
        thirds = 3 * inside.cumsum(dim=1) - 1.5
        windows = torch.stack([inside > 0, thirds < 2 * length, thirds > length], dim=1)
        windows = windows.to(series.dtype) * inside[:, None]
        windows = windows / windows.sum(dim=2, keepdim=True).clamp(min=1)
        whole, both = windows[:, :1], _with_differences(series, inside)
        after_a_step = whole[..., 1:] * inside[:, None, :-1]
        shares, stays, contests = [], [], []
        for bank, (weight, cut) in enumerate(zip(self.weight, self.cut, strict=True)):
            responses = weight.expand(series.shape[0], -1, -1) @ self._patches(both, bank)
            above = _greater(responses, cut[:, None])
            shares.append(windows @ above.mT)
            stays.append(after_a_step @ (above[..., 1:] * above[..., :-1]).mT)
            teams = responses.unflatten(1, (-1, TEAM))
            best = teams.amax(dim=2, keepdim=True)
            wins = _greater(teams, best - _TIE)
            by_step = torch.cat([whole[:, None].expand_as(best), whole[:, None] * best.relu()], 2)
            contests.append(by_step @ wins.mT)
        share, stay = torch.cat(shares, dim=2), torch.cat(stays, dim=2)
        stay = stay / (share[:, :1] + 1 / length[:, None])
        # The offset keeps the root's gradient finite at zero.
        contest = (torch.cat(contests, dim=1).transpose(1, 2).flatten(2) + 1e-6).sqrt()
        return torch.cat([share, stay, contest], dim=1).flatten(1)

    def _patches(self, both: tuple[Tensor, Tensor], bank: int) -> Tensor:
        """(rows, channels of a bank · taps, steps)."""
        series, dilation = both[bank % 3 == 1], self.dilations[bank]
        if self.channels > _BANK_CHANNELS:
            series = self.mixing[bank] @ series
        padded = nn.functional.pad(series, (dilation * (TAPS // 2),) * 2)
        if is_recording():  # unfolding would fix the length
            taps = [padded.narrow(2, tap * dilation, series.shape[2]) for tap in range(TAPS)]
            return torch.stack(taps, dim=2).flatten(1, 2)
        return padded.unfold(2, series.shape[2], dilation).flatten(1, 2)

    def _series(self, x: Tensor) -> Tensor:
        return channels_first(x, self.time_axis).to(self.weight.dtype)

    def extra_repr(self) -> str:
        return f"{self.channels}, {self.steps}, {self.filters}, time_axis={self.time_axis}"


def _with_differences(series: Tensor, inside: Tensor) -> tuple[Tensor, Tensor]:
    steps = (series[..., 1:] - series[..., :-1]) * (inside[:, 1:] * inside[:, :-1])[:, None]
    return series, nn.functional.pad(steps, (0, 1))


def _greater(values: Tensor, bounds: Tensor) -> Tensor:
    """As floats. Writing them at once takes a third of the time of converting booleans."""
    if is_recording():
        return (values > bounds).to(values.dtype)
    return torch.gt(values.detach(), bounds.detach(), out=torch.empty_like(values))


def _mixing(banks: int, width: int, channels: int, rng: np.random.Generator) -> np.ndarray:
    """Channels are dealt to the banks in turn, and summed where they outnumber the places."""
    if channels == width:
        return np.tile(np.eye(width), (banks, 1, 1))
    places = banks * width
    dealt = np.concatenate([rng.permutation(channels) for _ in range(-(-places // channels))])
    count, mixing = max(places, channels), np.zeros((places, channels))
    mixing[np.arange(count) % places, dealt[:count]] = 1
    return mixing.reshape(banks, width, channels)
