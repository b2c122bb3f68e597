"""A table's levels and gaps that calibration left out get columns when their rows come.

A first fit finds them before its pass, if it can read the data again. Otherwise the sums are
widened as the rows come. That costs a factorisation, or a worker's Gram matrix there and back, so
rare levels get their columns together, and ever less often. Each rank widens by itself, and after
the pass all take the levels of all.
"""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torch_bls.auto.levels import full_level_size, rare_level_size
from torch_bls.data.inputs import InputForm
from torch_bls.data.kept_rows import KeptRows
from torch_bls.data.ranks import Ranks
from torch_bls.data.reservoir import Reservoir
from torch_bls.data.rows import Rows, concatenate, effective_count
from torch_bls.data.source import CALIBRATION_ROWS, Source, rows_that_fit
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


Sizes = dict[tuple[int, int], float]  # of indicators, by their column and their code


class NewLevel(NamedTuple):
    column: int
    code: int
    rows: int
    is_due: bool  # whether it is worth growing the nodes for this level alone

    @property
    def is_rare(self) -> bool:
        """A gap is not, since a column has only one."""
        return not self.is_due and self.code not in (GAP, NUMBER_GAP)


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


def surveyed(basis: Basis, source: Source, ranks: Ranks, fewest_rows: int) -> tuple[Basis, bool]:
    """Before a first pass: with the levels that can be seen ahead; and whether more may come.

    In a table of more than a window, a level needs `fewest_rows`, as it would in a later window.
    """
    if not basis.form.kinds:
        return basis, False
    size = rows_that_fit(WINDOW_ROWS, basis.form)
    head = ranks.head(source.head(size), size)
    has_more = len(head) == size
    found = None
    if has_more and all(ranks.gather(source.feed.is_repeatable)):
        del head
        has_more = False
        sample = _lacking_an_indicator(basis, source, ranks, size)
        if not sample.is_empty:
            found = new_indicators(basis, sample.rows, earlier=None, fewest_rows=fewest_rows)
    else:
        found = new_indicators(basis, head, earlier=None, fewest_rows=0)
    found = ranks.first(found)
    if found is not None:
        basis = with_indicators(basis, found)
    return basis, has_more


def _lacking_an_indicator(basis: Basis, source: Source, ranks: Ranks, size: int) -> Reservoir:
    """An even sample of such rows, from a pass of its own."""
    reservoir = Reservoir(size)
    for rows in source.chunks(CALIBRATION_ROWS):
        positions = ranks.positions(reservoir.seen, len(rows))
        reservoir.add(rows, positions, may_keep=lack_an_indicator(rows, basis.nodes, basis.form))
    return ranks.pooled(reservoir)


def new_indicators(
    basis: Basis, rows: Rows, earlier: KeptRows | None, fewest_rows: int
) -> LevelBlock | None:
    """For the levels and gaps that deserve a column now, if any do. They are on the CPU.

    The `earlier` rows that wait are counted too, so that small calls add up. A level needs
    `fewest_rows`, so that they hide each other from a worker.
    """
    nodes = basis.nodes
    form = basis.form
    found = _new_gaps(nodes, form, rows, earlier)
    evidence = {}
    for column in _categories(form):
        if has_unknown_level(nodes, rows.x, column).any():
            evidence[column] = _with_earlier_rows(rows, earlier, nodes, column)
            found += _new_levels(column, nodes.known_levels.get(column, set()), evidence[column])
    found = _in_company(found, rows, earlier, basis, fewest_rows)
    room = _MOST_LEVELS - len(nodes.late_levels)
    if not room or not _is_worth_growing(nodes, found, len(rows)):
        return None

    # Rare levels get columns only as far as their column tells something of the targets.
    full_size = full_level_size(nodes, rows)
    rare_sizes = {
        column: min(full_size, rare_level_size(nodes, column, evidence[column], basis.targets))
        for column in {level.column for level in found if level.is_rare}
    }
    sizes = {level: rare_sizes[level.column] if level.is_rare else full_size for level in found}
    found = [level for level in found if sizes[level] > 0]
    found.sort(key=lambda level: (-level.rows, level.column, level.code))
    found = found[:room]
    if not _is_worth_growing(nodes, found, len(rows)):
        return None
    return block_of({(level.column, level.code): sizes[level] for level in found}, nodes)


def block_of(sizes: Sizes, nodes: Nodes) -> LevelBlock:
    size = torch.tensor(list(sizes.values()), dtype=nodes.template.dtype, device="cpu")
    return LevelBlock([column for column, _ in sizes], [code for _, code in sizes], size)


def gained_since(earlier: Nodes, nodes: Nodes) -> Sizes:
    """In the order of their columns."""
    sizes: Sizes = {}
    for block in list(nodes.each_block())[len(earlier.blocks) :]:
        assert isinstance(block, LevelBlock)
        sizes.update(zip(block.marked_levels, block.size.tolist(), strict=True))
    return sizes


def of_all_shards(shards: list[Sizes], earlier: Nodes) -> Sizes:
    """As many as there is room for, each at the size that the first to have it gave it."""
    sizes: Sizes = {}
    for shard in shards:
        for level, size in shard.items():
            sizes.setdefault(level, size)
    room = _MOST_LEVELS - len(earlier.late_levels)
    return dict(list(sizes.items())[:room])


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
    if not found:
        return False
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
            found.append(NewLevel(column, code, count, is_due=count >= _COMMON_ROWS))
    return found


def _with_earlier_rows(rows: Rows, earlier: KeptRows | None, nodes: Nodes, column: int) -> Rows:
    """With those that wait for a level of this column, and a sample of the others."""
    if earlier is None:
        return rows
    parts = [rows]
    if earlier.waiting is not None:
        parts.append(earlier.waiting[has_unknown_level(nodes, earlier.waiting.x, column)])
    if not earlier.sample.is_empty:
        sample = earlier.sample.rows
        parts.append(sample[~has_unknown_level(nodes, sample.x, column)])
    return concatenate(parts)


def _new_levels(column: int, known: set[int], rows: Rows) -> list[NewLevel]:
    codes, counts = np.unique(rows.x[:, column].numpy(), return_counts=True)
    is_new = ~np.isnan(codes) & ~np.isin(codes, list(known))
    are_few = bool(known) and len(known) + is_new.sum() <= FEW_LEVELS
    is_due = are_few | (counts >= _COMMON_ROWS)
    return [
        NewLevel(column, int(codes[i]), int(counts[i]), bool(is_due[i]))
        for i in np.flatnonzero(is_new & (is_due | (counts > 1)))
    ]
