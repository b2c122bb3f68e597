"""The automatic ridge.

With few rows it is found by leaving each out in turn. With more it has the greatest marginal
likelihood, which needs only the system's own sums. So would generalised cross-validation, but that
is blind to rows of high leverage, and on tables chose ridges up to a thousand times too small.

Both would take nodes that have seen the targets at their word. So such a model keeps the ridge
that was best on rows which those nodes did not see.

Of ridges that are nearly as good the largest is taken, since on few rows a small one often wins by
chance. The rows' mean leverage is the share of some columns of random signs that the fit
reproduces, so all this needs only solves, which any worker can serve. A classifier needs only the
right score to be the largest, and bears less ridge than squared error does.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from torch_bls.auto.margins import Margin, Trial
from torch_bls.auto.recipe import NodeRecipe
from torch_bls.data.source import CALIBRATION_ROWS
from torch_bls.judging.unseen import Sample
from torch_bls.ridge.path import REACH, RidgePath, ridge_ladder
from torch_bls.ridge.system import RidgeSystem, round_ridge_up

# Ridges in units of a row's energy.
_FIRST_PIVOT = 0.01
_LARGEST = 1e3

_MOST_DISCOUNT = 8.0  # of the ridge, for classes that are wholly explained
_HARMLESS_FACTOR = 2.0  # on the ridge of corrections
_MOST_PIVOTS = 4  # each costs a factorisation
_STRIDE = REACH / 4  # from the edge of one pivot's reach to the next, which may be rounded up
_PER_DECADE = 8  # ridges that are compared, finer than the steps of `_coarse`
_LARGER_RIDGE = Margin(share=1e-4, standard_errors=0.5, favours_rival=True)


class RidgeChoice(NamedTuple):
    ridge: float
    path: RidgePath | None = None  # by which it was found


def best_ridge(
    sample: Sample | None,
    system: RidgeSystem,
    recipe: NodeRecipe,
    may_discount: bool,
    near: float | None = None,
) -> RidgeChoice:
    """Never less than can be solved and certified. `near` is a guess, which may save work."""
    floor = system.smallest_ridge()
    if recipe.held_out_ridge is not None:
        choice = RidgeChoice(recipe.held_out_ridge * system.row_energy)
    elif sample is not None and (sample.is_whole_and_small or not sample.is_of_all_rows):
        with system.meter.phase("ridge"):
            choice = _by_leaving_out(sample, floor)
    else:
        choice = _by_evidence(system, floor, near)
        if recipe.keeps_to_line:
            choice = _silencing_enhancement(choice, system, recipe.linear_share or 1.0)
        elif may_discount:
            choice = _discounted(choice, system)
    return RidgeChoice(max(_coarse(choice.ridge), round_ridge_up(floor)), choice.path)


def best_sample_ridge(system: RidgeSystem, recipe: NodeRecipe, effective_rows: float) -> float:
    """For rows that will stand for many more, so that their ridge grows with them.

    It may then be less than their own, the more so the better they cover the columns.
    """
    own = best_ridge(None, system, recipe, may_discount=False)
    coverage = max(1.0, effective_rows / system.columns)
    ridge = _coarse(own.ridge / min(coverage**2, _MOST_DISCOUNT))
    if own.path is not None and 1 / _HARMLESS_FACTOR <= ridge / own.path.pivot <= _HARMLESS_FACTOR:
        ridge = own.path.pivot  # which is factorised already
    return max(ridge, round_ridge_up(system.smallest_ridge()))


def _by_leaving_out(sample: Sample, floor: float) -> RidgeChoice:
    """The largest ridge that the best does not beat, since a small one often wins by chance."""
    encoded = sample.distinct
    largest = max(floor, _LARGEST * sample.left_out.row_energy)
    ridges = ridge_ladder(floor, largest, _PER_DECADE)
    errors = sample.left_out.errors(ridges) * torch.from_numpy(encoded.caps)[:, None]
    errors /= float(errors[:, -1].mean()) or 1.0  # a trial's unit is the error of a constant
    trials = [Trial(column, encoded.observations) for column in errors.T]
    best = int(errors.sum(dim=0).argmin())
    chosen = best
    while chosen + 1 < len(ridges) and _LARGER_RIDGE.accepts(trials[chosen + 1], trials[best]):
        chosen += 1
    return RidgeChoice(ridges[chosen])


def _by_evidence(system: RidgeSystem, floor: float, near: float | None) -> RidgeChoice:
    """From one factorisation; or if the best lies beyond its reach, from another out there."""
    energy = system.row_energy
    pivot = max(near or round_ridge_up(_FIRST_PIVOT * energy), round_ridge_up(floor))
    direction = 0  # in which the pivot has moved, so that it never turns back
    for _ in range(_MOST_PIVOTS):
        path = RidgePath(system, pivot)
        ridges = ridge_ladder(max(floor, pivot / REACH), pivot * REACH, _PER_DECADE)
        slopes = np.array([path.evidence_slope(ridge) for ridge in ridges])
        evidence = slopes.cumsum() - slopes / 2
        best = ridges[int(evidence.argmax())]
        if best == ridges[-1] and best < _LARGEST * energy and direction >= 0:
            pivot = round_ridge_up(best * _STRIDE)
            direction = 1
        elif best == ridges[0] and best > 2 * floor and direction <= 0:
            pivot = round_ridge_up(max(floor, best / _STRIDE))
            direction = -1
        else:
            break
    return RidgeChoice(best, path)


def _discounted(choice: RidgeChoice, system: RidgeSystem) -> RidgeChoice:
    """For classes: the largest score stays the largest under noise that squared error would smooth
    away. That holds the less where little of the targets is explained."""
    assert choice.path is not None
    totals = system.energy[system.problem.sign_columns :]
    variance = 1 - float((totals / totals.sum()).square().sum())
    explained = 1 - choice.path.error_share(choice.ridge) / (variance or 1.0)
    return choice._replace(ridge=choice.ridge / _MOST_DISCOUNT ** max(0.0, explained))


def _silencing_enhancement(
    choice: RidgeChoice, system: RidgeSystem, linear_share: float
) -> RidgeChoice:
    """Until the rows far outnumber those on which the search found no use for those nodes."""
    searched_share = min(1.0, CALIBRATION_ROWS / (system.rows - system.faded_rows))
    return choice._replace(ridge=max(choice.ridge, searched_share * system.trace / linear_share))


def _coarse(ridge: float) -> float:
    """The nearest of ..., 0.5, 1, 2, 3, 5, 10, ..., so that rounding cannot sway the choice."""
    exponent = math.floor(math.log10(ridge))
    steps = [float(f"{digit}e{exponent}") for digit in (1, 2, 3, 5, 10)]
    return min(steps, key=lambda step: abs(math.log(step / ridge)))
