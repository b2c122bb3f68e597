"""Telling rows that are equal by chance from copies of one observation.

A table of a few categories is bound to repeat itself, and a new row will equal some old ones. An
oversampled data set repeats its rows too, but a new row will equal none. So to stand for a new
row, only one of the first kind is left out, and all of the second.
"""

from collections.abc import Collection, Mapping

import numpy as np

from torch_bls.data.rows import Rows

# The distinct rows that the columns' shares lead one to expect in a row's place, from which it is
# crowded. It is below one because columns that go together leave less room than they seem to.
# `benchmarks.slices` judges it.
_CROWDED = 0.25
_MANY_ROWS = 32  # so many counts do not share a factor by chance


def repeat_by_chance(sample: Rows, levels: Mapping[int, Collection[int]]) -> bool:
    """Whether most of the sample's repeats are independent observations.

    `levels` has the codes that a model tells apart, for each column of categories.
    """
    rows = sample.merged()
    repeats = _copies(sample) - 1
    if not repeats.any():
        return False
    if len(sample) >= len(rows) ** 2:  # there are hardly any other rows to be had
        return True

    inputs = _groups(rows.input_digests())
    targets = _groups(rows.y)
    has_rivals = np.bincount(inputs)[inputs] > 1  # which have its inputs, and another target
    target_share = np.where(has_rivals, _share_if_recurring(targets, rows.weight), 1.0)
    # A copy has the target of its original. So inputs with several targets came about separately.
    is_chance = has_rivals & (target_share > 0)
    if rows.x.ndim == 2:
        expected = (inputs.max() + 1) * target_share
        is_chance |= _is_crowded(rows, levels, expected)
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


def _is_crowded(
    rows: Rows, levels: Mapping[int, Collection[int]], expected: np.ndarray
) -> np.ndarray:
    """`expected` rows are spread over the columns' values, as if those were independent."""
    categories = []
    numbers = []
    for position, values in enumerate(rows.x.double().numpy().T):
        if position in levels:
            values = np.where(np.isin(values, list(levels[position])), values, np.nan)
        groups = _groups(values)
        if position in levels or groups.max() <= 1:
            categories.append(groups)
        else:
            numbers.append(groups)

    # A column that the categories settle, as a product does its brand, spreads the rows no further.
    cells = np.zeros(len(rows), dtype=np.int64)
    for groups in sorted(categories, key=lambda groups: -groups.max()):
        finer_cells = _groups(cells * len(rows) + groups)
        if finer_cells.max() > cells.max():
            expected = expected * _share(groups, rows.weight)
            cells = finer_cells
    for groups in numbers:
        if _groups(cells * len(rows) + groups).max() > cells.max():
            expected = expected * _share_if_recurring(groups, rows.weight)
    return expected >= _CROWDED


def _groups(values: np.ndarray) -> np.ndarray:
    """For each row, the rank of its value among the distinct ones."""
    axis = None if values.ndim == 1 else 0
    return np.unique(values, axis=axis, return_inverse=True)[1].ravel()


def _share(groups: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return np.bincount(groups, weight)[groups] / weight.sum()


def _share_if_recurring(groups: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """A number that only one distinct row has is taken to be continuous, and so to have none."""
    return np.where(np.bincount(groups)[groups] > 1, _share(groups, weight), 0.0)
