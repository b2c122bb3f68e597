"""The first rows of a stream, kept so that a poor start does not fix the layers for ever.

While they are kept, an increment that brings much that is new fits again from nothing.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from torch_bls.data.rows import Rows, concatenate
from torch_bls.data.source import Source
from torch_bls.data.targets import ClassTargets, Targets, labels_of
from torch_bls.training.sampling import CALIBRATION_ROWS, looks_sorted
from torch_bls.training.settings import Settings

FEW_ROWS = 256

_GROWTH = 1.5
_MOST_ROWS, _MOST_VALUES = 2**15, 2**25


@dataclass(frozen=True, kw_only=True)
class EarlyRows:
    rows: Rows  # all so far
    calibrated: int  # how many of them the layers were calibrated on
    enough: int  # rows, after which the layers stay
    settings: Settings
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


def early_rows(
    kept: list[Rows] | None, enough: int, settings: Settings, targets: Targets, goes_by_sizes: bool
) -> EarlyRows | None:
    """Those of a fit from nothing, unless it was calibrated well enough."""
    if not kept:
        return None
    rows = concatenate(kept)
    has_one_class = isinstance(targets, ClassTargets) and len(targets.labels) < 2
    is_partial = has_one_class or (enough > FEW_ROWS and looks_sorted(rows.y))
    if len(rows) >= enough and (goes_by_sizes or not is_partial):
        return None
    is_multilabel = not isinstance(targets, ClassTargets) and targets.is_multilabel
    task = "classification" if isinstance(targets, ClassTargets) else "regression"
    settings = replace(settings, task="multilabel" if is_multilabel else task)
    return EarlyRows(
        rows=rows,
        calibrated=len(rows),
        enough=enough,
        settings=settings,
        goes_by_sizes=goes_by_sizes,
    )
