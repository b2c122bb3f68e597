"""The default model suits the data, and obeys what is given."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import r2_score

import torch_bls
from benchmarks.support.small_tables import TABLES, table_scores


def fit(x, y, **settings):
    """A model of four fifths of the rows, and its score on the rest."""
    cut = len(y) * 4 // 5
    model = torch_bls.fit((x[:cut], y[:cut]), **{"enhancement_nodes": 300, "seed": 0, **settings})
    predicted = model.predict(x[cut:]).numpy()
    return model, r2_score(y[cut:], predicted) if y.dtype.kind == "f" else (
        predicted == y[cut:]
    ).mean()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_the_nodes_have_no_linear_part_and_span_what_plain_ones_do(digits):
    model = torch_bls.fit(
        digits.head(1000), feature_nodes=20, enhancement_nodes=50, dtype=torch.float64
    )
    A, layer = model.transform(digits.x[:1000]).numpy(), model.nodes.blocks[1].layer
    Z, H = A[:, :20], A[:, 20:70]
    p = Z @ layer.weight.numpy() + layer.bias.numpy()
    assert np.abs(((p - p.mean(0)) * H).mean(0)).max() < 1e-9
    assert np.abs(A @ np.linalg.lstsq(A, np.tanh(p), rcond=None)[0] - np.tanh(p)).max() < 1e-8


@pytest.mark.full
def test_series_keep_their_level_and_their_quiet_channels(rng):
    y = rng.integers(2, size=800)
    x = rng.normal(size=(800, 3, 30))
    x[:, 0], x[:, 2] = 500 + 200 * x[:, 0], 1e-3 * (x[:, 2] + y[:, None])
    model, score = fit(x, y)
    assert score > 0.95 and model.recipe["normalise"] != "sample"
    assert fit(x, y, normalise="sample")[1] < 0.7


@pytest.mark.full
def test_a_wide_table_keeps_its_columns(rng):
    x = rng.normal(size=(1500, 530))
    model, score = fit(x, y := x @ rng.normal(size=530))
    assert score > 0.98 and model.feature_nodes == 530
    assert fit(x, y, feature_nodes=50)[0].feature_nodes == 50


def test_an_interaction_among_irrelevant_columns(rng):
    x = rng.normal(size=(2000, 15))
    model, score = fit(x, y := (x[:, 0] > 0) ^ (x[:, 1] > 0))
    assert score > 0.93 and model.recipe["weighs_columns"]
    assert not fit(x, y, normalise="column")[0].recipe["weighs_columns"]


def test_skewed_columns_are_warped(rng):
    logs = rng.normal(size=(1000, 4))
    model, score = fit(np.exp(2 * logs), logs.sum(axis=1))
    assert score > 0.85 and model.recipe["warped_columns"] == 4


def test_a_mistyped_cell_does_not_give_a_wild_prediction_but_a_law_extrapolates(rng):
    x = rng.normal(size=(600, 3))
    noisy, exact = (fit(x, x.sum(axis=1) + noise * rng.normal(size=600))[0] for noise in (0.5, 0))
    assert abs(float(noisy.predict([[1000, 0, 0]]))) < 15
    assert float(exact.predict([[30, 0, 0]])) == pytest.approx(30, rel=0.02)
    with pytest.warns(UserWarning, match="moved beyond the range"):
        noisy.partial_fit((x + 5, x.sum(axis=1) + 15))


def test_noise_keeps_the_plain_recipe(rng):
    recipes = [
        fit(rng.normal(size=(300, 8)), rng.integers(2, size=300))[0].recipe for _ in range(6)
    ]
    assert (
        sum(
            r["gain"] == 0.4 and not r["weighs_columns"] and not r["threshold_share"]
            for r in recipes
        )
        >= 4
    )


@pytest.mark.parametrize("name", TABLES)
def test_small_noisy_tables_do_about_as_well_as_ridgecv_or_an_svm(name):
    *theirs, ours = table_scores(name, folds=3, enhancement_nodes=1000)
    assert ours > max(theirs) - 0.025


@pytest.mark.parametrize(("rows", "seed"), [(60, 0), (60, 3), (300, 2), (300, 3)])
def test_a_line_goes_on_into_the_long_tail_of_a_column(rows, seed):
    rng = np.random.default_rng(seed)
    x = np.c_[rng.lognormal(0, 1.5, rows + 3000), rng.normal(size=rows + 3000)]
    y = x @ [2, 1] + rng.normal(size=len(x))
    model = torch_bls.fit((x[:rows], y[:rows]), enhancement_nodes=100, seed=0)
    assert np.square(model.predict(x[rows:]).numpy() - y[rows:]).mean() < 3


def test_a_trend_goes_on_past_the_last_numbered_day():
    rng = np.random.default_rng(0)
    table = {"Day": np.arange(600.0), "x": rng.normal(size=600)}
    frame = pd.DataFrame(table)
    y = table["Day"] / 50 + table["x"] + rng.normal(scale=0.5, size=600)
    model = torch_bls.fit((frame[:300], y[:300]), enhancement_nodes=100, seed=0)
    assert model.recipe["fenced"]
    assert abs((model.predict(frame[500:]).numpy() - y[500:]).mean()) < 0.5
