"""Convolutional feature nodes for series of any length."""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torch_bls.arrays import is_recording, is_transformed
from torch_bls.kernels import calls
from torch_bls.memory import sized_for
from torch_bls.nn.feature_map import Convolution
from torch_bls.nn.resampler import channels_first, filled
from torch_bls.nn.seeds import generator

# `benchmarks.series` judges these. Saved layers rely on all but the last two.
_TAPS = 9  # steps that a filter reads
_TEAM = 8  # filters that compete with each other
_MOST_BANKS = 16  # a bank's filters share one dilation and one choice of channels
_DIFFERENCE_BANKS = 3  # one bank in so many reads the series' differences
_MOST_BANK_CHANNELS = 8
_MOST_FILTER_CHANNELS = 3
_CENTRED_SHARE = 0.875  # of the filters

_STATISTICS = 6  # nodes for each filter: three shares, a stay, and two of its contests
_MOST_RESPONSES = 2**18  # at a time, so that they stay in the cache

# These keep rounding from changing a node.
_TIE = 1e-4  # responses this close, as on a flat stretch, win together
_CUT_MARGIN = 1e-3  # of the responses' range, by which a cut lies above the one that it came from
_LEAST_CUT_MARGIN = 1e-6

_ROOT_OFFSET = 1e-6  # keeps a square root's gradient finite at zero


