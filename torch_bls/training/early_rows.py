"""The first rows of a stream, kept so that a poor start does not fix the layers for ever.

While they are kept, an increment that brings much that is new fits again from nothing.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from torch_bls.data.rows import Rows, concatenate
from torch_bls.data.source import Source
from torch_bls.data.targets import ClassTargets, Targets, labels_of
from torch_bls.ridge.system import RidgeSystem
from torch_bls.training.sampling import CALIBRATION_ROWS, looks_sorted
from torch_bls.training.settings import Settings

_FEW_ROWS = 256
_GROWTH = 1.5
_MOST_ROWS, _MOST_VALUES = 2**15, 2**25


@dataclass(frozen=True, kw_only=True)
class EarlyRows:
    rows: Rows  # all so far
    calibrated: int  # how many of them the layers were calibrated on
    settings: Settings
    is_stream: bool  # whether it began with `partial_fit`
    goes_by_sizes: bool = False  # since a worker could tell from a new fit that a class has come

    def are_outgrown_by(self, new: Rows, targets: Targets) -> bool:
        total = len(self.rows) + len(new)
        if total >= _GROWTH * self.calibrated:
            return True
        if self.goes_by_sizes or not isinstance(targets, ClassTargets):
            return False
        has_new_class = not set(np.unique(labels_of(new.y)).tolist()) <= set(targets.labels)
        return has_new_class and (total <= CALIBRATION_ROWS or len(targets.labels) < 2)

    def with_rows(self, kept: list[Rows] | None) -> "EarlyRows | None":
        """None if there was no room for the rows."""
        return replace(self, rows=concatenate([self.rows, *kept])) if kept else None


def room_for(source: Source) -> int:
    assert source.form is not None
    return min(_MOST_ROWS, _MOST_VALUES // math.prod(source.form.shape))


def rows_to_keep(source: Source, system: RidgeSystem, is_stream: bool) -> int:
    return room_for(source) if is_stream else _enough(system, is_stream)


def early_rows(
    kept: list[Rows] | None,
    settings: Settings,
    targets: Targets,
    system: RidgeSystem,
    is_stream: bool,
) -> EarlyRows | None:
    """Those of a fit from nothing, unless it was calibrated well enough."""
    if not kept:
        return None
    rows, enough = concatenate(kept), _enough(system, is_stream)
    has_one_class = isinstance(targets, ClassTargets) and len(targets.labels) < 2
    is_partial = has_one_class or (enough > _FEW_ROWS and looks_sorted(rows.y))
    if len(rows) >= enough and (system.shows_only_sizes or not is_partial):
        return None
    task = "classification"
    if not isinstance(targets, ClassTargets):
        task = "multilabel" if targets.is_multilabel else "regression"
    return EarlyRows(
        rows=rows,
        calibrated=len(rows),
        settings=replace(settings, task=task),
        is_stream=is_stream,
        goes_by_sizes=system.shows_only_sizes,
    )


def _enough(system: RidgeSystem, is_stream: bool) -> int:
    """Fitting again would send the rows again, so an outsourced stream soon stops doing that."""
    return CALIBRATION_ROWS if is_stream and not system.is_outsourced else _FEW_ROWS
