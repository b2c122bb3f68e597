"""What held-out groups, or the last rows, say of a fit on the others, before they are learnt.

The standard error is that of a mean over groups or stretches of time, with one more imagined, since
a few may all have gone well. Rows that miss together count as fewer, which widens an interval about
as Student's t would.
"""

import copy
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_bls.data.judging_keys import JudgedBy
from torch_bls.data.rows import Rows, weight_caps
from torch_bls.data.targets import ClassTargets, Targets
from torch_bls.judging.probabilities import calibrated_loss
from torch_bls.judging.unseen import UnseenScores
from torch_bls.ridge.gram import pad_columns
from torch_bls.ridge.system import RidgeSystem, round_ridge_up
from torch_bls.ridge.thin import rough_product

JUDGING_ROWS = 4096  # that are scored, at most

_MOST_VALUES = 2**21  # of the scores that a model keeps
_MOST_KNOWN_GROUPS = 2**16
_ENOUGH_ROWS = 64
_ENOUGH_SHARE = 0.1  # of a small model's rows
_STRETCHES = 8  # of time, which count as groups do
_FIRST_RIDGE = 0.1  # in units of a row's energy


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """Rows with the scores that they got before any row of their group, or as late, was learnt."""

    by: JudgedBy
    scores: Tensor
    Y: Tensor
    weight: Tensor
    keys: np.ndarray  # of a verdict by time, in rising order within each call

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def description(self) -> str:
        if self.by == "time":
            return f"{len(self):,} of the last rows, before they were learnt"
        groups = len(np.unique(self.keys))
        return f"{len(self):,} rows of {groups:,} group(s), before those groups were learnt"

    def is_enough_for(self, learnt_rows: int) -> bool:
        """Whether it is a better guide than rows like the model's own."""
        return len(self) >= min(_ENOUGH_ROWS, _ENOUGH_SHARE * learnt_rows)

    def unseen(self, outputs: int) -> UnseenScores:
        groups = self.keys if self.by == "groups" else stretches(np.arange(len(self)))
        scores = pad_columns(self.scores, outputs)
        Y = pad_columns(self.Y, outputs)
        return UnseenScores(scores, Y, self.weight, torch.ones_like(self.weight), groups)

    def followed_by(self, later: "Verdict") -> "Verdict":
        """Of too many rows, it keeps the latest by time, and an even part of all groups."""
        if later.by != self.by:
            return later
        outputs = later.Y.shape[1]
        count = len(self) + len(later)
        kept = min(count, JUDGING_ROWS, max(len(later), _MOST_VALUES // outputs))
        places = np.arange(count - kept, count)
        if self.by == "groups":
            places = np.linspace(0, count - 1, kept).round().astype(np.int64)
        return replace(
            later,
            scores=torch.cat([pad_columns(self.scores, outputs), later.scores])[places],
            Y=torch.cat([pad_columns(self.Y, outputs), later.Y])[places],
            weight=torch.cat([self.weight, later.weight])[places],
            keys=np.concatenate([self.keys, later.keys])[places],
        )


class Judges:
    """Held-out rows. Those of a class that the fit has no column for can say nothing of it."""

    def __init__(
        self,
        rows: Rows,
        by: JudgedBy,
        targets: Targets,
        outputs: int,
        matrix: Callable[[Tensor], Tensor],
    ) -> None:
        assert rows.keys is not None
        Y, weight = copy.deepcopy(targets).encode(rows)
        weight = weight * weight_caps(rows.weight)
        places = np.flatnonzero((weight > 0) & ~Y[:, outputs:].any(dim=1).numpy())
        places = places[rows.keys[places].argsort(kind="stable")]
        self._by = by
        self._has_classes = isinstance(targets, ClassTargets)
        self._A = matrix(rows[places].x) if len(places) else None
        self._Y = Y[places, :outputs]
        self._weight = torch.from_numpy(weight[places])
        self._keys = rows.keys[places]

    def __len__(self) -> int:
        return len(self._keys)

    def of(self, W: Tensor) -> Verdict:
        assert self._A is not None
        scores = rough_product(self._A, W)
        return Verdict(by=self._by, scores=scores, Y=self._Y, weight=self._weight, keys=self._keys)

    def of_ridges(self, system: RidgeSystem, given: Sequence[float]) -> dict[float, Verdict]:
        """For each ridge that was given, or else for the best one."""
        floor = round_ridge_up(system.smallest_ridge())

        @functools.cache
        def verdict_at(ridge: float) -> Verdict:
            return self.of(system.solve(ridge))

        if given:
            return {ridge: verdict_at(max(ridge, floor)) for ridge in given}
        first = round_ridge_up(_FIRST_RIDGE * system.row_energy)
        loss_at = functools.cache(lambda ridge: self._loss(verdict_at(ridge)))
        best = _descended(loss_at, max(first, floor), floor, system.trace)
        return {best: verdict_at(best)}

    def _loss(self, verdict: Verdict) -> float:
        """A class needs only the largest score, however a ridge has shrunk them all."""
        if self._has_classes:
            return calibrated_loss(verdict.scores, verdict.Y, verdict.weight)
        return float((verdict.Y - verdict.scores).square().sum(dim=1) @ verdict.weight)


def stretches(times: np.ndarray) -> np.ndarray:
    """For each row, the number of its stretch of time."""
    return times.argsort(kind="stable").argsort() * _STRETCHES // len(times)


def with_groups(known: np.ndarray | None, keys: np.ndarray) -> np.ndarray:
    """The keys of the groups that a model has learnt. Of too many, later ones are forgotten."""
    if known is None:
        known = keys[:0]
    if len(known) >= _MOST_KNOWN_GROUPS:
        return known
    return np.union1d(known, keys[~np.isnan(keys)])


def _descended(loss_at: Callable[[float], float], start: float, low: float, high: float) -> float:
    """By factors of ten for as long as the loss falls, and then of three. Each costs a solve."""
    best = start
    for factor in (10, 1 / 10):
        while low <= (ridge := _stepped(best, factor)) <= high and loss_at(ridge) < loss_at(best):
            best = ridge
    nearby = [ridge for factor in (3, 1 / 3) if low <= (ridge := _stepped(best, factor)) <= high]
    return min([best, *nearby], key=loss_at)


def _stepped(ridge: float, factor: float) -> float:
    """On the ladder of ..., 0.1, 0.3, 1, 3, 10, ..."""
    return round_ridge_up(0.8 * ridge * factor)
