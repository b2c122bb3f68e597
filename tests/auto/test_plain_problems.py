"""Where a line is all there is to find, the nodes do no harm."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.metrics import log_loss, r2_score, roc_auc_score

import torch_bls


def fit(x, y, **options):
    return torch_bls.fit((x, y), enhancement_nodes=100, seed=0, **options)


def test_a_rare_event_is_ranked_and_priced_as_by_logistic_regression():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(40_000, 8))
    y = rng.random(len(x)) < 1 / (1 + np.exp(6 - x[:, 0] + x[:, 1]))
    model = fit(x[:15_000], y[:15_000])
    reference = LogisticRegression().fit(x[:15_000], y[:15_000])
    x, y = x[15_000:], y[15_000:]
    ours, theirs = model.predict_proba(x).numpy(), reference.predict_proba(x)
    assert roc_auc_score(y, ours[:, 1]) > roc_auc_score(y, theirs[:, 1]) - 0.02
    assert log_loss(y, ours) < 1.05 * log_loss(y, theirs)
    assert ours.argmax(axis=1).tolist() == model.predict(x).tolist()


def test_few_noisy_rows_do_not_bend_a_line():
    ratios = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x = rng.standard_t(5, size=(2060, 2))
        y = x @ [1, 0.5] + 1.5 * rng.normal(size=len(x))
        ours = fit(x[:60], y[:60]).predict(x[60:]).numpy()
        theirs = RidgeCV().fit(x[:60], y[:60]).predict(x[60:])
        ratios.append(np.square(ours - y[60:]).mean() / np.square(theirs - y[60:]).mean())
    assert max(ratios) < 1.25


@pytest.mark.full
def test_classes_that_lines_nearly_separate_are_priced_as_by_logistic_regression():
    ratios = []
    for seed in range(12):
        y = np.arange(2150) % 3
        x = np.random.default_rng(seed).normal(size=(len(y), 3))
        x[:, 0] += 4 * y
        ours = fit(x[:150], y[:150]).predict_proba(x[150:]).numpy()
        theirs = LogisticRegression().fit(x[:150], y[:150]).predict_proba(x[150:])
        ratios.append(log_loss(y[150:], ours) / log_loss(y[150:], theirs))
    assert np.mean(ratios) < 1.1


@pytest.mark.parametrize("columns", [60, pytest.param(600, marks=pytest.mark.full)])
def test_wide_noisy_columns_score_as_with_a_ridge(columns):
    rng = np.random.default_rng(2)
    x = rng.normal(size=(2500, columns))
    y = x @ rng.normal(size=columns) + columns**0.5 * rng.normal(size=len(x))
    reference = RidgeCV(np.logspace(0, 5, 11)).fit(x[:1100], y[:1100]).score(x[1100:], y[1100:])
    assert r2_score(y[1100:], fit(x[:1100], y[:1100]).predict(x[1100:])) > reference - 0.02


def test_the_busiest_of_very_many_columns_are_kept_and_saved(tmp_path):
    rng = np.random.default_rng(3)
    x = (rng.random((150, 4500)) < 0.01).astype("f4")
    y = rng.integers(2, size=150)
    x[:, -1] = y
    model = fit(x, y)
    model.save(tmp_path / "m")
    assert model.recipe["features"] == "busiest"
    assert torch.equal(torch_bls.load(tmp_path / "m")(x), model(x))
