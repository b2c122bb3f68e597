"""A table's levels and gaps that calibration left out get columns when their rows come."""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_bls.data.inputs import InputForm
from torch_bls.data.kept_rows import KeptRows
from torch_bls.data.ranks import Ranks
from torch_bls.data.reservoir import Reservoir
from torch_bls.data.rows import Rows, concatenate, effective_count
from torch_bls.data.source import CALIBRATION_ROWS, Source, rows_that_fit
from torch_bls.data.targets import Targets
from torch_bls.nn.levels import NUMBER_GAP, LevelBlock
from torch_bls.nn.nodes import Nodes
from torch_bls.nn.table import FEW_LEVELS, GAP
from torch_bls.training.basis import Basis
from torch_bls.training.unknown_levels import has_unknown_level

WINDOW_ROWS = 16_384  # in which levels are counted

_MOST_LEVELS = 2048
_COMMON_ROWS = 20  # from which a level's own weight is too sure to do harm
_FEWEST_GAPS = 5  # one or two would lend their own errors to every later gap
# Growing costs a new factorisation, or a worker's whole Gram matrix there and back. So each growth
# for rare levels waits for this many more rows than the last, and n rows cause about √(n/2).
_MORE_ROWS_PER_GROWTH = 4
_RARE_SHARE = 1 / 16  # of a window
_SURE = 3.0  # standard errors
_SIZING_ROWS = 256  # that show how large the feature nodes are


class NewLevel(NamedTuple):
    column: int
    code: int
    rows: int
    share: float  # of the full size, for its indicator; the smaller, the more the ridge shrinks it
    is_due: bool  # whether it is worth growing the nodes for this level alone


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


def surveyed(basis: Basis, source: Source, ranks: Ranks) -> tuple[Basis, bool]:
    """Before a first pass: with the levels that can be seen ahead; and whether more may come."""
    if not basis.form.kinds:
        return basis, False
    size = rows_that_fit(WINDOW_ROWS, basis.form)
    rows: Rows | None = ranks.head(source.head(size), size)
    assert rows is not None
    has_more = len(rows) == size
    if has_more and all(ranks.gather(source.feed.is_repeatable)):
        rows = _lacking_an_indicator(basis, source, ranks, size)
        has_more = False
    found = None if rows is None else new_indicators(basis, rows, earlier=None, fewest_rows=0)
    found = ranks.first(found)
    return basis if found is None else with_indicators(basis, found), has_more


def _lacking_an_indicator(basis: Basis, source: Source, ranks: Ranks, size: int) -> Rows | None:
    """An even sample of such rows, from a pass of its own."""
    reservoir = Reservoir(size)
    for rows in source.chunks(CALIBRATION_ROWS):
        positions = ranks.positions(reservoir.seen, len(rows))
        reservoir.add(rows, positions, may_keep=lack_an_indicator(rows, basis.nodes, basis.form))
    reservoir = ranks.pooled(reservoir)
    return None if reservoir.is_empty else reservoir.rows


def new_indicators(
    basis: Basis, rows: Rows, earlier: KeptRows | None, fewest_rows: int
) -> LevelBlock | None:
    """For the levels and gaps that deserve a column now, if any do. They are on the CPU.

    The `earlier` rows that wait are counted too, so that small calls add up. A level needs
    `fewest_rows`, so that they hide each other from a worker.
    """
    nodes = basis.nodes
    form = basis.form
    targets = basis.targets
    found = _new_gaps(nodes, form, rows, earlier)
    for column in _categories(form):
        if has_unknown_level(nodes, rows.x, column).any():
            evidence = _with_earlier_rows(rows, earlier, nodes, column)
            found += _new_levels(column, nodes.known_levels.get(column, set()), evidence, targets)
    found = _in_company(found, rows, earlier, basis, fewest_rows)
    found.sort(key=lambda level: (-level.rows, level.column, level.code))
    found = found[: _MOST_LEVELS - len(nodes.late_levels)]
    if not found or not _is_worth_growing(nodes, found, len(rows)):
        return None
    # At full size, an indicator is as large as all the feature nodes together.
    Z = nodes.all_features(rows.x[:_SIZING_ROWS]).cpu()
    full_energy = Z.square().sum(dim=1).median().clamp(min=1e-12)
    sizes = (Z.new_tensor([level.share for level in found]) * full_energy).sqrt()
    columns = [level.column for level in found]
    return LevelBlock(columns, [level.code for level in found], sizes)


def with_indicators(basis: Basis, indicators: LevelBlock) -> Basis:
    block = indicators.to(basis.nodes.template.device)
    return replace(basis, nodes=basis.nodes.with_blocks([block]))


def of_rarest_levels(rows: Rows, indicators: LevelBlock) -> np.ndarray:
    """Which rows have the rarest of these levels: as many as make a small share of the rows."""
    levels = indicators.marked_levels
    levels.sort(key=lambda level: _has_level(rows, *level).sum())
    found = np.zeros(len(rows), bool)
    for level in levels:
        more = found | _has_level(rows, *level)
        if more.mean() > _RARE_SHARE:
            break
        found = more
    return found


