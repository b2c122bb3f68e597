"""The checked arguments of one call to `fit`, `partial_fit` or `add_nodes`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_bls.auto.settings import Ridge, checked_ridge
from torch_bls.data.feed import CheckedBatch, Feed
from torch_bls.data.judging_keys import Judging
from torch_bls.data.targets import labels_of
from torch_bls.ridge.solver import RidgeSolver
from torch_bls.ridge.system import LIGHTEST


@dataclass(frozen=True)
class RidgeRequest:
    given: tuple[float, ...] = ()  # to choose from, smallest first; with none it is automatic
    may_stay: bool = False  # whether an automatic one is kept until the problem has grown

    @classmethod
    def of(cls, ridge: Ridge) -> "RidgeRequest":
        ridge = checked_ridge(ridge)
        if isinstance(ridge, str):
            return cls()
        return cls(ridge if isinstance(ridge, tuple) else (ridge,))

    @property
    def is_auto(self) -> bool:
        return not self.given

    def require_judges(self, validation: Any) -> None:
        if len(self.given) > 1 and validation is None:
            raise ValueError("A list of ridges needs validation= data to choose between them.")


@dataclass(frozen=True)
class Call:
    feed: Feed
    ridge: RidgeRequest
    validation: Feed | None
    progress: bool | None

    @classmethod
    def checked(
        cls,
        data: Any,
        sample_weight: Any,
        ridge: RidgeRequest,
        validation: Any,
        progress: bool | None,
        judging: Judging | None,
    ) -> "Call":
        """Looks into the data, so that what is plainly wrong is refused before any work."""
        ridge.require_judges(validation)
        feed = Feed(data, sample_weight, judging)
        first = feed.first_batch()
        if validation is None:
            return cls(feed, ridge, None, progress)
        validation_feed = Feed(validation)
        # A loader with persistent workers has one iterator, which a second look would reset.
        if validation is not data or not feed.is_repeatable:
            _require_alike(first, validation_feed.first_batch("The validation data"))
        return cls(feed, ridge, validation_feed, progress)

    def can_repeat(self) -> bool:
        validation = self.validation
        if validation is not None and validation.has_begun and not validation.is_repeatable:
            return False
        return self.feed.is_repeatable

    def require_rows_to_mix(self, solver: RidgeSolver | None, class_weight: Any) -> None:
        """Refuse an increment that is too small to hide, before anything is sent."""
        least = 0 if solver is None else solver.min_increment_rows
        wanted = least
        while least:
            batches = self.feed.ahead(wanted)
            rows = _weighty_rows(batches, class_weight)
            if rows >= least:
                return
            seen = sum(batch.counted_rows for batch in batches)
            if seen < wanted:
                raise ValueError(
                    f"partial_fit got {rows} rows of any weight, fewer than "
                    f"min_increment_rows={least}. So few would hardly be mixed, and the cloud "
                    "could tell them apart. Collect more rows first, or lower min_increment_rows."
                )
            wanted = 2 * seen


def _weighty_rows(batches: list[CheckedBatch], class_weight: Any) -> int:
    weights = np.concatenate([batch.weight for batch in batches])
    if class_weight and isinstance(class_weight, dict):
        labels = np.concatenate([labels_of(batch.y) for batch in batches])
        weights = weights * [class_weight.get(label, 1.0) for label in labels.tolist()]
    return int((weights > LIGHTEST * weights.max()).sum())


def _require_alike(training: CheckedBatch, validation: CheckedBatch) -> None:
    kinds = {(batch.y.dtype.kind == "U", batch.y[0].size) for batch in (training, validation)}
    if len(kinds) > 1:
        raise ValueError(
            f"The validation targets, such as {validation.y[0].tolist()!r}, are unlike the "
            f"training targets, such as {training.y[0].tolist()!r}. Give both in one form."
        )
