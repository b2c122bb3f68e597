"""What a model says of itself: its score on new rows, and its intervals."""

import csv
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import torch_bls
from tests.support.clouds import SOLVERS, outsourced
from torch_bls.cli import main
from torch_bls.sklearn import BLSRegressor

SMALL = {"enhancement_nodes": 100, "seed": 0}


def noisy_curve(rows, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 3))
    return x, 50 + 10 * (x[:, 0] + np.sin(2 * x[:, 1]) + 0.5 * rng.normal(size=rows))


@pytest.mark.parametrize("rows", [500, 1500])
@pytest.mark.parametrize("solver", SOLVERS)
def test_the_estimate_and_the_interval_hold_on_new_rows(solver, rows):
    model = torch_bls.fit(noisy_curve(rows), solver=SOLVERS[solver](), **SMALL)
    x, y = noisy_curve(5000, seed=1)
    report = model.report
    error = np.mean((model.predict(x).numpy() - y) ** 2)
    assert report.estimated_score == pytest.approx(error, abs=3 * report.standard_error)
    assert report.standard_error < 0.1 * error
    assert report.baseline_score == pytest.approx(y.var(), rel=0.15)
    for coverage in (0.5, 0.9):
        low, high = model.predict_interval(x, coverage)
        assert np.mean((low.numpy() < y) & (y < high.numpy())) == pytest.approx(coverage, abs=0.05)


@pytest.mark.filterwarnings("ignore::torch_bls.PrivacyWarning")
def test_intervals_allow_for_the_wire_where_its_rounding_is_the_only_error():
    x = np.random.default_rng(0).normal(size=(1100, 4))
    y = x @ np.array([1.0, -2.0, 0.5, 0.0])
    model = torch_bls.fit((x[:100], y[:100]), solver=outsourced(wire_bits=8), seed=0)
    low, high = model.predict_interval(x[100:], 0.9)
    assert np.mean((low.numpy() < y[100:]) & (y[100:] < high.numpy())) > 0.6


@pytest.mark.parametrize("rows", [500, 3000])
def test_class_weights_do_not_change_how_common_a_class_is(rows):
    x, values = noisy_curve(rows + 5000)
    y = values > 65
    model = torch_bls.fit((x[:rows], y[:rows]), class_weight="balanced", **SMALL)
    report = model.report
    accuracy = np.mean(model.predict(x[rows:]).numpy() == y[rows:])
    assert report.estimated_score == pytest.approx(accuracy, abs=3 * report.standard_error)
    assert report.baseline_score == pytest.approx(1 - y[:rows].mean())
    assert f"accuracy about {report.estimated_score:.1%}" in str(report)
    with pytest.raises(ValueError, match="probabilities and no intervals"):
        model.predict_interval(x)


def test_even_classes_with_nothing_to_learn_are_a_toss_of_a_coin():
    x = np.random.default_rng(0).normal(size=(200, 2))
    report = torch_bls.fit((x, np.arange(200) % 2), ridge=1e6, **SMALL).report
    assert report.estimated_score == pytest.approx(0.5, abs=3 * report.standard_error)


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(
    ("x", "nodes"),
    [(np.ones((60, 3)), 100), (np.eye(60), 0)],  # random nodes of identifiers would break the tie
    ids=["constant", "identifiers"],
)
def test_a_tie_among_even_classes_is_neither_won_nor_lost(x, nodes, classes):
    report = torch_bls.fit((x, np.arange(60) % classes), enhancement_nodes=nodes, seed=0).report
    assert report.estimated_score == pytest.approx(1 / classes, abs=0.05)


@pytest.mark.parametrize("ridge", [1e6, 1e13])
def test_a_ridge_that_shrinks_every_score_does_not_flatter_the_estimate(ridge):
    x = np.random.default_rng(0).normal(size=(200, 2))
    report = torch_bls.fit((x, np.arange(200) % 4 == 0), ridge=ridge, **SMALL).report
    assert report.estimated_score == pytest.approx(0.75, abs=0.01)


def test_several_labels_are_scored_by_the_share_that_is_wrong():
    x, values = noisy_curve(3500)
    y = np.stack([values > 55, x[:, 2] > 1], axis=1).astype(int)
    model = torch_bls.fit((x[:500], y[:500]), task="multilabel", **SMALL)
    wrong = np.mean(model.predict(x[500:]).numpy() != y[500:])
    assert model.report.estimated_score == pytest.approx(wrong, abs=3 * model.report.standard_error)