def lack_an_indicator(rows: Rows, nodes: Nodes, form: InputForm) -> np.ndarray:
    """Which rows do, for a level or a gap in a column that the nodes use."""
    found = rows.x[:, nodes.unmarked_gaps].isnan().any(dim=1).numpy()
    for column in _categories(form):
        if column in nodes.known_levels:
            found |= has_unknown_level(nodes, rows.x, column)
    return found


def still_waiting(rows: Rows, nodes: Nodes, form: InputForm, shards: int = 1) -> Rows | None:
    """The latest of the rows that have a level or a gap with no indicator, in one of the shards.

    Should that level get one, they are what the sums lack of its column.
    """
    in_used_column = lack_an_indicator(rows, nodes, form)
    # Any row may need an indicator in a category that is not used yet, if only for its gap.
    has_unused_category = any(column not in nodes.known_levels for column in _categories(form))
    places = np.flatnonzero(in_used_column | has_unused_category)
    if not len(places):
        return None
    # An identifier makes every row wait. Those that wait for nothing else are given up first.
    by_priority = places[in_used_column[places].argsort(kind="stable")]
    room = max(1, rows_that_fit(WINDOW_ROWS, form) // shards)
    return rows[np.sort(by_priority[-room:])]


def _categories(form: InputForm) -> list[int]:
    return [column for column, kind in enumerate(form.kinds or ()) if kind == "category"]


def _has_level(rows: Rows, column: int, code: int) -> np.ndarray:
    values = rows.x[:, column].numpy()
    return np.isnan(values) if code in (GAP, NUMBER_GAP) else values == code


def _in_company(
    levels: list[NewLevel], rows: Rows, earlier: KeptRows | None, basis: Basis, fewest_rows: int
) -> list[NewLevel]:
    if not levels or fewest_rows <= 1:
        return levels
    _, weight = copy.deepcopy(basis.targets).encode(rows)
    rows = replace(rows, weight=weight)
    if earlier is not None and earlier.waiting is not None:
        rows = concatenate([rows, earlier.waiting])
    if not basis.recipe.repeats_are_chance:  # equal rows are then one observation
        rows = rows.merged()
    found = []
    for level in levels:
        weights = rows.weight[_has_level(rows, level.column, level.code)]
        if weights.any() and effective_count(weights) > fewest_rows - 0.5:
            found.append(level)
    return found


def _is_worth_growing(nodes: Nodes, found: list[NewLevel], new_rows: int) -> bool:
    if any(level.is_due for level in found):
        return True
    growths = sum(isinstance(block, LevelBlock) for block in nodes.each_block())
    enough = _MORE_ROWS_PER_GROWTH * (growths + 1)
    return max(new_rows, sum(level.rows for level in found)) >= enough


def _new_gaps(
    nodes: Nodes, form: InputForm, rows: Rows, earlier: KeptRows | None
) -> list[NewLevel]:
    columns = nodes.unmarked_gaps
    counts = rows.x[:, columns].isnan().sum(dim=0)
    if not counts.any():
        return []
    if earlier is not None and earlier.waiting is not None:
        counts += earlier.waiting.x[:, columns].isnan().sum(dim=0)
    categories = _categories(form)
    found = []
    for column, count in zip(columns, counts.tolist(), strict=True):
        if count >= _FEWEST_GAPS:
            code = GAP if column in categories else NUMBER_GAP
            found.append(NewLevel(column, code, count, share=1.0, is_due=count >= _COMMON_ROWS))
    return found


def _with_earlier_rows(rows: Rows, earlier: KeptRows | None, nodes: Nodes, column: int) -> Rows:
    """With those that wait for a level of this column, and a sample of the others."""
    if earlier is None:
        return rows
    parts = [rows]
    if earlier.waiting is not None:
        parts.append(earlier.waiting[has_unknown_level(nodes, earlier.waiting.x, column)])
    if earlier.sample.seen:
        sample = earlier.sample.rows
        parts.append(sample[~has_unknown_level(nodes, sample.x, column)])
    return concatenate(parts)


def _new_levels(column: int, known: set[int], rows: Rows, targets: Targets) -> list[NewLevel]:
    """Rare levels get columns only as far as their column tells something of the targets."""
    values = rows.x[:, column].numpy()
    codes, groups, counts = np.unique(values, return_inverse=True, return_counts=True)
    is_new = ~np.isnan(codes) & ~np.isin(codes, list(known))
    are_few = bool(known) and len(known) + is_new.sum() <= FEW_LEVELS
    is_due = are_few | (counts >= _COMMON_ROWS)
    shares = is_due.astype(np.float64)
    is_rare = is_new & ~is_due & (counts > 1)
    if is_rare.any():
        Y, _ = copy.deepcopy(targets).encode(rows)
        shares[is_rare] = _explained(Y, groups, counts)
    return [
        NewLevel(column, int(codes[i]), int(counts[i]), float(shares[i]), bool(is_due[i]))
        for i in np.flatnonzero(is_new & (shares > 0))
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
