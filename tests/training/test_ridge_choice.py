import numpy as np
import pytest
import torch
from sklearn import datasets
from sklearn.linear_model import BayesianRidge, Ridge
from sklearn.model_selection import KFold

import torch_bls
from tests.support.clouds import SOLVERS, outsourced
from tests.support.data import from_scratch, problem, relative_error
from torch_bls.ridge.leave_one_out import LeaveOneOut

GRID = [1e-4, 1e-3, 0.01, 0.1, 1, 10, 100]


@pytest.mark.parametrize("columns", [8, 40])
def test_the_residuals_are_those_of_leaving_each_row_out(columns):
    A, Y = (matrix.numpy() for matrix in problem(25, columns))
    residuals = LeaveOneOut(torch.tensor(A), torch.tensor(Y)).residuals([0.1, 30])
    for number, model in enumerate(Ridge(ridge, fit_intercept=False) for ridge in (0.1, 30)):
        refitted = [
            Y[i] - model.fit(A[rest], Y[rest]).predict(A[i]) for rest, i in KFold(25).split(A)
        ]
        np.testing.assert_allclose(residuals[:, number], np.vstack(refitted), atol=1e-9)


@pytest.mark.parametrize("noise", [0.01, 1, 10])
def test_the_ridge_is_near_scikit_learns_most_likely_one(noise):
    x, y = datasets.make_friedman1(2500, 5, noise=noise, random_state=0)
    model = torch_bls.fit((x, y), enhancement_nodes=200, normalise="column", seed=0)
    A, flat = model.transform(x).double().numpy(), dict.fromkeys(["alpha_2", "lambda_2"], 0.0)
    theirs = BayesianRidge(fit_intercept=False, **flat).fit(A, y - y.mean())
    assert 1 / 2 < model.ridge / (theirs.lambda_ / theirs.alpha_) < 2


@pytest.mark.parametrize("rows", [500, 1100, 5000])
@pytest.mark.full
def test_auto_is_near_the_best_fixed_ridge_even_where_rows_equal_nodes(mnist, rows):
    settings = {
        "feature_nodes": 100,
        "enhancement_nodes": 1000,
        "normalise": "sample",
        "seed": 0,
        "validation": (mnist.x[-5000:], mnist.y[-5000:]),
    }
    (auto,) = torch_bls.fit(mnist.head(rows), **settings).report.validation.values()
    fixed = torch_bls.fit(mnist.head(rows), ridge=GRID, **settings).report.validation
    assert auto > max(fixed.values()) - 0.005


@pytest.mark.parametrize("noise", [3, 6])
def test_every_solver_chooses_alike_and_again_after_an_increment(noise):
    x, y = datasets.make_friedman1(2400, 5, noise=noise, random_state=0)
    weights = np.linspace(0.5, 2, 2400)
    chosen = []
    for solver in (*(make() for make in SOLVERS.values()), outsourced(protocol="sharing")):
        model = torch_bls.BLS(enhancement_nodes=100, normalise="column", seed=0, solver=solver)
        first = model.fit((x[:400], y[:400]), sample_weight=weights[:400]).ridge
        model.partial_fit(
            (x[400:], y[400:] + 30 * np.sin(np.arange(2000))), sample_weight=weights[400:]
        )
        chosen.append((first, model.ridge))
    assert len(set(chosen)) == 1 and model.ridge > 2 * first


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_list_of_ridges_keeps_the_best_on_the_validation_data(digits, solver):
    held_out = iter([(digits.test_x, digits.test_y)])
    settings = {"ridge": [1e6, 1, 1e4], "validation": held_out, "solver": SOLVERS[solver]()}
    model = torch_bls.fit(digits.train, enhancement_nodes=200, seed=0, **settings)
    assert model.ridge == 1 and list(model.report.validation) == [1, 1e4, 1e6]
    assert model.report.validation[1] == pytest.approx(digits.accuracy(model))
    assert relative_error(model.weight, from_scratch(model, *digits.train)) < 1e-3


@pytest.mark.parametrize("weight", [1e-12, 1e12])
def test_the_scale_of_the_weights_changes_no_prediction(weight):
    x, y = datasets.make_friedman1(200, 5, noise=1, random_state=0)
    plain, weighted = (
        torch_bls.fit((x, y), sample_weight=np.full(200, each), enhancement_nodes=30, seed=0)
        for each in (1.0, weight)
    )
    assert relative_error(weighted.predict(x), plain.predict(x)) < 0.01


def test_regression_keeps_the_ridge_of_least_error():
    x, y = datasets.make_friedman1(400, 5, random_state=0)
    settings = {"ridge": torch.tensor([1.0, 1e5]), "validation": (x[300:], y[300:])}
    model = torch_bls.fit((x[:300], y[:300]), enhancement_nodes=100, **settings)
    error = np.square(model.predict(x[300:]).numpy() - y[300:]).mean()
    assert model.ridge == 1 and model.report.validation[1] == pytest.approx(error)


def test_a_listed_ridge_that_cannot_be_certified_is_left_out(digits):
    settings = {"ridge": [2**-30, 1], "validation": digits.train, "solver": outsourced()}
    with pytest.warns(UserWarning, match="left out"):
        assert torch_bls.fit(digits.train, enhancement_nodes=50, **settings).ridge == 1


def test_validation_labels_of_another_kind_are_refused(digits):
    with pytest.raises(ValueError, match="validation targets"):
        torch_bls.fit(digits.train, validation=(digits.x, digits.y.numpy().astype(str)))


def test_wide_features_alone_on_few_rows(digits):
    layer = torch_bls.ConvFeatureLayer(1, 100, kernel_size=3, pool=3, seed=0)
    settings = {"features": layer, "enhancement_nodes": 0, "validation": digits[2:]}
    auto, fixed = (
        torch_bls.fit(digits.head(80), ridge=r, **settings).report for r in ("auto", GRID)
    )
    assert auto.validation[auto.ridge] > max(fixed.validation.values()) - 0.01
