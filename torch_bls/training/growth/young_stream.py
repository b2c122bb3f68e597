"""A young stream: a model that still holds all its rows, because they are too few to trust.

Layers that were calibrated on a poor start would be poor for ever. So while the rows are held, an
increment that brings much that is new fits the model afresh, from its settings and all the rows.
"""

import copy
import math
from dataclasses import dataclass, replace

import numpy as np

from torch_bls.auto.sampling import looks_sorted
from torch_bls.auto.settings import Settings
from torch_bls.data import first_rows
from torch_bls.data.feed import CheckedBatch, Feed, like_first
from torch_bls.data.inputs import InputForm, InputRule
from torch_bls.data.ranks import Ranks, in_dealt_order
from torch_bls.data.rows import concatenate, joined_keys, joined_targets
from torch_bls.data.series import joined
from torch_bls.data.source import CALIBRATION_ROWS, Source
from torch_bls.data.tables.frames import Frame
from torch_bls.data.tables.schema import LevelNames, TableOptions
from torch_bls.data.tables.stacking import fills_empty_column, stacked
from torch_bls.data.targets import ClassTargets, Targets, labels_of
from torch_bls.ridge.solver import RidgeSolver

_FEW_ROWS = 256
_GROWTH = 1.5  # at which it is fitted afresh, so that all those fits cost three times the last
_MOST_ROWS = 2**15
_MOST_VALUES = 2**25

EARLIER_ROWS = "the earlier rows"


@dataclass(frozen=True, kw_only=True)
class YoungStream:
    # All so far. A table's are its own cells, so that a fresh fit can learn its schema again.
    rows: CheckedBatch
    level_names: LevelNames  # for rows that are converted already, and so hold only hashes
    calibrated_rows: int  # how many there were at the last fresh fit
    is_stream: bool  # whether it began with `partial_fit`

    @classmethod
    def begun(cls, source: Source, is_stream: bool, ranks: Ranks) -> "YoungStream | None":
        """Before the pass of a fit from nothing. None if its rows are too many to keep."""
        limit = _most_rows(source.form)
        if not is_stream:
            limit = min(limit, _FEW_ROWS)
        first = source.feed.first_batch()
        # A frame from a file has its schema already, and no longer its numbers' spellings.
        is_typed = isinstance(first.x, Frame) and first.x.schema is not None
        as_cells = source.form.schema is not None and not is_typed and not first.is_converted
        shards = ranks.gather(_all_rows(source, limit, as_cells))
        held = [shard for shard in shards if shard is not None]
        lengths = [len(shard.y) for shard in held]
        if len(held) < len(shards) or sum(lengths) > limit:
            return None
        return cls(
            rows=_joined(held)[in_dealt_order(lengths)],
            level_names={} if as_cells else copy.deepcopy(source.level_names),
            calibrated_rows=sum(lengths),
            is_stream=is_stream,
        )

    def is_grown_up(self, targets: Targets, solver: RidgeSolver) -> bool:
        """After a fresh fit: whether these rows have calibrated the layers well enough."""
        # A fresh fit sends every row again, so an outsourced stream soon stops having them.
        enough = CALIBRATION_ROWS if self.is_stream and not solver.is_outsourced else _FEW_ROWS
        if self.calibrated_rows < enough:
            return False
        if solver.shows_only_sizes:
            return True
        if isinstance(targets, ClassTargets) and len(targets.labels) < 2:
            return False
        return enough == _FEW_ROWS or not looks_sorted(self.rows.y)

    def is_outgrown_by(
        self, feed: Feed, form: InputForm, targets: Targets, solver: RidgeSolver
    ) -> bool:
        """Whether the rows have grown by half since the last fresh fit, or bring something new.

        That is a class, or the first cells of a column, which show its kind.
        """
        if solver.shows_only_sizes and self.calibrated_rows >= _FEW_ROWS:
            return False  # it was kept for its targets, which a fresh fit would give away
        held = len(self.rows.y)
        due = _GROWTH * self.calibrated_rows
        batches = feed.ahead(due - held)
        total = held + sum(batch.counted_rows for batch in batches)
        if total >= due:
            return True
        if solver.shows_only_sizes:
            return False
        if not self.rows.is_converted:
            new_cells = [form.cells_of(batch.x) for batch in batches]
            if fills_empty_column(self.rows.x, new_cells):
                return True
        if not isinstance(targets, ClassTargets):
            return False
        new_labels = np.concatenate([labels_of(batch.y)[batch.weight > 0] for batch in batches])
        has_new_class = not set(new_labels.tolist()) <= set(targets.labels)
        return has_new_class and (total <= CALIBRATION_ROWS or len(targets.labels) < 2)

    def with_rows(self, source: Source) -> "YoungStream | None":
        """Before the source's pass. None if they are too many to keep."""
        free_rows = _most_rows(source.form) - len(self.rows.y)
        new = _all_rows(source, free_rows, as_cells=not self.rows.is_converted)
        if new is None:
            return None
        rows = _joined([self.rows, like_first(new, self.rows.y)])
        if not rows.is_converted:
            return replace(self, rows=rows)
        names = copy.deepcopy(source.level_names)
        for column, spellings in self.level_names.items():
            names.setdefault(column, {}).update(spellings)
        return replace(self, rows=rows, level_names=names)

    def followed_by(self, feed: Feed, form: InputForm, settings: Settings) -> Source:
        """These rows and then the feed's, in the form that they show together."""
        feed.put_first(self.rows if feed.judging else replace(self.rows, keys=None))
        if not self.rows.is_converted:
            form = _table_form_again(feed, form, settings.table_options)
        elif form.schema is None and settings.input_rule in ("auto", "series"):
            form = _array_form_again(feed, form, settings.input_rule)
        source = Source(feed, form)
        source.level_names = copy.deepcopy(self.level_names)
        return source


