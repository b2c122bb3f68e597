"""Whether the neighbouring values in flat rows are related, as those of a series are."""

import torch
from torch import Tensor

# Whether flat rows are series is judged by the median row, which no faulty cell can move far.
_JUDGED_ROWS = 256
_SMOOTH_CORRELATION = 0.5  # between neighbours: a step is then half as large as by chance, squared
_ORDER_DEVIATIONS = 2.0  # by which that correlation must differ from chance, to show an order


def is_smooth(x: Tensor) -> bool:
    """Whether the values in flat rows are far closer to their neighbours than to the others."""
    # A series may begin or end at a fixed value. A flattened image has blank margins all through.
    highest = x.nan_to_num(nan=-torch.inf).amax(dim=0) if x.sum().isnan() else x.amax(dim=0)
    varying = (x < highest).any(dim=0).nonzero()
    if not len(varying) or int(varying[-1] - varying[0]) >= len(varying):
        return False
    return bool(_neighbour_correlations(x).nanmedian() > _SMOOTH_CORRELATION)


def has_order(x: Tensor) -> bool:
    """Whether neighbours in flat rows are more alike, or more opposed, than shuffled values are."""
    by_chance = x.shape[1] ** -0.5  # the standard deviation of their correlation
    return bool(_neighbour_correlations(x).abs().nanmedian() > _ORDER_DEVIATIONS * by_chance)


def _neighbour_correlations(x: Tensor) -> Tensor:
    """For each of the first flat rows, once what all rows share is taken away. NaN for a blank."""
    rows = x[:_JUDGED_ROWS].detach().cpu().double()
    rows = rows - rows.nanmedian(dim=0).values
    rows = rows - rows.nanmean(dim=1, keepdim=True)
    # Between independent values, the mean squared step is twice the variance.
    mean_squared_steps = rows.diff(dim=1).square().nanmean(dim=1)
    variances = rows.square().nanmean(dim=1)
    return 1 - mean_squared_steps / (2 * variances)
