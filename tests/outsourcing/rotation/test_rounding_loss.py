"""`report.rounding_loss` against the rise in squared error on held-out rows."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

import torch_bls
from tests.support.clouds import outsourced
from torch_bls.ridge.leave_one_out import LeaveOneOut
from torch_bls.ridge.rounding_loss import ErrorCurve, RoundedFit, measured_loss
from torch_bls.training import rounding_cost

SMALL = {"enhancement_nodes": 150, "seed": 0}
ROWS = 2500


def arm(rows, seed):
    """The reach of a jointed arm, much of which lies in the nodes' weak directions."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1.5, 1.5, (rows, 5)).astype(np.float32)
    angles = x.cumsum(axis=1)
    reach = np.hypot(np.cos(angles).sum(axis=1) - 1, np.sin(angles).sum(axis=1))
    return x, reach + 0.05 * rng.normal(size=rows)


def real_rise(model, local):
    x, y = arm(4000, seed=1)
    errors = [np.square(each.predict(x).numpy() - y).mean() for each in (model, local)]
    return errors[0] / errors[1] - 1


def four_bit_fit(data, **options):
    with pytest.warns(UserWarning, match="hurt the model.*wire_bits=8"):
        return torch_bls.fit(data, solver=outsourced(wire_bits=4), **SMALL, **options)


@pytest.mark.parametrize("ridge", ["auto", pytest.param(0.003, marks=pytest.mark.full)])
def test_the_loss_at_four_bits_is_within_a_factor_of_two(ridge):
    data = arm(ROWS, seed=3)
    model = four_bit_fit(data, ridge=ridge)
    assert "rounding" in model.report.client_seconds
    rise = real_rise(model, torch_bls.fit(data, ridge=ridge, **SMALL))
    assert rise / 2 < model.report.rounding_loss < 2 * rise


def test_the_loss_counts_what_clipping_does_to_a_nearly_exact_fit():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 10)).astype(np.float32)
    y = x.sum(axis=1) + 0.01 * rng.normal(size=len(x))
    model = four_bit_fit((x[:1000], y[:1000]))
    rise = np.square(model.predict(x[1000:]).numpy() - y[1000:]).mean() / 0.01**2 - 1
    assert rise / 2 < model.report.rounding_loss < 2 * rise


@pytest.mark.full
@pytest.mark.parametrize("is_outsourced", [False, True])
def test_finer_rows_do_not_hide_what_the_earlier_ones_lost(is_outsourced, tmp_path):
    data = arm(ROWS, seed=3)
    more = arm(600, seed=2)
    four_bit_fit(data).save(tmp_path / "model", training_state=True)
    model = torch_bls.load(tmp_path / "model", solver=outsourced() if is_outsourced else None)
    with pytest.warns(UserWarning, match="hurt the model"):
        model.partial_fit(more)
    rise = real_rise(model, torch_bls.fit(data, **SMALL).partial_fit(more))
    assert rise / 2 < model.report.rounding_loss < 2 * rise


def test_the_default_wire_spends_no_time_on_measuring():
    report = torch_bls.fit(arm(600, seed=0), solver=outsourced(), **SMALL).report
    assert "rounding" not in report.client_seconds


@pytest.mark.parametrize("columns", [4, 30])
def test_the_shares_are_those_of_the_hat_matrix_of_every_observation(columns):
    rng = np.random.default_rng(0)
    distinct = rng.normal(size=(10, columns))
    counts = rng.integers(1, 4, size=10)
    A = distinct.repeat(counts, axis=0)
    residual_maker = np.eye(len(A)) - A @ np.linalg.solve(A.T @ A + 2 * np.eye(columns), A.T)

    merged = torch.from_numpy(distinct * np.sqrt(counts)[:, None])
    left_out = LeaveOneOut(merged, merged[:, :1], observations=torch.from_numpy(counts).double())
    unexplained, kept_noise = (part[:, 0].numpy().repeat(counts) for part in left_out.shares([2.0]))
    assert unexplained == pytest.approx(residual_maker.diagonal())
    assert kept_noise == pytest.approx((residual_maker @ residual_maker).diagonal())


