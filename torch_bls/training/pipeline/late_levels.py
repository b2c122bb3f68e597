"""Levels of a table's categories that calibration left out get columns when their rows come."""

import copy
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_bls.data.inputs import InputForm
from torch_bls.data.rows import Rows, concatenate
from torch_bls.data.source import rows_that_fit
from torch_bls.data.targets import Targets
from torch_bls.nn.nodes import NodeGroup, Nodes
from torch_bls.nn.table import FEW_LEVELS, LevelIndicators
from torch_bls.training.coverage import has_unknown_level

WINDOW_ROWS = 16_384  # in which levels are counted

_MOST_LEVELS = 2048
_COMMON_ROWS = 20  # from which a level's own weight is too sure to do harm
_SURE = 3.0  # standard errors
_SIZING_ROWS = 256  # that show how large the feature nodes are


class NewLevel(NamedTuple):
    column: int
    code: int
    rows: int
    share: float  # of the full size, for its indicator; the smaller, the more the ridge shrinks it


def windows(chunks: Iterable[Rows], rows: int) -> Iterator[Rows]:
    """Of so many rows, and the last of up to twice that, so that none is too short to mix."""
    held: list[Rows] = []
    for chunk in chunks:
        held.append(chunk)
        while sum(map(len, held)) >= 2 * rows:
            both = concatenate(held)
            yield both[:rows]
            held = [both[rows:]]
    if held:
        yield concatenate(held)


def new_indicators(
    nodes: Nodes, form: InputForm, rows: Rows, targets: Targets
) -> LevelIndicators | None:
    """For the levels in these rows that deserve a column, if any do. They are on the CPU."""
    found: list[NewLevel] = []
    for column in _categories(form):
        if has_unknown_level(nodes, rows.x, column).any():
            found += _new_levels(column, nodes.known_levels.get(column, set()), rows, targets)
    found.sort(key=lambda level: (-level.rows, level.column, level.code))
    found = found[: _MOST_LEVELS - nodes.late_levels]
    if not found:
        return None
    # At full size, an indicator is as large as all the feature nodes together.
    Z = nodes.all_features(rows.x[:_SIZING_ROWS]).cpu()
    full_energy = Z.square().sum(dim=1).median().clamp(min=1e-12)
    sizes = (Z.new_tensor([level.share for level in found]) * full_energy).sqrt()
    columns = [level.column for level in found]
    return LevelIndicators(columns, [level.code for level in found], sizes)


def with_indicators(nodes: Nodes, indicators: LevelIndicators) -> Nodes:
    return nodes.with_group(NodeGroup(None, None, None, indicators.to(nodes.template.device)))


def have_unknown_level(rows: Rows, nodes: Nodes, form: InputForm) -> np.ndarray:
    """Which rows do, in a column that the nodes use."""
    found = np.zeros(len(rows), dtype=bool)
    for column in _categories(form):
        if column in nodes.known_levels:
            found |= has_unknown_level(nodes, rows.x, column)
    return found


def still_waiting(rows: Rows, nodes: Nodes, form: InputForm) -> Rows | None:
    """The latest of the rows that have a level with no indicator.

    Should that level get one, they are what the sums lack of its column.
    """
    in_any_column = np.zeros(len(rows), dtype=bool)
    in_used_column = np.zeros(len(rows), dtype=bool)
    for column in _categories(form):
        is_unknown = has_unknown_level(nodes, rows.x, column)
        in_any_column |= is_unknown
        if column in nodes.known_levels:
            in_used_column |= is_unknown
    places = np.flatnonzero(in_any_column)
    if not len(places):
        return None
    # An identifier makes every row wait. Those that wait for nothing else are given up first.
    by_priority = places[in_used_column[places].argsort(kind="stable")]
    return rows[np.sort(by_priority[-rows_that_fit(WINDOW_ROWS, form) :])]


def _categories(form: InputForm) -> list[int]:
    return [column for column, kind in enumerate(form.kinds or ()) if kind == "category"]


def _new_levels(column: int, known: set[int], rows: Rows, targets: Targets) -> list[NewLevel]:
    """Rare levels get columns only as far as their column tells something of the targets."""
    values = rows.x[:, column].numpy()
    codes, groups, counts = np.unique(values, return_inverse=True, return_counts=True)
    is_new = ~np.isnan(codes) & ~np.isin(codes, list(known))
    shares = np.ones(len(codes))
    are_few = bool(known) and len(known) + is_new.sum() <= FEW_LEVELS
    if not are_few:
        Y, _ = copy.deepcopy(targets).encode(rows)
        shares[counts < _COMMON_ROWS] = _explained(Y, groups, counts)
        shares[counts == 1] = 0.0
    return [
        NewLevel(column, int(codes[place]), int(counts[place]), float(shares[place]))
        for place in np.flatnonzero(is_new & (shares > 0))
    ]


def _explained(Y: Tensor, groups: np.ndarray, counts: np.ndarray) -> float:
    """The share of Y's variance between the groups, by a cautious analysis of variance."""
    rows = len(Y)
    levels = len(counts)
    centred = Y - Y.mean(dim=0)
    total = float(centred.square().sum())
    if levels < 2 or rows <= levels or total == 0:
        return 0.0
    sums = centred.new_zeros(levels, Y.shape[1]).index_add_(0, torch.from_numpy(groups), centred)
    between = float(sums.square().sum(dim=1).numpy() @ (1 / counts))
    within = (total - between) / (rows - levels)
    # How far chance alone could raise the variance between the groups above that within them.
    chance = 1 + _SURE * (2 / (levels - 1) + 2 / (rows - levels)) ** 0.5
    variance = (between / (levels - 1) - within * chance) * levels / rows
    return float(np.clip(variance / (total / rows), 0, 1))
