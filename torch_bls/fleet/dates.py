"""How far the rows' dates reach beyond the public ones, as counts of rows, which can be summed."""

import numpy as np
import torch
from torch import Tensor

from torch_bls.nn.horizon import Trend
from torch_bls.training.fitted import Fitted

# The bins' lower edges, in spans of the public dates: each is 4% above the one before.
_EDGES = 2.0 ** (np.arange(-160, 161) / 16)


class DateBins:
    """For each column of dates that trends: bins before its first date, and after its last."""

    def __init__(self, fitted: Fitted) -> None:
        horizon = fitted.predictor.horizon
        self._trends = () if horizon is None else horizon.trends
        self._time_columns = list(fitted.require_history().recipe.time_columns)
        self._shape = (len(self._trends), 2, len(_EDGES))
        self.entries = int(np.prod(self._shape))

    def counts(self, x: Tensor) -> Tensor:
        counts = np.zeros(self._shape)
        for number, trend in enumerate(self._trends):
            dates = x[:, trend.column].numpy()
            for side, distances in enumerate([trend.first - dates, dates - trend.last]):
                counts[number, side] = np.histogram(distances, [*_edges(trend), np.inf])[0]
        return torch.from_numpy(counts).flatten()

    def extremes(self, counts: Tensor) -> np.ndarray:
        """(2, time columns): a first and a last date that the rows reach at least, or NaN."""
        extremes = np.full((2, len(self._time_columns)), np.nan)
        for trend, sides in zip(self._trends, counts.numpy().reshape(self._shape), strict=True):
            before, after = (_edges(trend)[side > 0].max(initial=0.0) for side in sides)
            if trend.column in self._time_columns:
                place = self._time_columns.index(trend.column)
                extremes[:, place] = trend.first - before, trend.last + after
        return extremes


def _edges(trend: Trend) -> np.ndarray:
    return _EDGES * (abs(trend.last - trend.first) or 1.0)