def test_intervals_are_saved_and_outlast_a_small_increment(tmp_path):
    x, y = noisy_curve(301)
    Y = np.stack([y, 100 * y], axis=1)
    model = torch_bls.fit((x[:300], Y[:300]), **SMALL).partial_fit((x[300:], Y[300:]))
    low, high = model.predict_interval(x)
    torch.testing.assert_close((high - low)[:, 1], 100 * (high - low)[:, 0], rtol=1e-3, atol=0)
    model.save(tmp_path / "model")
    from_state = torch_bls.BLS()
    from_state.load_state_dict(model.state_dict())
    for twin in (torch_bls.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)), from_state):
        assert torch.equal(twin.predict_interval(x)[0], low)
    assert torch_bls.load(tmp_path / "model").report.estimated_score == model.report.estimated_score


def test_a_model_without_residuals_says_so_and_can_get_them():
    data = noisy_curve(100)
    model = torch_bls.fit(data, **SMALL)
    for coverage in (0, 1, 90):
        with pytest.raises(ValueError, match="coverage"):
            model.predict_interval(data[0], coverage)
    model.readout.misses = None
    earlier = pickle.loads(pickle.dumps(model))
    with pytest.raises(ValueError, match="saved in a format before 4"):
        earlier.predict_interval(data[0])
    low, high = earlier.add_nodes(data, enhancement_nodes=1).predict_interval(data[0])
    assert (low < high).all()


def test_the_regressor_and_the_command_give_the_models_interval(tmp_path, capsys):
    x, y = noisy_curve(100)
    regressor = BLSRegressor(enhancement_nodes=20, random_state=0).fit(x, y)
    low, high = regressor.predict_interval(x, coverage=0.8)
    regressor.model_.save(tmp_path / "model")
    np.save(tmp_path / "x.npy", x)
    files = [str(tmp_path / name) for name in ("model", "x.npy")]
    output = tmp_path / "out.csv"
    assert main(["predict", *files, "--interval", "0.8", "--json", "--output", str(output)]) == 0
    assert json.loads(capsys.readouterr().out)["low"] == pytest.approx(low)
    with output.open(encoding="utf-8-sig") as file:
        assert [float(row["high"]) for row in csv.DictReader(file)] == pytest.approx(high)


def test_a_trend_goes_on_while_a_mistyped_number_is_fenced():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=600), "day": pd.date_range("2020", periods=600)})
    trend = 0.05 * np.arange(600)
    model = torch_bls.fit((frame[:400], (trend + frame["x"] + rng.normal(size=600))[:400]), **SMALL)
    last = frame[-1:]
    assert float(model.predict(last.assign(x=0.0))) == pytest.approx(trend[-1], abs=2)
    assert float(model.predict(last.assign(x=1000.0))) < 50


def test_a_step_in_time_goes_on_as_a_line_in_a_saved_model_too(tmp_path):
    frame = pd.DataFrame({"day": pd.date_range("2020", periods=330)})
    y = 5.0 * (np.arange(330) > 100) + 0.5 * np.random.default_rng(0).normal(size=330)
    model = torch_bls.fit((frame[:220], y[:220]), **SMALL)
    model.save(tmp_path / "model")
    forecast = torch_bls.load(tmp_path / "model").predict(frame[220:])
    assert torch.equal(forecast, model.predict(frame[220:]))
    assert forecast.min() > 0 and forecast.max() < 15


def test_unusual_rows_count_in_the_estimate_of_a_large_regression():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(11_500, 4)) * np.where(rng.random((11_500, 1)) < 0.2, 1.0, 0.1)
    y = np.sin(2 * x).prod(axis=1) + x[:, 0] * x[:, 1]
    model = torch_bls.fit((x[:1500], y[:1500]), enhancement_nodes=500, seed=0)
    low, high = model.predict_interval(x[1500:])
    is_inside = (low.numpy() < y[1500:]) & (y[1500:] < high.numpy())
    assert 0.86 < is_inside.mean() < 0.96  # one leverage for all rows would cover 82%
