"""The automatic ridge.

With few rows it has the least leave-one-out error. With more it has the greatest marginal
likelihood, which needs only the system's own sums. So would generalised cross-validation, but that
is blind to rows of high leverage, and on tables chose ridges up to a thousand times too small.

Rule nodes have seen the targets, and both methods would take them at their word. So their model
keeps the ridge that calibration found best on rows which the trees did not see.
"""

import math
from dataclasses import dataclass

import numpy as np

from torch_bls.auto.recipe import NEARLY_LINEAR, NodeRecipe
from torch_bls.data.source import CALIBRATION_ROWS
from torch_bls.data.targets import ClassTargets
from torch_bls.judging import left_out_ridge
from torch_bls.judging.unseen import Encoded, Sample
from torch_bls.ridge.path import REACH, RidgePath, ridge_ladder
from torch_bls.ridge.system import RidgeSystem, round_ridge_up

_FIRST_PIVOT = 0.01  # in units of a row's energy
_MOST_PIVOTS = 4  # each costs a factorisation
_PER_DECADE = 16  # ridges that are compared, far finer than the steps of `_coarse`

# The factors by which the next pivot's reach overlaps the last one's.
_UPWARD_OVERLAP = 4
_DOWNWARD_OVERLAP = 1.2

# For classes the ridge is divided by a discount that rises with the rows for each column. These
# were set on held-out training rows; `benchmarks.auto_ridge` shows what they lose.
_LEAST_DISCOUNT = 2.5
_DISCOUNT_PER_ROW = 0.5
_MOST_DISCOUNT = 8.0
_WELL_EXPLAINED = 0.5  # the share of the targets' variance from which the whole discount applies

# The ridges, in units of a row's energy, among which a nearly linear classifier's is raised.
_RANKING_RIDGES = (1e-3, left_out_ridge.LARGEST_FOR_CLASSES)
_RANKING_PER_DECADE = 4
_MOST_RAISE = 10.0


@dataclass(frozen=True)
class RidgeChoice:
    ridge: float
    path: RidgePath | None = None  # by which it was found


@dataclass(frozen=True)
class _Estimate:
    """The ridge that is best for squared error."""

    ridge: float
    error: float  # mean square, on unseen rows
    rows: int  # that count as independent
    path: RidgePath | None = None


def best_ridge(
    sample: Sample | None, system: RidgeSystem, recipe: NodeRecipe, near: float | None = None
) -> RidgeChoice:
    """Never less than can be solved and certified. `near` is a guess, which may save work."""
    floor = system.smallest_ridge()
    if recipe.held_out_ridge is not None:
        ridge = recipe.held_out_ridge * system.trace / system.rows
        return RidgeChoice(max(_coarse(ridge), round_ridge_up(floor)))

    is_nearly_linear = recipe.is_nearly_linear
    if sample is None:
        estimate = _by_evidence(system, floor, near, is_nearly_linear)
        return RidgeChoice(max(_coarse(estimate.ridge), round_ridge_up(floor)), estimate.path)
    may_leave_out = sample.is_whole_and_small or not sample.is_of_all_rows
    if may_leave_out:
        estimate = _by_leaving_out(sample, system, floor, is_nearly_linear)
    else:
        estimate = _by_evidence(system, floor, near, is_nearly_linear)

    ridge = estimate.ridge
    if isinstance(sample.targets, ClassTargets):
        if not is_nearly_linear:
            ridge /= _discount_for_classes(estimate, sample, system.columns)
        if may_leave_out and len(sample.targets.labels) <= left_out_ridge.MOST_CLASSES:
            with system.meter.phase("ridge"):
                ridge = left_out_ridge.for_probabilities(ridge, sample, floor, is_nearly_linear)
        elif is_nearly_linear:
            ridge = _for_nearly_linear_classes(ridge, sample, system)
    return RidgeChoice(max(_coarse(ridge), round_ridge_up(floor)), estimate.path)


def _by_leaving_out(
    sample: Sample, system: RidgeSystem, floor: float, is_nearly_linear: bool
) -> _Estimate:
    with system.meter.phase("ridge"):
        ridge, error = left_out_ridge.least_squared_error(sample, floor, is_nearly_linear)
    rows = int(sample.distinct.observations.sum()) if sample.is_whole_and_small else system.rows
    return _Estimate(ridge, error, rows)


