"""Equal rows are independent observations in a table of categories, and copies anywhere else."""

import numpy as np
import pandas as pd
import pytest
import torch

import torch_bls
from torch_bls.data.repeats import observations, repeat_by_chance
from torch_bls.data.rows import Rows
from torch_bls.ridge.leave_one_out import LeaveOneOut

SMALL = {"enhancement_nodes": 100, "seed": 0}


def rows_of(x, y):
    return Rows(torch.tensor(x, dtype=torch.float64), np.asarray(y), np.ones(len(y)))


@pytest.mark.parametrize("columns", [3, 12])
def test_leaving_out_one_of_several_observations_is_a_refit_without_it(columns):
    rng = np.random.default_rng(0)
    A, y, counts = rng.normal(size=(8, columns)), rng.normal(size=8), rng.integers(1, 5, size=8)
    root = np.sqrt(counts)[:, None]
    solved = LeaveOneOut(
        torch.tensor(A * root),
        torch.tensor(y[:, None] * root),
        observations=torch.tensor(counts).double(),
    )
    residuals = solved.residuals([0.7])[:, 0].numpy() / root
    for row in range(8):
        rest = A.T * (counts - (np.arange(8) == row))
        W = np.linalg.solve(rest @ A + 0.7 * np.eye(columns), rest @ y)
        assert residuals[row, 0] == pytest.approx(y[row] - A[row] @ W)


def test_which_repeats_are_chance():
    rng = np.random.default_rng(0)
    categories, numbers = rng.integers(4, size=(300, 3)), rng.normal(size=(300, 3))
    classes, values = rng.integers(2, size=300), rng.normal(size=300)
    levels = dict.fromkeys(range(3), range(4))
    twice = np.tile(range(300), 2)
    assert repeat_by_chance(rows_of(categories, classes), levels)
    assert repeat_by_chance(rows_of(categories, categories @ [1.0, 4, 16]), levels)
    assert not repeat_by_chance(rows_of(numbers, classes), {})
    assert not repeat_by_chance(rows_of(numbers[twice], classes[twice]), {})
    assert not repeat_by_chance(rows_of(categories[twice], values[twice]), levels)
    doubled = rows_of(categories[twice], classes[twice])
    assert observations(doubled, are_chance=True).sum() == 300


@pytest.mark.parametrize("rows", [60, 600, 10_000])
def test_a_price_list_is_learnt(rows):
    product = np.arange(rows) % 12
    frame = pd.DataFrame({"product": [f"p{number}" for number in product]})
    prices = np.random.default_rng(0).uniform(1, 50, size=12)[product]
    model = torch_bls.fit((frame, prices), **SMALL)
    assert model.predict(frame).numpy() == pytest.approx(prices, abs=0.1)