def curve_with(errors):
    """Of 6,000 rows whose eigenvalues fall as a power. `errors` is a function of log₁₀ κ."""
    row_ridges = np.logspace(-7, 3, 81)
    values = 50.0 * np.arange(1, 2001)[:, None] ** -2.2
    shares = values / (values + row_ridges)
    return ErrorCurve(
        rows=6000,
        row_ridges=row_ridges,
        freedom=shares.sum(axis=0),
        square_freedom=np.square(shares).sum(axis=0),
        errors=errors(np.log10(row_ridges)),
    )


def wide_fit(**changes):
    fit = RoundedFit(
        columns=5000,
        ridge=0.2,
        is_ridge_chosen=True,
        is_ridge_best=False,
        noise_ridge=0.07,
        weight_energy=0.0,
        target_energy=1.0,
        training_error=0.0,
    )
    return replace(fit, **changes)


def test_a_ridge_that_the_noise_has_driven_up_is_blamed_on_it():
    curve = curve_with(lambda place: 1 + 0.2 * (place + 5.2) ** 2)
    assert measured_loss(curve, wide_fit()) > 1.3 * measured_loss(curve, wide_fit(ridge=0.07))


def test_a_large_ridge_is_not_blamed_on_faint_noise():
    curve = curve_with(lambda place: 1 + 0.2 * (place + 5.2) ** 2)
    assert measured_loss(curve, wide_fit(ridge=20.0, noise_ridge=1e-4)) < 0.001


@pytest.mark.parametrize("slope", [-0.03, 0.1])
def test_the_slope_of_the_sample_does_not_count_at_a_ridge_that_is_known_to_be_best(slope):
    fit = wide_fit(is_ridge_chosen=False, is_ridge_best=True)
    sloping = measured_loss(curve_with(lambda place: 1 + slope * (place + 4)), fit)
    assert sloping == pytest.approx(measured_loss(curve_with(np.ones_like), fit), rel=0.1)


@pytest.mark.parametrize(("noise", "is_best"), [(1.0, True), (0.001, False)])
@pytest.mark.filterwarnings("ignore:Rounding the rows")
def test_the_ridge_of_rule_nodes_is_best_unless_the_noise_raised_it(noise, is_best, monkeypatch):
    fits = []
    monkeypatch.setattr(rounding_cost, "measured_loss", lambda curve, fit: fits.append(fit))
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 6)).round().astype(np.float32)  # which rules can fit exactly
    y = 3.0 * ((x[:, 0] > 0.3) & (x[:, 1] < 0)) + 2.0 * (x[:, 2] > 1) + np.floor(x[:, 3]) % 2
    data = (x, y + noise * rng.normal(size=len(y)))
    torch_bls.fit(data, solver=outsourced(wire_bits=4), enhancement_nodes=600, seed=0)
    assert [(fit.is_ridge_best, fit.is_ridge_chosen) for fit in fits] == [(is_best, not is_best)]


def test_a_best_ridge_below_the_reach_of_the_sample_is_still_measured():
    curve = curve_with(np.ones_like)
    fit = wide_fit(ridge=1e-5, noise_ridge=1e-5, is_ridge_chosen=False)
    assert measured_loss(curve, fit) is None
    assert 0 < measured_loss(curve, replace(fit, is_ridge_best=True)) < 0.01


def test_a_fit_that_leaves_no_residual_is_not_said_to_be_hurt():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 40)).astype(np.float32)
    y = np.sin(x[:, 0]) + x[:, 1] * x[:, 2] + rng.normal(size=300)
    solver = outsourced(wire_bits=16)
    options = {"features": "random", "enhancement_nodes": 1500, "normalise": "column", "seed": 0}
    report = torch_bls.fit((x, y), solver=solver, ridge=0.03, **options).report
    assert report.prediction_change < 0.01
    assert report.rounding_loss < 3 * report.prediction_change**2


def test_a_fine_wire_is_measured_only_where_its_estimate_would_warn(monkeypatch):
    data = arm(600, seed=3)
    estimated = torch_bls.fit(data, solver=outsourced(), **SMALL).report
    assert "rounding" not in estimated.client_seconds

    monkeypatch.setattr(rounding_cost, "_HARMFUL_LOSS", estimated.rounding_loss / 100)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # at such a limit, the measured loss may warn as well
        measured = torch_bls.fit(data, solver=outsourced(), **SMALL).report
    assert "rounding" in measured.client_seconds