def _by_evidence(
    system: RidgeSystem, floor: float, near: float | None, is_nearly_linear: bool
) -> _Estimate:
    """From one factorisation; or if the best lies beyond its reach, from another out there."""
    energy = system.trace / system.rows
    pivot = max(near or round_ridge_up(_FIRST_PIVOT * energy), round_ridge_up(floor))
    direction = 0  # in which the pivot has moved, so that it never turns back
    for _ in range(_MOST_PIVOTS):
        path = RidgePath(system, pivot)
        ridges = ridge_ladder(max(floor, pivot / REACH), pivot * REACH, _PER_DECADE)
        slopes = np.array([path.evidence_slope(ridge) for ridge in ridges])
        evidence = slopes.cumsum() - slopes / 2
        best = ridges[int(evidence.argmax())]
        if is_nearly_linear:  # among few weights, the intercept's would sway the evidence
            best = max(best, min(ridges, key=path.error_share))
        if best == ridges[-1] and best < left_out_ridge.LARGEST * energy and direction >= 0:
            pivot = round_ridge_up(best * REACH / _UPWARD_OVERLAP)
            direction = 1
        elif best == ridges[0] and best > 2 * floor and direction <= 0:
            pivot = round_ridge_up(max(floor, best / REACH * _DOWNWARD_OVERLAP))
            direction = -1
        else:
            break
    error = path.error_share(best)  # one-hot targets have a mean square of one
    return _Estimate(best, error, system.rows, path)


def _discount_for_classes(estimate: _Estimate, sample: Sample, columns: int) -> float:
    """The largest score stays the largest under noise that squared error would smooth away.

    That holds the more as rows outnumber columns, and the less where little is explained.
    """
    discount = min(_MOST_DISCOUNT, _LEAST_DISCOUNT + _DISCOUNT_PER_ROW * estimate.rows / columns)
    variance = _mean_square(sample.distinct, is_centred=True) or 1.0
    explained = 1 - estimate.error / variance
    return discount ** min(1.0, max(0.0, explained / _WELL_EXPLAINED))


def _for_nearly_linear_classes(ridge: float, sample: Sample, system: RidgeSystem) -> float:
    """The search found no use for the enhancement nodes in the calibration rows.

    They can still lower the squared error, by following the curve of a small risk, but that spoils
    the ranking. So the ridge keeps them shrunk, until the rows far outnumber the search's.
    """
    searched_share = min(1.0, CALIBRATION_ROWS / system.rows)
    silencing_ridge = searched_share * system.trace / NEARLY_LINEAR
    with system.meter.phase("ridge"):
        return max(ridge * _raise_for_ranking(sample), silencing_ridge)


def _raise_for_ranking(sample: Sample) -> float:
    """How much more ridge is best when the scores may be scaled up again afterwards.

    Squared error counts scores that are too small against a ridge; a choice among classes does not.
    """
    _, Y, weight, _ = sample.left_out_rows
    Y = (Y - weight @ Y / weight.sum()) * weight.sqrt()[:, None]
    low, high = _RANKING_RIDGES
    energy = sample.left_out.row_energy
    ridges = ridge_ladder(low * energy, high * energy, _RANKING_PER_DECADE)
    errors = []
    agreements = []
    for ridge in ridges:
        residuals = sample.left_out.residuals([ridge])[:, 0]
        scores = Y - residuals
        errors.append(float(residuals.square().sum()))
        agreements.append(float((scores * Y).sum() / scores.norm().clamp(min=1e-30)))
    ratio = ridges[np.argmax(agreements)] / ridges[np.argmin(errors)]
    return float(np.clip(ratio, 1, _MOST_RAISE))


def _mean_square(encoded: Encoded, is_centred: bool) -> float:
    shares = encoded.capped_weight / encoded.capped_weight.sum()
    Y = encoded.Y
    if is_centred:
        Y = Y - shares @ Y
    return float(shares @ Y.square().sum(dim=1))


def _coarse(ridge: float) -> float:
    """The nearest of ..., 0.5, 1, 2, 3, 5, 10, ..., so that rounding cannot sway the choice."""
    exponent = math.floor(math.log10(ridge))
    steps = [float(f"{digit}e{exponent}") for digit in (1, 2, 3, 5, 10)]
    return min(steps, key=lambda step: abs(math.log(step / ridge)))
