"""Predicting for dates beyond those that were learnt.

The nodes have seen each time together with only one place in the year, and one value of anything
else that trends. A later date makes pairs that they never saw, and on those they may give anything.
So it is moved back by whole cycles to a date that they know, and a straight line covers the rest.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_bls.arrays import on_device
from torch_bls.nn.nodes import Nodes
from torch_bls.nn.row_blocks import in_blocks


class Trend(NamedTuple):
    column: int  # its position in the table
    first: float
    last: float
    reach: float  # beyond either, where one more date like the others might have been
    # If the rows that count no longer span the longest cycle: the longest that they do, or zero.
    short_cycle: float | None = None

    def is_beyond(self, dates: Tensor) -> Tensor:
        low, high = dates.new_tensor([self.first - self.reach, self.last + self.reach])
        return (dates < low) | (dates > high)


class Horizon(nn.Module):
    """A row whose dates are in range keeps its nodes as they are."""

    # From a trend's first date to its last, along a straight line:
    drifts: Tensor  # (trends, encoded columns), by how much each number moves
    slopes: Tensor  # (trends, columns of A), by how much each node does

    def __init__(self, trends: Sequence[Trend], drifts: Tensor, slopes: Tensor) -> None:
        super().__init__()
        self.trends = tuple(trends)
        self.register_buffer("drifts", drifts)
        self.register_buffer("slopes", slopes)

    def has_within(self, x: Tensor) -> bool:
        """Whether all the dates of these coded rows are in range."""
        return not any(trend.is_beyond(x[:, trend.column]).any() for trend in self.trends)

    def over(self, extremes: np.ndarray, columns: int) -> "Horizon":
        """With the dates of further rows, whose least and greatest of each column are given.

        No rows are at hand to measure a wider trend, so the nodes move no further over the whole of
        it than they did. Any new ones among so many `columns` stay level.
        """
        trends = []
        for trend in self.trends:
            ends = [trend.first, trend.last, *extremes[:, trend.column]]
            trends.append(trend._replace(first=float(np.nanmin(ends)), last=float(np.nanmax(ends))))
        old_spans = self.drifts.new_tensor([each.last - each.first for each in self.trends])
        spans = self.drifts.new_tensor([each.last - each.first for each in trends])
        drifts = self.drifts * (spans / old_spans.where(old_spans > 0, 1.0))[:, None]
        return Horizon(
            trends, drifts, nn.functional.pad(self.slopes, (0, columns - self.slopes.shape[1]))
        )

    def forward(self, nodes: Nodes, x: Tensor) -> Tensor:
        """The matrix A of coded rows."""
        encoder = nodes.encoder
        assert encoder is not None
        x = self._within_short_cycles(x)
        encoded = encoder(x)
        lags = []
        for number, trend in enumerate(self.trends):
            column, first, last, *_ = trend
            (place,) = encoder.places_of([column])
            dates = encoded[:, place : place + 1]
            lag = dates - dates.clamp(dates.new_tensor(first), dates.new_tensor(last))
            lag = lag * trend.is_beyond(dates)
            cycle = max(encoder.codes[column].periods, default=None)
            if cycle is not None:
                lag = lag.sign() * (lag.abs() / cycle).ceil() * cycle
            lags.append(lag / ((last - first) or 1.0))
            drift = self.drifts[number].to(encoded)
            is_date = torch.arange(len(drift), device=drift.device) == place
            encoded = encoded - torch.where(is_date, lag, lags[-1] * drift)
        A = nodes(x, encoded)
        return A + on_device(torch.cat(lags, dim=1), A.device).to(A.dtype) @ self.slopes

    def _within_short_cycles(self, x: Tensor) -> Tensor:
        """The longer cycles would lead to rows that have faded, so those move back too."""
        for trend in self.trends:
            if trend.short_cycle is None:
                continue
            dates = x[:, trend.column : trend.column + 1]
            lag = (dates - dates.new_tensor(trend.last)).nan_to_num().relu()
            if trend.short_cycle:
                cycle = lag.new_tensor(trend.short_cycle)
                lag = (lag / cycle).ceil() * cycle
            x = x - lag * (torch.arange(x.shape[1], device=x.device) == trend.column)
        return x


def matrix_within(horizon: Horizon | None, nodes: Nodes, x: Tensor) -> Tensor:
    """`nodes.matrix` for rows that are to be predicted."""
    if horizon is None or horizon.has_within(x):
        return nodes.matrix(x)
    return in_blocks(functools.partial(horizon, nodes), x, nodes.pace)