class SeriesConvLayer(Convolution):
    """Random dilated filters on the series and on its differences, pooled over its real steps.

    Each filter is cut at a quantile of its response to one series of the data, as in Dempster and
    others' MiniRocket. Its nodes are the share of steps above the cut, overall, early and late, and
    how long it stays there. As in their Hydra, it also competes in a team of eight, and gives how
    often and how strongly it wins.
    """

    kind = "dilated"
    time_axis: int
    mixing: Tensor  # (banks, channels of a bank, channels)
    weight: Tensor  # (banks, filters of a bank, channels of a bank · taps)
    cut: Tensor  # (banks, filters of a bank)

    def __init__(
        self, channels: int, steps: int, filters: int = 768, *, time_axis: int, seed: int
    ) -> None:
        super().__init__()
        self.channels = channels
        self.steps = steps
        self.time_axis = time_axis
        self._seed = seed

        # Every bank has the same number of whole teams.
        banks = min(_MOST_BANKS, math.ceil(filters / _TEAM))
        bank_filters = _TEAM * max(1, round(filters / banks / _TEAM))
        self.filters = banks * bank_filters
        self.nodes = self.filters * _STATISTICS

        # The widest filter spans the series. The half keeps its dilation from being rounded down.
        widest = max(1, (steps - 1) // (_TAPS - 1))
        self.dilations = np.geomspace(1, widest + 0.5, banks).astype(int).tolist()

        rng = generator(seed)
        bank_channels = min(channels, _MOST_BANK_CHANNELS)
        weight = _random_filters(banks, bank_filters, bank_channels, rng)
        mixing = _mixing(banks, bank_channels, channels, rng)
        self.register_buffer("mixing", torch.tensor(mixing, dtype=torch.float32))
        self.register_buffer("weight", torch.tensor(weight, dtype=torch.float32))
        self.register_buffer("cut", torch.zeros(banks, bank_filters, dtype=torch.float32))
        self.register_buffer("calibrated", torch.tensor(False))

    def options(self) -> dict[str, Any]:
        return {"steps": self.steps, "time_axis": self.time_axis}

    def channel_axis(self, shape: tuple[int, ...]) -> int | None:
        if len(shape) == 1:
            return None
        return 1 - self.time_axis

    def with_filters(self, filters: int) -> "SeriesConvLayer":
        return SeriesConvLayer(self.channels, filters=filters, seed=self._seed, **self.options())

    @torch.no_grad()
    def calibrate(self, x: Tensor) -> Self:
        """Cut each filter at its response to a random step of a random series."""
        rng = generator(self._seed + 1)  # other draws than those that made the filters
        series, inside = filled(self._series(x))
        differences = _differences(series, inside)
        banks, bank_filters = self.cut.shape
        for bank in range(banks):
            rows = rng.integers(len(x), size=bank_filters)  # one for each filter
            patches = self._patches(self._source(series[rows], differences[rows], bank), bank)
            responses = (self.weight[bank, :, None] @ patches)[:, 0]
            self.cut[bank] = _random_cuts(responses, inside[rows], rng)
        self.calibrated.fill_(True)
        return self

    def forward(self, x: Tensor) -> Tensor:
        series, inside = filled(self._series(x))
        if calls.can_take(series, self.weight, self.cut, self.mixing):
            return self._pooled(series, inside, self._compiled_sums)
        if is_recording():  # a loop would fix the number of rows
            return self._recorded(series, inside)
        responses_per_row = self.cut.shape[1] * series.shape[2]
        rows = max(1, sized_for(series.device, _MOST_RESPONSES) // responses_per_row)
        blocks = zip(series.split(rows), inside.split(rows), strict=True)
        return torch.cat([self._pooled(*block, self._sums) for block in blocks])

    def _pooled(
        self, series: Tensor, inside: Tensor, sums_of: Callable[[Tensor, Tensor, int], Tensor]
    ) -> Tensor:
        length = inside.sum(dim=1, keepdim=True).clamp(min=1)
        windows = _windows(inside, length)
        differences = _differences(series, inside)
        banks = range(len(self.dilations))
        sources = (self._source(series, differences, bank) for bank in banks)
        sums = [sums_of(source, windows, bank) for bank, source in enumerate(sources)]
        return _nodes(torch.cat(sums, dim=2), length)

    def _recorded(self, series: Tensor, inside: Tensor) -> Tensor:
        """All banks at once, since an export takes time for each operation, whatever its size."""
        length = inside.sum(dim=1, keepdim=True).clamp(min=1)
        sources = self._all_sources(series, _differences(series, inside))
        responses = (self.weight @ self._all_patches(sources)).flatten(1, 2)
        sums = _sums_over_steps(responses, self.cut.flatten(), _windows(inside, length))
        return _nodes(sums, length)

    def _sums(self, source: Tensor, windows: Tensor, bank: int) -> Tensor:
        """(rows, statistics, filters of a bank), each a weighted sum over the steps."""
        filters = self.weight[bank].expand(source.shape[0], -1, -1)
        responses = filters @ self._patches(source, bank)
        return _sums_over_steps(responses, self.cut[bank], windows)

    def _compiled_sums(self, source: Tensor, windows: Tensor, bank: int) -> Tensor:
        sums = source.new_empty(len(source), _STATISTICS, self.cut.shape[1])
        inputs = [
            part.contiguous() for part in (source, self.weight[bank], self.cut[bank], windows)
        ]
        calls.run("series_statistics", [*inputs, sums], [self.dilations[bank], _TIE])
        return sums

    def _source(self, series: Tensor, differences: Tensor, bank: int) -> Tensor:
        """(rows, channels of a bank, steps): what the bank's filters slide along."""
        source = differences if _reads_differences(bank) else series
        if self.channels > _MOST_BANK_CHANNELS:
            return self.mixing[bank] @ source
        return source

    def _patches(self, source: Tensor, bank: int) -> Tensor:
        """(rows, channels of a bank · taps, steps): what the bank's filters read at each step."""
        steps = source.shape[2]
        dilation = self.dilations[bank]
        reach = dilation * (_TAPS // 2)
        padded = nn.functional.pad(source, (reach, reach))
        return padded.unfold(2, steps, dilation).flatten(1, 2)

    def _all_sources(self, series: Tensor, differences: Tensor) -> Tensor:
        """(rows, banks · channels of a bank, steps): each bank's `_source`."""
        banks = range(len(self.dilations))
        if self.channels <= _MOST_BANK_CHANNELS:
            return torch.cat([self._source(series, differences, bank) for bank in banks], dim=1)
        flags = [_reads_differences(bank) for bank in banks for _ in range(_MOST_BANK_CHANNELS)]
        reads_differences = torch.tensor(flags, device=series.device)[:, None]
        mixing = self.mixing.flatten(0, 1)
        return torch.where(reads_differences, mixing @ differences, mixing @ series)

    def _all_patches(self, sources: Tensor) -> Tensor:
        """(rows, banks, channels of a bank · taps, steps): each bank's `_patches`.

        They are looked up by their places, since unfolding would fix the length.
        """
        banks, bank_channels, _ = self.mixing.shape
        reach = max(self.dilations) * (_TAPS // 2)
        padded = nn.functional.pad(sources, (reach, reach))

        # For each bank, channel and tap: the source that it reads, and where it starts in that.
        dilations = np.repeat(self.dilations, bank_channels)
        offsets = np.outer(dilations, np.arange(_TAPS) - _TAPS // 2)
        numbers = np.arange(banks * bank_channels).repeat(_TAPS)
        starts = torch.tensor(reach + offsets.reshape(banks, -1, 1), device=sources.device)
        source_numbers = torch.tensor(numbers.reshape(banks, -1, 1), device=sources.device)

        steps = torch.arange(sources.shape[2], device=sources.device)
        return padded[:, source_numbers, starts + steps]

    def _series(self, x: Tensor) -> Tensor:
        return channels_first(x, self.time_axis).to(self.weight.dtype)

    def extra_repr(self) -> str:
        return f"{self.channels}, {self.steps}, {self.filters}, time_axis={self.time_axis}"


def _random_filters(
    banks: int, bank_filters: int, bank_channels: int, rng: np.random.Generator
) -> np.ndarray:
    """(banks, filters of a bank, channels of a bank · taps), each of unit length."""
    weight = rng.normal(size=(banks, bank_filters, bank_channels, _TAPS))

    # Most filters sum to zero and so see only shape. The rest also see the level.
    is_centred = rng.random((banks, bank_filters, 1, 1)) < _CENTRED_SHARE
    weight = np.where(is_centred, weight - weight.mean(axis=3, keepdims=True), weight)

    # Each filter reads only a few of its bank's channels.
    channel_order = rng.random((banks, bank_filters, bank_channels)).argsort(axis=2)
    channels_read = rng.integers(1, _MOST_FILTER_CHANNELS + 1, (banks, bank_filters, 1))
    is_unread = channel_order >= channels_read
    weight[is_unread] *= 0

    weight /= np.linalg.norm(weight, axis=(2, 3), keepdims=True)
    return weight.reshape(banks, bank_filters, -1)


def _mixing(banks: int, bank_channels: int, channels: int, rng: np.random.Generator) -> np.ndarray:
    """Channels are dealt to the banks in turn, and summed where they outnumber the places."""
    if channels == bank_channels:
        return np.tile(np.eye(channels), (banks, 1, 1))
    places = banks * bank_channels
    rounds = math.ceil(places / channels)
    dealt = np.concatenate([rng.permutation(channels) for _ in range(rounds)])
    count = max(places, channels)  # so that every place and every channel has its turn
    mixing = np.zeros((places, channels))
    mixing[np.arange(count) % places, dealt[:count]] = 1
    return mixing.reshape(banks, bank_channels, channels)


def _random_cuts(responses: Tensor, inside: Tensor, rng: np.random.Generator) -> Tensor:
    """For each filter's (steps,) of responses, a value just above one of the real ones."""
    filters = np.arange(len(responses))
    dtype = torch.promote_types(responses.dtype, torch.float32)  # NumPy has no bfloat16
    padded_last = responses.where(inside > 0, torch.inf).to("cpu", dtype).numpy()
    ordered = torch.from_numpy(np.sort(padded_last)).to(responses)  # ten times as fast as torch
    lengths = inside.sum(dim=1).long().clamp(min=1).cpu().numpy()
    ranges = ordered[filters, lengths - 1] - ordered[:, 0]
    chosen = ordered[filters, rng.integers(lengths)]
    # On the response itself, rounding would decide which side that is on.
    margin = _CUT_MARGIN * ranges + _LEAST_CUT_MARGIN
    cuts = chosen + margin
    return cuts.nan_to_num(posinf=0)  # for a series that is all padding


def _reads_differences(bank: int) -> bool:
    return bank % _DIFFERENCE_BANKS == 1


def _differences(series: Tensor, inside: Tensor) -> Tensor:
    """From each step to the next, or zero where either is padding."""
    both_inside = inside[:, 1:] * inside[:, :-1]
    differences = (series[..., 1:] - series[..., :-1]) * both_inside[:, None]
    return nn.functional.pad(differences, (0, 1))


def _windows(inside: Tensor, length: Tensor) -> Tensor:
    """(rows, 4, steps): weights that average over a series, its first two thirds and its last.

    The fourth are the first again, for only those steps that follow another of the series.
    """
    # Three times the middle of each step. That is exact, so rounding moves no step to another
    # window.
    tripled_place = 3 * inside.cumsum(dim=1) - 1.5
    is_early = tripled_place < 2 * length
    is_late = tripled_place > length
    windows = torch.stack([inside > 0, is_early, is_late], dim=1)
    windows = windows.to(inside.dtype) * inside[:, None]
    windows = windows / windows.sum(dim=2, keepdim=True).clamp(min=1)
    follows_a_step = nn.functional.pad(inside[:, None, :-1], (1, 0))
    return torch.cat([windows, windows[:, :1] * follows_a_step], dim=1)


def _sums_over_steps(responses: Tensor, cuts: Tensor, windows: Tensor) -> Tensor:
    """(rows, statistics, filters), of responses of (rows, filters, steps)."""
    above = _greater(responses, cuts[:, None])
    shares = windows[:, :3] @ above.mT
    stays = windows[:, 3:, 1:] @ _still_above(above).mT
    contests = _contests(responses, windows[:, :1]).transpose(1, 2).flatten(2)
    return torch.cat([shares, stays, contests], dim=1)


def _nodes(sums: Tensor, length: Tensor) -> Tensor:
    shares, stays, contests = sums.split([3, 1, 2], dim=1)
    # A stay is the chance that a step above the cut is followed by another. One more step in the
    # divisor covers a filter that is never above it.
    stays = stays / (shares[:, :1] + 1 / length[:, None])
    contests = (contests + _ROOT_OFFSET).sqrt()
    return torch.cat([shares, stays, contests], dim=1).flatten(1)


def _still_above(above: Tensor) -> Tensor:
    """1 at each step after the first where a filter is above its cut, and was so a step before."""
    return above[..., 1:] * above[..., :-1]


def _contests(responses: Tensor, whole: Tensor) -> Tensor:
    """(rows, teams, 2, filters of a team): how often each filter wins, and how strongly.

    `whole` is (rows, 1, steps) of the weights that average over each series.
    """
    teams = responses.unflatten(1, (-1, _TEAM))
    best = teams.amax(dim=2, keepdim=True)
    wins = _greater(teams, best - _TIE)
    by_count = whole[:, None].expand_as(best)
    by_strength = whole[:, None] * best.relu()
    return torch.cat([by_count, by_strength], dim=2) @ wins.mT


def _greater(values: Tensor, bounds: Tensor) -> Tensor:
    """As floats. Writing them at once takes a third of the time of converting booleans."""
    if is_recording() or is_transformed():
        return (values > bounds).to(values.dtype)
    return torch.gt(values.detach(), bounds.detach(), out=torch.empty_like(values))
