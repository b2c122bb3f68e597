"""Telling rows that are equal by chance from copies of one observation.

A table of a few categories is bound to repeat itself, and a new row will equal some old ones. An
oversampled data set repeats its rows too, but a new row will equal none. So to stand for a new
row, only one of the first kind is left out, and all of the second.

Calibration decides once, by what most repeats are. They are by chance if equal inputs have other
common targets, or so many rows must meet. They are copies if small groups of equal inputs agree in
their targets far more than large ones, and more than with the nearest other input.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_bls.data.rows import Rows

# The distinct rows that the columns' shares lead one to expect in a row's place, from which it is
# crowded. It is below one because columns that go together leave less room than they seem to.
# `benchmarks.slices` judges it.
_CROWDED = 0.25
_MANY_ROWS = 32  # so many counts show a pattern, such as a common factor, that is not chance
_MANY_COPIES = 10  # leaving out so many equal rows together would empty their group
_SURE = 3.0  # standard errors


def repeat_by_chance(
    sample: Rows, levels: Mapping[int, Collection[int]], has_classes: bool = False
) -> bool:
    """Whether most of the sample's repeats are independent observations.

    `levels` has the codes that a model tells apart, for each column of categories.
    """
    rows = sample.merged()
    copies = _copies(sample)
    repeats = copies - 1
    if not repeats.any():
        return False
    inputs = _groups(rows.input_digests())
    targets = _groups(rows.y)
    if _are_small_groups_purer(rows, inputs, targets, copies):
        return False

    has_rivals = np.bincount(inputs)[inputs] > 1  # which have its inputs, and another target
    # A number that comes so often is no measurement, though no other input has it: a price, say.
    is_common = _listings(sample) >= _MANY_COPIES
    target_share = np.where(
        has_classes | is_common,
        _share(targets, rows.weight),
        _share_if_recurring(targets, rows.weight),
    )
    target_share = np.where(has_rivals, target_share, 1.0)
    # A copy has the target of its original. So inputs with several targets came about separately.
    has_common_target = np.bincount(inputs, target_share)[inputs] > 0
    is_chance = has_rivals & has_common_target
    if rows.x.ndim == 2:
        expected = (inputs.max() + 1) * target_share
        is_crowded = _is_crowded(rows, levels, expected, is_common)
        if has_rivals.sum() >= _MANY_ROWS:  # targets vary, so a few that agree may well be copies
            is_crowded &= copies >= _MANY_COPIES
        is_chance |= is_crowded
    return bool(repeats @ is_chance > repeats.sum() / 2)


def observations(rows: Rows, are_chance: bool) -> np.ndarray:
    """How many independent observations each of `rows.merged()` stands for."""
    copies = _copies(rows)
    if not are_chance:
        return np.ones(len(copies))
    has_rivals = len(np.unique(rows.input_digests())) < len(copies)
    if has_rivals and len(copies) >= _MANY_ROWS:  # the whole table may have been doubled as well
        return copies / np.gcd.reduce(copies.astype(np.int64))
    return copies


def _copies(rows: Rows) -> np.ndarray:
    """Of each of `rows.merged()`. Weights that are all whole numbers count as so many copies."""
    are_counts = bool((rows.weight == rows.weight.round()).all()) and rows.weight.sum() < 2**53
    counts = rows.weight if are_counts else np.ones(len(rows))
    _, first_rows, groups = np.unique(rows.digests(), return_index=True, return_inverse=True)
    return np.bincount(groups, counts)[first_rows.argsort()]


def _listings(rows: Rows) -> np.ndarray:
    """How often each of `rows.merged()` is listed, but for a factor that multiplied them all.

    Weights do not count here, since any measurement may have a large one.
    """
    counts = _copies(replace(rows, weight=np.ones(len(rows)))).astype(np.int64)
    return counts // np.gcd.reduce(counts)


def _are_small_groups_purer(
    rows: Rows, inputs: np.ndarray, targets: np.ndarray, copies: np.ndarray
) -> bool:
    """Whether small groups of equal inputs agree in their targets more than independent rows would.

    A small group of weighted or resampled rows is often just one observation, and so is purer than
    a large one. But rare inputs may also lie where the target is certain, as at the ends of a
    scale. Their groups then agree with their neighbours too.
    """
    sizes = np.bincount(inputs, copies)
    repeated = np.flatnonzero(sizes > 1)
    if len(repeated) < _MANY_ROWS:
        return False
    is_small = sizes[repeated] <= np.median(sizes[repeated])
    if is_small.all():
        return False

    agreeing_pairs = np.bincount(inputs, copies * (copies - 1))
    agreement = agreeing_pairs[repeated] / (sizes * (sizes - 1))[repeated]
    if not _is_surely_greater(agreement[is_small], agreement[~is_small]):
        return False

    from scipy.sparse import csr_array

    small = repeated[is_small]
    _, first_rows = np.unique(inputs, return_index=True)
    neighbours = _nearest(rows.x[first_rows], small)
    target_shares = csr_array((copies / sizes[inputs], (inputs, targets)))
    with_neighbours = (target_shares[small] * target_shares[neighbours]).sum(axis=1)
    return _is_surely_greater(agreement[is_small], with_neighbours)


def _is_surely_greater(values: np.ndarray, others: np.ndarray) -> bool:
    """In the mean."""
    spread = np.concatenate([values, others]).std()
    standard_error = spread * (1 / len(values) + 1 / len(others)) ** 0.5
    return bool(values.mean() - others.mean() > _SURE * standard_error)


def _nearest(x: Tensor, places: np.ndarray) -> np.ndarray:
    """For the rows at these places, the nearest other row. Ranks make the columns' units alike."""
    ranks = np.stack([_groups(values) for values in x.flatten(1).double().numpy().T], axis=1)
    points = torch.from_numpy(ranks / ranks.max(axis=0).clip(min=1))
    distances = torch.cdist(points[places], points).numpy()
    distances[np.arange(len(places)), places] = np.inf
    return distances.argmin(axis=1)


