"""The contract that every solver keeps."""

import numpy as np
import pytest
import torch

import torch_bls
from tests.support import clouds
from tests.support.clouds import outsourced
from tests.support.data import problem, reference, reference_pinv, relative_error
from torch_bls.ridge import blas, cholesky, gram
from torch_bls.ridge.report import Meter
from torch_bls.ridge.system import Problem

SHAPES = {
    "tall": {"rows": 300, "columns": 40},
    "wide": {"rows": 31, "columns": 97},
    "rank-deficient": {"rows": 200, "columns": 60, "rank": 11},
    "one column": {"rows": 17, "columns": 1, "outputs": 1},
    "one row": {"rows": 1, "columns": 5},
    "many chunks": {"rows": 9001, "columns": 13},
}
SOLVERS = {**clouds.SOLVERS, "rotation": clouds.outsourced}  # with the precision of A


@pytest.fixture(params=SOLVERS)
def name(request):
    return request.param


@pytest.fixture(params=["as chosen", "SciPy"])
def each_backend(request, monkeypatch):
    """Problems this small go to torch, and would never try odd shapes and views on SciPy."""
    if request.param == "SciPy":
        monkeypatch.setattr(blas, "_has_blas", lambda *call: True)


@pytest.mark.usefixtures("each_backend")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", SHAPES)
def test_solve_and_pinv_match_numpy(name, shape, dtype):
    A, Y = (matrix.to(dtype) for matrix in problem(**SHAPES[shape]))
    # float32 rounding, in mixed products or in rotated rows, grows by the condition number.
    rounds = name == "mixed" or (name == "rotation" and dtype == torch.float32)
    tolerance = 1e-3 if rounds else 1e-6 if dtype == torch.float32 else 1e-10
    solver = SOLVERS[name]()
    W, inverse = solver.solve(A, Y, ridge=0.5), solver.pinv(A, ridge=0.5)
    assert W.dtype == inverse.dtype == dtype
    assert relative_error(W, reference(A, Y, 0.5)) < tolerance
    assert relative_error(inverse, reference_pinv(A, 0.5)) < tolerance
    assert (solver.report.rows, solver.report.columns) == A.shape


@pytest.mark.usefixtures("each_backend")
def test_takes_views_arrays_and_vectors_and_leaves_them_alone(name):
    A, _ = problem(40, 90)
    view, y, before = A.T[::2].requires_grad_(), np.arange(45.0)[::-1], A.clone()
    with pytest.warns(UserWarning, match="differentiable=True"):
        W = SOLVERS[name]().solve(view, y, ridge=1)
    assert relative_error(W, reference(view.detach(), y, 1)) < 1e-4
    assert torch.equal(A, before)


@pytest.mark.parametrize(
    ("A", "Y", "ridge", "message"),
    [
        (np.ones((4, 2)), np.ones(3), 1, "4 rows but Y has 3"),
        (np.ones(4), np.ones(4), 1, "non-empty matrix"),
        (np.ones((0, 2)), np.ones(0), 1, "non-empty matrix"),
        ([[1, 2], [3, np.nan]], np.ones(2), 1, "NaN or infinity in row 1"),
        (np.ones((2, 2)), [1, np.inf], 1, "Y holds NaN or infinity"),
        (np.full((2, 2), 1e200), np.ones(2), 1, "too large"),
        (np.ones((2, 2)), np.ones(2), -1, "zero or more"),
    ],
)
def test_bad_arguments_are_named(name, A, Y, ridge, message):
    with pytest.raises(ValueError, match=message):
        SOLVERS[name]().solve(A, Y, ridge=ridge)


@pytest.mark.parametrize("ridge", [0, 2**-30])
@pytest.mark.parametrize("shape", ["wide", "rank-deficient"])
def test_a_vanishing_ridge_gives_the_minimum_norm_solution(shape, ridge):
    A, Y = problem(**SHAPES[shape])
    with pytest.warns(UserWarning, match="minimum-norm"):
        W = torch_bls.LocalRidgeSolver().solve(A, Y, ridge=ridge)
    assert relative_error(W, np.linalg.lstsq(A, Y, rcond=None)[0]) < 1e-7


def test_no_ridge_on_a_full_rank_matrix_needs_no_warning_whatever_the_column_scales():
    A, Y = problem(200, 12)
    scales = torch.logspace(-6, 6, 12, dtype=torch.float64)
    W = torch_bls.LocalRidgeSolver().solve(A * scales, Y, ridge=0)
    assert relative_error(W * scales[:, None], np.linalg.lstsq(A, Y, rcond=None)[0]) < 1e-9


@pytest.mark.parametrize("ridge", [0, 2**-30])
@pytest.mark.parametrize("name", ["mixed", "rotation", "paper"])
def test_too_small_a_ridge_is_answered_with_one_that_works(name, ridge):
    A, Y = problem(**SHAPES["rank-deficient"])
    with pytest.raises(torch_bls.IllConditionedError, match="too small") as caught:
        SOLVERS[name]().solve(A, Y, ridge=ridge)
    suggested = caught.value.suggested_ridge
    W = SOLVERS[name]().solve(A, Y, ridge=suggested)
    assert relative_error(W, reference(A, Y, suggested)) < (0.05 if name == "mixed" else 1e-4)


@pytest.mark.parametrize("has_blas", [True, False], ids=["BLAS", "torch, as on a GPU"])
def test_tiles_give_the_same_answer(name, has_blas, monkeypatch):
    monkeypatch.setattr(blas, "_has_blas", lambda *call: has_blas)
    for module in (gram, cholesky):
        monkeypatch.setattr(module, "TILE", 16)
    A, Y = problem(120, 53)
    W = SOLVERS[name]().solve(A, Y, ridge=0.1)
    assert relative_error(W, reference(A, Y, 0.1)) < (1e-4 if name == "mixed" else 1e-10)


def test_choosing_the_paper_protocol_warns_once():
    with pytest.warns(UserWarning, match="how the rows relate") as caught:
        solver = torch_bls.OutsourcedRidgeSolver(outsourced().cloud, protocol="paper")
        solver.solve(*problem(9, 4), ridge=1)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"protocol": "secret"}, ValueError),
        ({"tolerance": 1}, ValueError),
        ({"chunk_rows": 1}, ValueError),
        ({"retries": 1.5}, TypeError),
        ({"cloud": "https://127.0.0.1"}, TypeError),
    ],
)
def test_bad_solver_options_are_named(options, error):
    with pytest.raises(error, match=next(iter(options))):
        outsourced(**options)


@pytest.mark.parametrize("precision", ["double", "mixed"])
@pytest.mark.parametrize("shape", ["tall", "wide"])
def test_leverages_are_the_diagonal_of_the_hat_matrix(shape, precision):
    A, Y = problem(**SHAPES[shape])
    solver = torch_bls.LocalRidgeSolver(precision=precision)
    system = solver.open(Problem(columns=A.shape[1], dtype=A.dtype, device=A.device), Meter())
    system.add_rows(A, Y)
    system.end_rows()
    expected = np.diag(A.numpy() @ np.asarray(reference_pinv(A, 0.5)))
    np.testing.assert_allclose(system.leverages(A.T.contiguous(), 0.5), expected, rtol=1e-3)