@pytest.mark.parametrize("rows", [900, 10_000])
def test_groups_get_their_own_rates(rows):
    rng = np.random.default_rng(0)
    group = rng.integers(6, size=rows)
    frame = pd.DataFrame({"a": np.array([*"fm"])[group % 2], "b": np.array([*"ABC"])[group // 2]})
    rates = np.array([0.1, 0.95, 0.7, 0.3, 0.5, 0.85])[group]
    model = torch_bls.fit((frame, rng.random(rows) < rates), **SMALL)
    assert np.abs(model.predict_proba(frame)[:, 1].numpy() - rates).mean() < 0.05
    best = np.maximum(rates, 1 - rates).mean()
    assert model.report.estimated_score == pytest.approx(best, abs=3 * model.report.standard_error)


def test_groups_that_lack_some_classes_get_their_own_rates():
    counts = np.array([[20, 60, 0], [25, 0, 30], [22, 0, 0]])
    group, y = np.divmod(np.repeat(range(9), counts.ravel()), 3)
    model = torch_bls.fit((pd.DataFrame({"group": np.array([*"abc"])[group]}), y), **SMALL)
    chances = model.predict_proba(pd.DataFrame({"group": [*"abc"]}))
    np.testing.assert_allclose(chances, counts / counts.sum(axis=1, keepdims=True), atol=0.04)


def test_weights_are_repeats_in_a_table_of_categories():
    frame = pd.DataFrame({"group": [*"aabbcc"]})
    y, counts = np.arange(6) % 2, np.array([40, 5, 12, 30, 21, 20])
    repeated = np.repeat(range(6), counts)
    weighted = torch_bls.fit((frame, y), sample_weight=counts, **SMALL)
    plain = torch_bls.fit((frame.iloc[repeated], y[repeated]), **SMALL)
    assert weighted.ridge == plain.ridge
    torch.testing.assert_close(
        weighted.predict_proba(frame), plain.predict_proba(frame), atol=1e-3, rtol=0
    )


def test_copies_do_not_flatter_the_estimate():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(80, 5)), rng.normal(size=80)
    report = torch_bls.fit((np.tile(x, (5, 1)), np.tile(y, 5)), **SMALL).report
    assert report.estimated_score > 0.9 * report.baseline_score


def test_constant_inputs_give_the_mean():
    x, y = np.ones((600, 3)), np.random.default_rng(0).normal(size=(600, 3))[:, 0]
    assert float(torch_bls.fit((x, y), **SMALL).predict(x[:1])) == pytest.approx(y.mean(), abs=1e-3)


def test_constant_inputs_give_the_shares_of_the_classes_and_promise_no_more():
    x, y = np.ones((600, 3)), np.repeat([0, 1, 2], [300, 200, 100])
    model = torch_bls.fit((x, y), **SMALL)
    np.testing.assert_allclose(model.predict_proba(x[:1])[0], [1 / 2, 1 / 3, 1 / 6], atol=0.05)
    assert model.report.estimated_score == pytest.approx(1 / 2)


@pytest.mark.parametrize("heaviest", [3, 10, 1000])
def test_weights_on_a_sparse_table_of_categories_are_not_taken_for_evidence(heaviest):
    rng = np.random.default_rng(0)
    x = rng.integers(4, size=(300, 4))
    rows = rows_of(x, 0.6 * (x[:, 0] - 1.5) + rng.normal(size=300) > 0)
    weights = rng.integers(1, heaviest + 1, size=300).astype(float)
    assert not repeat_by_chance(Rows(rows.x, rows.y, weights), dict.fromkeys(range(4), range(4)))


def test_numbered_products_repeat_by_chance_and_tiled_measurements_do_not():
    rng = np.random.default_rng(0)
    product = np.tile(range(40), 3)
    assert repeat_by_chance(rows_of(product[:, None], rng.normal(size=40)[product]), {})
    tiled = np.tile(range(20), 50)
    measured = np.c_[rng.normal(size=(20, 3)), range(20)]
    assert not repeat_by_chance(rows_of(measured[tiled], rng.normal(size=20)[tiled]), {})


@pytest.mark.parametrize("seed", range(3))
def test_rare_scores_whose_outcome_is_certain_are_not_taken_for_copies(seed):
    rng = np.random.default_rng(seed)
    score = rng.normal(scale=20, size=(3000, 1)).round()
    has_passed = score[:, 0] + rng.normal(scale=8, size=3000) > 0
    assert repeat_by_chance(rows_of(score, has_passed), {}, has_classes=True)


@pytest.mark.parametrize("rows", [300, 8000])
@pytest.mark.parametrize("factor", [0.0, 0.8])
def test_a_price_list_with_discounts_is_learnt_and_knows_its_error(rows, factor):
    rng = np.random.default_rng(0)
    product = rng.integers(12, size=rows)
    frame = pd.DataFrame({"product": [f"p{number}" for number in product]})
    prices = rng.uniform(1, 100, size=12)[product]
    paid = prices * np.where(rng.random(rows) < 0.1, factor, 1.0)
    least_error = np.square(paid - pd.Series(paid).groupby(product).transform("mean")).mean()
    model = torch_bls.fit((frame, paid), **SMALL)
    assert np.square(model.predict(frame).numpy() - paid).mean() < 1.1 * least_error
    assert model.report.estimated_score == pytest.approx(least_error, rel=0.3)


def test_measured_targets_are_copies_however_often_they_are_tiled_or_weighted():
    rng = np.random.default_rng(0)
    x, y = rng.integers(4, size=(100, 2)), rng.normal(size=100)
    levels = dict.fromkeys(range(2), range(4))
    tiled = np.tile(range(100), 12)
    assert not repeat_by_chance(rows_of(x[tiled], y[tiled]), levels)
    weights = rng.integers(10, 1000, size=100).astype(float)
    assert not repeat_by_chance(Rows(rows_of(x, y).x, y, weights), levels)


def test_the_class_of_each_dose_is_learnt():
    level = np.random.default_rng(0).integers(8, size=3000)
    frame = pd.DataFrame({"dose": np.array([0.1, 0.25, 0.5, 1, 2.5, 5, 7.5, 10])[level]})
    y = np.array([0, 1, 1, 0, 0, 1, 1, 0])[level]
    model = torch_bls.fit((frame, y), **SMALL)
    assert (model.predict(frame).numpy() == y).all()
    assert model.report.estimated_score > 0.99


def test_large_weights_do_not_make_a_look_up_table_of_few_measurements():
    rng = np.random.default_rng(0)
    rows = rows_of(rng.normal(size=(20, 1)), rng.normal(size=20))
    weights = rng.integers(10, 1000, size=20).astype(float)
    assert not repeat_by_chance(Rows(rows.x, rows.y, weights), {})


def test_many_products_that_are_sometimes_free_repeat_by_chance():
    rng = np.random.default_rng(0)
    product = rng.integers(200, size=1500)
    paid = rng.uniform(1, 100, size=200)[product] * (rng.random(1500) > 0.15)
    assert repeat_by_chance(rows_of(product[:, None], paid), {0: range(200)})
