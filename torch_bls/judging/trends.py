"""The straight lines along which a model goes on beyond its dates."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_bls.data.kept_rows import KeptRows
from torch_bls.nn.horizon import Horizon, Trend
from torch_bls.nn.nodes import Nodes

_MOST_SEASONS = 25  # into which the longest cycle is cut
_DATES_PER_SEASON = 3
# So many usual gaps between dates are still within range, if they are a small part of it.
_REACH = 2
_FEWEST_DATES = 100
# A number follows the time if at most this share of its variance lies between neighbouring rows.
_MOST_ROUGHNESS = 0.05


def horizon_of(
    nodes: Nodes,
    columns: Sequence[int],
    kept: KeptRows,
    earlier: Horizon | None = None,
    has_faded: bool = False,
) -> Horizon | None:
    """For the trends in these columns of a table. `earlier` knows of rows before the pass."""
    encoder = nodes.encoder
    if encoder is None or not columns or kept.extremes is None or kept.sample.is_empty:
        return None
    known = {} if earlier is None else {trend.column: trend for trend in earlier.trends}
    x = kept.sample.rows.x
    encoded = encoder(x).double()
    trends = []
    factors = []
    follows = []
    for column in columns:
        (place,) = encoder.places_of([column])
        dates = encoded[:, place]
        ends = [
            *kept.extremes[:, column],
            *dates.aminmax(),
        ]
        if column in known:
            ends += [known[column].first, known[column].last]
        first = float(np.nanmin(ends))
        last = float(np.nanmax(ends))
        distinct = len(dates.unique())
        reach = _REACH * (last - first) / distinct if distinct >= _FEWEST_DATES else 0.0
        short_cycle = _short_cycle(dates, encoder.codes[column].periods) if has_faded else None
        trend = Trend(column, first, last, reach if short_cycle is None else 0.0, short_cycle)
        trends.append(trend)
        factors.append(_slope_factors(dates, trend, encoder.codes[column].periods))
        follows.append(_follow_the_time(encoded[:, : encoder.numbers], dates))

    by_row = torch.stack(factors)
    drifts = by_row @ (encoded - encoded.mean(dim=0))
    drifts[:, encoder.numbers :] = 0
    drifts[:, : encoder.numbers] *= torch.stack(follows)
    for number, trend in enumerate(trends):
        drifts[number, encoder.places_of([trend.column])] = trend.last - trend.first

    # The other numbers are held still, or their chance course would pass for the time's effect.
    (free,) = torch.nonzero(~drifts[:, : encoder.numbers].any(dim=0), as_tuple=True)
    encoded[:, free] = encoded[:, free].median(dim=0).values
    A = nodes(x, encoded.to(x.dtype))
    slopes = (by_row @ A.cpu().double()).to(nodes.template.dtype)
    return Horizon(trends, drifts, slopes.to(nodes.template.device))


def _short_cycle(dates: Tensor, periods: Sequence[float]) -> float | None:
    """The middle half of the dates shows their span, since a few faded rows are still kept."""
    span = 2 * float(dates.quantile(0.75) - dates.quantile(0.25))
    if all(period <= span for period in periods):
        return None
    return max((period for period in periods if period <= span), default=0.0)


def _follow_the_time(numbers: Tensor, dates: Tensor) -> Tensor:
    """Which columns the nodes have seen with about one value at each time."""
    steps = numbers[dates.argsort(stable=True)].diff(dim=0)
    spread = (numbers - numbers.mean(dim=0)).square().sum(dim=0)
    return steps.square().sum(dim=0) / 2 <= _MOST_ROUGHNESS * spread


def _slope_factors(dates: Tensor, trend: Trend, periods: Sequence[float]) -> Tensor:
    """Their product with any values is those values' least-squares slope over the whole trend.

    Rows are compared within their season, or a part of a cycle would pass for a trend.
    """
    times = (dates - trend.first) / ((trend.last - trend.first) or 1.0)
    seasons = torch.zeros_like(dates, dtype=torch.int64)
    if periods:
        count = min(_MOST_SEASONS, max(1, len(dates.unique()) // _DATES_PER_SEASON))
        seasons = ((dates / max(periods)).remainder(1) * count).long()
    means = seasons.bincount(times) / seasons.bincount()
    rest = times - means[seasons]
    return rest / (float(rest.square().sum()) or 1.0)
