"""What rounding has cost a model, measured on a sample of rows that were not rounded.

The rounded sums cannot show it, since they have lost the weak directions that it is about. The
sample's leave-one-out errors are carried over to all the rows, with the noise and without it.
That works because a ridge λ on N rows shrinks as a ridge κ for each row would on endless rows,
where λ = κ(N − the degrees of freedom). docs/security.md has the outline.
"""

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from torch_bls.ridge.leave_one_out import LeaveOneOut
from torch_bls.ridge.noise_budget import NEGLIGIBLE_RISE
from torch_bls.ridge.path import REACH

# In units of a row's energy. They begin at about the least ridge that any fit chooses.
_RIDGES = np.logspace(-7, 3, 81)


@dataclass(frozen=True, kw_only=True)
class RoundedFit:
    columns: int
    ridge: float
    is_ridge_chosen: bool  # so that a fit on exact rows could have chosen a smaller one
    is_ridge_best: bool  # on held-out exact rows, so that a little more of it costs nothing
    noise_ridge: float
    weight_energy: float  # ‖W̃‖²
    target_energy: float  # ‖Y‖²
    training_error: float  # squared, on the exact rows, as the sample shows it


@dataclass(frozen=True, kw_only=True)
class ErrorCurve:
    """A fit on all the exact rows, at each of a rising series of ridges."""

    rows: float
    row_ridges: np.ndarray  # κ
    freedom: np.ndarray  # Σ s / (s + κ), over the eigenvalues s of a row's second moments
    square_freedom: np.ndarray  # Σ s² / (s + κ)²
    errors: np.ndarray  # squared, on as many new rows

    @classmethod
    def from_sample(
        cls, left_out: LeaveOneOut, observations: Tensor, caps: np.ndarray, share: float
    ) -> "ErrorCurve":
        """The sample is this `share` of the rows. `caps` scale down its errors, row by row."""
        ridges = left_out.row_energy * _RIDGES
        counts = observations.double().numpy()
        sample_rows = counts.sum()
        unexplained, kept_noise = (part.numpy() for part in left_out.shares(ridges.tolist()))
        mean_unexplained = counts @ unexplained / sample_rows
        mean_kept_noise = counts @ kept_noise / sample_rows

        # A left-out row's error has this much of the others' noise for each unit of its own.
        # More rows average that away, and above all for the rows that the sample finds unusual.
        borrowed = kept_noise / unexplained**2 - 1
        errors = left_out.errors(ridges.tolist()).numpy()
        errors = errors * (1 + share * borrowed) / (1 + borrowed)
        return cls(
            rows=sample_rows / share,
            row_ridges=ridges / (sample_rows * mean_unexplained),
            freedom=sample_rows * (1 - mean_unexplained),
            square_freedom=sample_rows * (1 - mean_unexplained**2 / mean_kept_noise),
            errors=caps @ errors / share,
        )


def measured_loss(curve: ErrorCurve, fit: RoundedFit) -> float | None:
    """The share by which the squared error rose; None if the sample cannot show this ridge."""
    ridges = _ridges_beside_noise(curve, fit.noise_ridge, fit.columns)
    if fit.is_ridge_best and fit.ridge < ridges[0]:
        # Little but the scatter counts there, and the sample's least ridge shows that too.
        fit = replace(fit, ridge=float(ridges[0]))
    if not ridges[0] <= fit.ridge <= ridges[-1]:
        return None
    rounded_errors = _rounded_errors(curve, fit)
    rounded_error = np.interp(fit.ridge, ridges, rounded_errors)
    # Clipping is unlike independent noise. It shows where the targets have little noise to hide it.
    unforeseen = max(0.0, fit.training_error - rounded_error)
    if fit.is_ridge_chosen:
        start = int(np.flatnonzero(ridges <= fit.ridge)[-1])
        best = _best_within_reach(curve.errors, start)
        exact_error = min(curve.errors[best], np.interp(fit.ridge, ridges, curve.errors))
        # So far as the chosen ridge is above the noise's own, its faults are not the rounding's.
        blamed_ridge = max(fit.noise_ridge, ridges[best]) * _ridge_inflation(curve, fit, start)
        excused_ridge = min(fit.ridge, blamed_ridge)
        rounded_error = min(rounded_error, np.interp(excused_ridge, ridges, rounded_errors))
    else:
        exact_ridges = _ridges_beside_noise(curve, 0.0, fit.columns)
        exact_error = np.interp(fit.ridge, exact_ridges, curve.errors)
        if fit.is_ridge_best:
            rounded_error -= _rise_by_slope(curve, fit.ridge, exact_ridges, ridges)
            unforeseen = 0.0  # rule nodes do worse than foreseen on the sample, rounded or not
    rise = max(0.0, rounded_error + unforeseen - exact_error)
    return float(rise / (exact_error + NEGLIGIBLE_RISE * fit.target_energy))


