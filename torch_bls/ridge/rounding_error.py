"""How far rounding A before it is sent moves the answer. docs/security.md derives the estimate.

Its margin is wide in case one direction carries all the error, and narrower where the inverse's
norm shows that many share it. Where the answer may be mostly noise, it says little of the exact
one's size, which must still be large enough to fit the targets as well.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bls.arrays import norm
from torch_bls.ridge.sums import Rounding

GAIN_PROBES = 8
SPOILED = 0.01  # the relative error from which `solve` and `pinv` warn

# Were a single direction to carry all the error, the error over its estimate would follow Student's
# t with GAIN_PROBES degrees of freedom, and pass this margin 4 times in 100,000.
_MARGIN = 8.0
_DEVIATIONS = 5.0  # the norm of Gaussian noise strays so far under 4 times in a million
_NEGLIGIBLE_ERROR = 1e-4  # of the targets' energy; a rise below this is no loss


@dataclass(frozen=True)
class RoundingEffect:
    """`Report` describes these as rounding_error, prediction_change and rounding_loss."""

    error: float | None = None
    prediction_change: float | None = None
    loss: float | None = None


class Norms(NamedTuple):
    """What a system measures of an answer: the last fields of `Solved`."""

    targets: float
    rhs: float
    weights: float
    residual: float
    inverse: float


@dataclass(frozen=True)
class Solved:
    """Frobenius norms of a solve with the rounded matrix Ã = A + E, and M = (ÃᵀÃ + λI)⁻¹."""

    ridge: float
    rows: int
    columns: int
    trace: float  # ‖A‖²
    targets: float  # ‖Y‖
    rhs: float  # ‖ÃᵀY‖
    weights: float  # ‖W̃‖
    residual: float  # at least ‖Y − ÃW̃‖
    inverse: float  # ‖M‖


class _Estimate(NamedTuple):
    distance: float  # at least ‖W̃ − W‖
    shortest: float  # at most ‖W‖


def effect_of(
    solved: Solved, noise: float, rounding: Rounding, dtype: torch.dtype, has_targets: bool
) -> RoundingEffect:
    error = relative_error(solved, noise, rounding)
    if rounding.lacks_rows:
        error = max(error, _largest_error(solved))
    # The keys are orthogonal, and the answer is stored, only to the precision of A.
    error += 8 * torch.finfo(dtype).eps
    if not has_targets:
        return RoundingEffect(error)
    budget = rounding.budget
    harmless_ridge = 0.0 if budget is None else budget.harmless_ridge
    change = score_change(solved, noise) / solved.targets
    harmful_change = score_change(solved, noise, harmless_ridge) / solved.targets
    own_error = (solved.residual / solved.targets) ** 2 + _NEGLIGIBLE_ERROR
    least_loss = 0.0
    if budget is not None:
        # A fit of few rows may leave almost no residual, and still errs on new ones.
        own_error = max(own_error, budget.unseen_error(solved.rows))
        least_loss = budget.harm(rounding.noise_ridge, solved.rows)
    loss = max(harmful_change**2 / own_error, least_loss)
    return RoundingEffect(error, change, loss)


def _largest_error(solved: Solved) -> float:
    """How far apart any two ridge solutions for these targets can be."""
    if solved.weights == 0 or solved.ridge == 0:
        return 1.0
    return 1 + solved.targets / (2 * math.sqrt(solved.ridge)) / solved.weights


def relative_error(solved: Solved, noise: float, rounding: Rounding) -> float:
    """An estimate from above of ‖W̃ − W‖, over the smaller of ‖W̃‖ and ‖W‖."""
    s = solved
    if noise == 0 or s.targets == 0 or s.trace == 0:
        return 0.0
    if s.weights == 0 or s.ridge == 0:  # everything may have been rounded away
        return 1.0
    peak = noise
    if rounding.noise is not None:
        peak = max(noise, float(rounding.noise.max()))
    estimates = [_in_any_direction(s, noise)]
    # The narrower margin leaves no room for what is not independent noise: clipping, or the
    # errors of the keys themselves, which count on a wire of floats.
    if rounding.wire_bits in (8, 16) and not rounding.has_four_bits:
        estimates.append(_in_many_directions(s, noise, peak, s.ridge - rounding.least_ridge / 2))

    distance = min(estimate.distance for estimate in estimates)
    shortest = max(estimate.shortest for estimate in estimates)
    shortest = max(shortest, _shortest_that_fits(s, peak))
    of_exact = min(distance, s.weights + shortest) / shortest
    return max(distance / s.weights, of_exact)


def _in_any_direction(solved: Solved, noise: float) -> _Estimate:
    """W̃ − W = M Eᵀ(Y − AW) − M ÃᵀE W, and E is taken as noise of this standard deviation."""
    s = solved
    inverse = min(s.inverse, math.sqrt(s.columns) / s.ridge)
    bias = noise * s.rows * noise * min(inverse, 1 / s.ridge)  # EᵀE acts as a further ridge
    fixed = _MARGIN * noise * inverse * (s.residual + noise * math.sqrt(s.rows) * s.weights)
    proportional = _MARGIN * noise * math.sqrt(math.sqrt(s.columns) * inverse) + 2 * bias

    largest = s.targets / (2 * math.sqrt(s.ridge))  # no ridge solution is longer
    if proportional < 1:
        largest = min(largest, (s.weights + fixed) / (1 - proportional))
    distance = min(fixed + proportional * largest, s.weights + largest)
    return _Estimate(distance, (s.weights - fixed) / (1 + proportional))


def _in_many_directions(solved: Solved, noise: float, peak: float, lowest: float) -> _Estimate:
    """The same terms, about V: the solution for A with the noise's further ridge.

    M stretches no direction by more than 1 / `lowest`. So where ‖M‖ is far above that, the error is
    spread over many directions, and strays little from its mean. No column has over `peak` noise.
    """
    s = solved
    if lowest <= 0:
        return _Estimate(math.inf, 0.0)
    in_one_direction = peak / lowest
    shortfall = _DEVIATIONS * in_one_direction / math.sqrt(2 * GAIN_PROBES)  # of the probes
    in_all = shortfall + math.hypot(shortfall, noise * s.inverse)
    disturbance = s.residual + peak * math.sqrt(s.rows) * s.weights
    fixed = (in_all + _DEVIATIONS * in_one_direction) * disturbance
    rank = min(s.rows, s.columns)
    proportional = peak * (math.sqrt(rank) + _DEVIATIONS) / (2 * math.sqrt(lowest))
    if proportional >= 1:
        return _Estimate(math.inf, 0.0)

    # ‖V − W‖ is at most `further` times ‖V‖, and at most `pull` times ‖W‖.
    further = (s.rows + s.columns) * peak * in_one_direction
    pull = further / math.sqrt(1 + further)
    longest = (s.weights + fixed) / (1 - proportional)
    shortest = (s.weights - fixed) / (1 + proportional)
    return _Estimate(fixed + (proportional + further) * longest, shortest / (1 + pull))


def _shortest_that_fits(solved: Solved, peak: float) -> float:
    """At most ‖W‖, however much of W̃ is noise.

    W fits the exact rows at least as well as W̃ does, and it explains ⟨W, AᵀY⟩ ≤ ‖W‖‖AᵀY‖ of ‖Y‖².
    """
    s = solved
    stretch = peak * (math.sqrt(s.rows) + math.sqrt(s.columns) + _DEVIATIONS)  # at least ‖E‖₂
    unexplained = min(1.0, (s.residual + stretch * s.weights) / s.targets) ** 2
    by_fit = (1 - unexplained) * s.targets / (s.rhs / s.targets + stretch)
    return max(by_fit, s.rhs / (s.trace + s.ridge) / 2)


def score_change(solved: Solved, noise: float, harmless_ridge: float = 0.0) -> float:
    """An estimate of ‖A(W̃ − W)‖, from the same two terms and the further ridge."""
    s, further = solved, solved.rows * noise**2
    if noise == 0 or s.trace == 0 or s.weights == 0:
        return s.targets if noise and s.trace else 0.0
    ridge, rank = s.ridge + further, min(s.rows, s.columns)
    gain = min(math.sqrt(s.columns) * s.inverse, rank / (4 * ridge))  # at least tr(MGM)
    scatter = noise**2 * (gain * s.residual**2 + rank * s.weights**2)
    bias = (max(0.0, further - harmless_ridge) * s.weights) ** 2 / (4 * ridge)
    return min(s.targets, math.sqrt(scatter + bias))


def residual_norm(targets: float, W: Tensor, B: Tensor, bound: float) -> float:
    """At least ‖Y − AW‖, since ‖Y‖² − ⟨W, B⟩ is its square plus λ‖W‖²."""
    if targets == 0:
        return 0.0
    W, B = W / targets, B / targets
    explained = float((W * B).sum()) - (bound + 1e-15) * norm(W) * norm(B)
    return targets * math.sqrt(min(1.0, max(0.0, 1 - explained)))
