"""For very wide rows that are mostly zeros, such as word counts: which columns get nodes.

Few such rows fit in memory as they are, and most columns are empty in those. So the columns are
counted in a far larger sample, of which only the places that are not zero are held.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from torch_bls.auto.options import ModelOptions
from torch_bls.auto.recipe import Recipe
from torch_bls.auto.sampling import LARGER_ROWS
from torch_bls.auto.search.vectors import is_mostly_zero, may_choose_columns
from torch_bls.auto.vocabulary import FEWEST_ROWS
from torch_bls.data.ranks import Ranks
from torch_bls.data.rows import Rows, rechunk, scrambled
from torch_bls.data.source import CALIBRATION_ROWS, Source, rows_that_fit
from torch_bls.nn.columns import BusiestColumns

_SAMPLE_ENTRIES = 2**24  # which bounds the sample's memory

_Sample = dict[int, np.ndarray]  # each distinct row's filled columns, by the row's digest


def rows_by_column(source: Source, options: ModelOptions, ranks: Ranks) -> np.ndarray | None:
    """How many distinct rows of a sample fill each column; or None for any other kind of input.

    It must come before anything else reads the source.
    """
    form = source.form
    if form.kinds or len(form.shape) > 1 or not may_choose_columns(options, form.shape[0]):
        return None
    if not ranks.first(is_mostly_zero(source.first_rows().x[:1])):
        return None

    sample: _Sample = {}
    for rows in _rows_to_count(source):
        sample = _thinned(sample | _filled_columns(rows))
    for shard in ranks.gather(sample):
        sample = _thinned(sample | shard)
    return np.bincount(np.concatenate(list(sample.values())), minlength=form.shape[0])


def with_commonest_columns(recipe: Recipe, counts: np.ndarray, is_stream: bool) -> Recipe:
    """The recipe with its busiest columns chosen by those counts, if it has such a layer."""
    # A scale for each column would silence those that the calibration rows leave empty.
    if not isinstance(recipe.features, BusiestColumns) or recipe.normalise == "column":
        return recipe
    columns = np.argsort(-counts, kind="stable")[: recipe.features.nodes]
    recurring = columns[counts[columns] >= FEWEST_ROWS]
    if len(recurring) and not is_stream:  # in a stream, the others may yet recur
        columns = recurring
    return replace(recipe, features=BusiestColumns.of(torch.from_numpy(np.sort(columns))))


def _rows_to_count(source: Source) -> Iterator[Rows]:
    """All of them, in case they are sorted; or the first, of data that can be read only once."""
    if source.feed.is_repeatable:
        yield from source.chunks(CALIBRATION_ROWS)
        return
    first = source.feed.first_batch().x
    is_compressed = hasattr(first, "nnz") or getattr(first, "is_sparse", False)
    chunk_rows = rows_that_fit(CALIBRATION_ROWS, source.form)
    remaining = LARGER_ROWS if is_compressed else chunk_rows
    parts = (rows for batch in source.feed.ahead(remaining) for rows in source.rows_of(batch))
    for rows in rechunk(parts, chunk_rows):
        yield rows[:remaining]
        remaining -= len(rows)
        if remaining <= 0:
            return


def _filled_columns(rows: Rows) -> _Sample:
    found = {}
    for row in rows.x.numpy():
        columns = np.flatnonzero(row != 0)
        bits = row[columns].astype(np.float64).view(np.uint64)
        digest = scrambled(bits + scrambled(columns.astype(np.uint64))).sum(dtype=np.uint64)
        found[int(digest)] = columns.astype(np.int32)
    return found


def _thinned(sample: _Sample) -> _Sample:
    """The rows with the lowest digests, which depend on neither their order nor their copies."""
    kept = {}
    entries = 0
    for digest in sorted(sample)[:LARGER_ROWS]:
        kept[digest] = sample[digest]
        entries += len(sample[digest])
        if entries > _SAMPLE_ENTRIES:
            break
    return kept
