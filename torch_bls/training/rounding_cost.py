"""What rounding the rows has cost the model: the figure in the report, and the warning."""

from dataclasses import replace

from torch import Tensor

from torch_bls.arrays import norm
from torch_bls.errors import warn
from torch_bls.judging.unseen import Sample
from torch_bls.ridge.report import Report
from torch_bls.ridge.rounding_loss import ErrorCurve, RoundedFit, measured_loss
from torch_bls.ridge.system import RidgeSystem, round_ridge_up
from torch_bls.training.fitted import Fitted

_HARMFUL_LOSS = 0.05  # of squared error
_GROWTH_TO_MEASURE = 1 + 1 / 16  # of the noise


def with_measured_loss(
    report: Report, sample: Sample, system: RidgeSystem, W: Tensor, is_ridge_chosen: bool
) -> Report:
    if not _is_worth_measuring(report, system):
        return report
    with system.meter.phase("rounding"):
        loss = _loss_on_sample(sample, system, W, report.ridge, is_ridge_chosen)
    if loss is None:
        loss = report.rounding_loss
    return replace(report, rounding_loss=loss, client_seconds=dict(system.meter.seconds))


def _is_worth_measuring(report: Report, system: RidgeSystem) -> bool:
    """Measuring is slow, so the report keeps its estimate from the sums unless that may mislead.

    On a coarse wire the estimate is too low. On a fine one it is too high, which matters only
    where it would cause a warning.
    """
    if report.rounding_loss is None:
        return False
    return system.rounding.is_coarse or _is_harmful(report)


def _is_harmful(report: Report) -> bool:
    return report.rounding_loss is not None and report.rounding_loss > _HARMFUL_LOSS


def _loss_on_sample(
    sample: Sample, system: RidgeSystem, W: Tensor, ridge: float, is_ridge_chosen: bool
) -> float | None:
    encoded = sample.distinct
    if len(encoded.rows) < 2 or not sample.all_left_out.row_energy:
        return None
    left_out = sample.all_left_out
    residuals = encoded.Y - sample.fitted_scores(encoded.rows, W)
    sample_error = float(encoded.capped_weight @ residuals.square().sum(dim=1))
    # Rule nodes get their ridge from held-out exact rows, and the noise can only raise it.
    is_raised = ridge <= round_ridge_up(system.smallest_ridge())
    is_ridge_best = is_ridge_chosen and sample.is_held_out and not is_raised
    fit = RoundedFit(
        columns=system.columns,
        ridge=ridge,
        is_ridge_chosen=is_ridge_chosen and not is_ridge_best,
        is_ridge_best=is_ridge_best,
        noise_ridge=system.rounding.noise_ridge,
        weight_energy=norm(W) ** 2,
        target_energy=float(system.energy[system.problem.sign_columns :].sum()),
        training_error=sample_error / sample.share,
    )
    curve = ErrorCurve.from_sample(left_out, encoded.observations, encoded.caps, sample.share)
    return measured_loss(curve, fit)


def standing_loss(earlier: Fitted, system: RidgeSystem) -> float | None:
    """The loss that was measured for a model of much the same rows, unless the noise has grown."""
    assert earlier.state is not None and earlier.report is not None
    before = earlier.state.sums.rounding
    if not before.is_coarse:
        return None
    if system.rounding.noise_ridge > before.noise_ridge * _GROWTH_TO_MEASURE:
        return None
    return earlier.report.rounding_loss


def warn_of_rounding(report: Report) -> None:
    if not _is_harmful(report):
        return
    finer = "LocalRidgeSolver"
    if report.wire_bits in (4, 8, 16, 32):
        finer = f"wire_bits={2 * report.wire_bits}"
    warn(
        "Rounding the rows before they were sent has hurt the model: its squared error is about "
        f"{report.rounding_loss:.0%} higher (report.rounding_loss). Fit with {finer}, and look for "
        "wild values such as a code for a gap."
    )
