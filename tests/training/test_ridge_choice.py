import numpy as np
import pytest
import torch
from sklearn import datasets
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold
from torch_bls.training.ridge_choice import _leave_one_out

import torch_bls
from benchmarks.auto_ridge import TABLES, table_scores
from tests.support.clouds import SOLVERS, outsourced
from tests.support.data import from_scratch, problem, relative_error

GRID = [1e-4, 1e-3, 0.01, 0.1, 1, 10, 100]


def test_the_leave_one_out_error_is_that_of_leaving_each_row_out():
    A, Y = problem(25, 40)
    Y += A[:, :3] * 3
    ridge, error = _leave_one_out([(A @ A.T, Y)])

    def by_refitting(ridge):
        model = Ridge(ridge, fit_intercept=False)
        return sum(
            np.square(model.fit(A[rest], Y[rest]).predict(A[one]) - Y[one].numpy()).sum()
            for rest, one in KFold(25).split(A)
        )

    assert error == pytest.approx(by_refitting(ridge))
    assert error < 1.001 * min(by_refitting(ridge / 10), by_refitting(ridge * 10))


@pytest.mark.parametrize("rows", [500, 1100, 5000])
def test_auto_is_near_the_best_fixed_ridge_even_where_rows_equal_nodes(mnist, rows):
    settings = {
        "enhancement_nodes": 1000,
        "seed": 0,
        "validation": (mnist.x[-5000:], mnist.y[-5000:]),
    }
    (auto,) = torch_bls.fit(mnist.head(rows), **settings).report.validation.values()
    fixed = torch_bls.fit(mnist.head(rows), ridge=GRID, **settings).report.validation
    assert auto > max(fixed.values()) - 0.007


@pytest.mark.parametrize("name", TABLES)
def test_small_noisy_tables_do_about_as_well_as_ridgecv_or_an_svm(name):
    *theirs, ours = table_scores(name, folds=3, enhancement_nodes=1000)
    assert ours > max(theirs) - 0.025


@pytest.mark.parametrize("noise", [0, 1])
def test_every_double_solver_chooses_alike_and_the_choice_is_certified(noise):
    x, y = datasets.make_regression(3000, 4, noise=50 * noise, random_state=0)
    double, *others = (
        torch_bls.fit((x, y), enhancement_nodes=300, seed=0, solver=SOLVERS[name]())
        for name in ("double", "rotation", "paper")
    )
    assert [model.ridge for model in others] == [double.ridge] * 2
    assert all(model.report.error_bound <= 1e-4 for model in others)
    assert (double.ridge > 1) == bool(noise)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_list_of_ridges_keeps_the_best_on_the_validation_data(digits, solver):
    held_out = iter([(digits.test_x, digits.test_y)])
    settings = {"ridge": [1e6, 1, 1e4], "validation": held_out, "solver": SOLVERS[solver]()}
    model = torch_bls.fit(digits.train, enhancement_nodes=200, seed=0, **settings)
    assert model.ridge == 1 and list(model.report.validation) == [1, 1e4, 1e6]
    assert model.report.validation[1] == pytest.approx(digits.accuracy(model))
    assert relative_error(model.weight, from_scratch(model, *digits.train)) < 1e-3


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