def _table_form_again(feed: Feed, form: InputForm, options: TableOptions) -> InputForm:
    assert form.schema is not None
    head = first_rows.table_head(feed, form.cells_of)
    # Such as a column of groups. Its cells were not kept.
    ignored = {column.name: "ignored" for column in form.schema.columns if column.kind == "ignored"}
    options = replace(options, kinds={**options.kinds, **ignored})
    schema = first_rows.table_form(head, options, None).schema
    assert schema is not None
    # The new rows may still do without the columns that the model had no use for.
    schema = replace(schema, target=form.schema.target, unused=form.schema.unused)
    return replace(form, schema=schema)


def _array_form_again(feed: Feed, form: InputForm, rule: InputRule) -> InputForm:
    """New rows may be the first to show, by padding or by their lengths, that these are series."""
    learnt = first_rows.array_form(feed, rule)
    if form.time_axis is None and learnt.time_axis is not None:
        return learnt
    return form


def task_for(feed: Feed, task: str, targets: Targets) -> str:
    """The task of a fresh fit. Classes stay classes, even if their labels now come as floats."""
    y = feed.first_batch().y
    are_whole_floats = y.dtype.kind == "f" and bool((y == y.round()).all())
    if isinstance(targets, ClassTargets) and are_whole_floats:
        return "classification"
    return task


def _most_rows(form: InputForm) -> int:
    return min(_MOST_ROWS, _MOST_VALUES // math.prod(form.coded_shape))


def _all_rows(source: Source, limit: int, as_cells: bool) -> CheckedBatch | None:
    """A copy of the source's rows, if they are no more than the limit."""
    batches = source.feed.ahead(limit + 1)
    if sum(batch.counted_rows for batch in batches) > limit:
        return None
    if as_cells:
        tables = [replace(batch, x=source.form.cells_of(batch.x)) for batch in batches]
        table = _joined(tables)
        return table[np.flatnonzero(table.weight)]
    rows = concatenate([rows for batch in batches for rows in source.rows_of(batch)])
    return CheckedBatch(rows.x, rows.y, rows.weight, EARLIER_ROWS, True, rows.keys)


def _joined(parts: list[CheckedBatch]) -> CheckedBatch:
    is_converted = parts[0].is_converted
    inputs = [part.x for part in parts]
    return CheckedBatch(
        x=joined(inputs) if is_converted else stacked(inputs),
        y=joined_targets([part.y for part in parts]),
        weight=np.concatenate([part.weight for part in parts]),
        where=EARLIER_ROWS,
        is_converted=is_converted,
        keys=joined_keys([(part.keys, len(part.y)) for part in parts]),
    )