def _ridge_inflation(curve: ErrorCurve, fit: RoundedFit, place: int) -> float:
    """The likeliest ridge is in proportion to the degrees of freedom, which the noise adds to."""
    freedom = _freedom_with_noise(curve, fit.noise_ridge, fit.columns)
    return float(freedom[place] / max(curve.freedom[place], 1.0))


def _rise_by_slope(
    curve: ErrorCurve, ridge: float, exact_ridges: np.ndarray, rounded_ridges: np.ndarray
) -> float:
    """The part of the rise with κ that the curve's slope at the exact fit accounts for.

    The sample lacks the rows that rule nodes have seen, so its best ridge is not that of the fit.
    """
    places = np.arange(len(curve.errors))
    exact = np.interp(ridge, exact_ridges, places)
    rounded = np.interp(ridge, rounded_ridges, places)
    slope = np.interp(exact, places, np.gradient(curve.errors))
    rise = np.interp(rounded, places, curve.errors) - np.interp(exact, places, curve.errors)
    return float(min(rise, slope * (rounded - exact)))


def _best_within_reach(errors: np.ndarray, start: int) -> int:
    """Going to smaller ridges. Like the automatic ridge, it finds no valley behind a wide hill."""
    best = start
    for place in range(start, -1, -1):
        if _RIDGES[best] > REACH * _RIDGES[place]:
            break
        if errors[place] < errors[best]:
            best = place
    return best


def _noise_shares(curve: ErrorCurve, noise_ridge: float) -> np.ndarray:
    """The part of each κ that the noise supplies."""
    return np.minimum(1.0, noise_ridge / curve.rows / curve.row_ridges)


def _freedom_with_noise(curve: ErrorCurve, noise_ridge: float, columns: int) -> np.ndarray:
    """The noise fills the directions that the rows leave empty, and the fit spends some on them."""
    return curve.freedom + _noise_shares(curve, noise_ridge) * (columns - curve.freedom)


def _ridges_beside_noise(curve: ErrorCurve, noise_ridge: float, columns: int) -> np.ndarray:
    """The λ that gives each κ, or zero where the noise alone gives more."""
    noise_shares = _noise_shares(curve, noise_ridge)
    freedom = _freedom_with_noise(curve, noise_ridge, columns)
    ridges = curve.row_ridges * (1 - noise_shares) * np.maximum(0.0, curve.rows - freedom)
    return np.maximum.accumulate(ridges)


def _rounded_errors(curve: ErrorCurve, fit: RoundedFit) -> np.ndarray:
    """At the same κ, the noise adds scatter: it acts as noise in the targets, and is fitted too."""
    weak_freedom = curve.freedom - curve.square_freedom
    noisy_freedom = curve.square_freedom + _noise_shares(curve, fit.noise_ridge) * weak_freedom
    without_scatter = curve.errors * (curve.rows - curve.square_freedom)
    target_noise = fit.noise_ridge * fit.weight_energy
    spare_rows = np.maximum(curve.rows - noisy_freedom, 1e-9)
    return (without_scatter + noisy_freedom * target_noise) / spare_rows