def _is_crowded(
    rows: Rows, levels: Mapping[int, Collection[int]], expected: np.ndarray, is_common: np.ndarray
) -> np.ndarray:
    """`expected` rows are spread over the columns' values, as if those were independent.

    `is_common` marks the rows that are listed many times.
    """
    categories = []
    codes = []
    numbers = []
    for position, values in enumerate(rows.x.double().numpy().T):
        if position in levels:
            values = np.where(np.isin(values, list(levels[position])), values, np.nan)
        groups = _groups(values)
        if position in levels or groups.max() <= 1:
            categories.append(groups)
        elif _are_codes(values) or _are_settings(groups, is_common):
            codes.append(groups)
        else:
            numbers.append(groups)

    expected, cells = _spread(expected, np.zeros(len(rows), np.int64), categories, rows.weight)
    for groups in numbers:
        if _split(cells, groups).max() > cells.max():
            expected = expected * _share_if_recurring(groups, rows.weight)
    # A code settles no other column: on few rows, any column of whole numbers could.
    for groups in codes:
        expected, _ = _spread(expected, cells, [groups], rows.weight)
    return expected >= _CROWDED


def _are_codes(values: np.ndarray) -> bool:
    """Whether they are whole numbers that leave few others between them, or are few themselves."""
    distinct = np.unique(values[~np.isnan(values)])
    if (distinct != distinct.round()).any():
        return False
    return len(distinct) < _MANY_ROWS or bool(np.ptp(distinct) < 2 * len(distinct))


def _are_settings(groups: np.ndarray, is_common: np.ndarray) -> bool:
    """Whether the values are few and most come many times, as sizes or doses do, whole or not."""
    values = groups.max() + 1
    common_values = len(np.unique(groups[is_common]))
    return bool(values < _MANY_ROWS and common_values > values / 2)


def _spread(
    expected: np.ndarray, cells: np.ndarray, columns: list[np.ndarray], weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The expected rows, and the cells, once these columns have split those further.

    A column that the cells settle, as a product does its brand, spreads the rows no further.
    """
    for groups in sorted(columns, key=lambda groups: -groups.max()):
        finer_cells = _split(cells, groups)
        if finer_cells.max() > cells.max():
            expected = expected * _share(groups, weight)
            cells = finer_cells
    return expected, cells


def _split(cells: np.ndarray, groups: np.ndarray) -> np.ndarray:
    return _groups(cells * len(cells) + groups)


def _groups(values: np.ndarray) -> np.ndarray:
    """For each row, the rank of its value among the distinct ones."""
    axis = None if values.ndim == 1 else 0
    return np.unique(values, axis=axis, return_inverse=True)[1].ravel()


def _share(groups: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return np.bincount(groups, weight)[groups] / weight.sum()


def _share_if_recurring(groups: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """A number that only one distinct row has is taken to be continuous, and so to have none."""
    return np.where(np.bincount(groups)[groups] > 1, _share(groups, weight), 0.0)
