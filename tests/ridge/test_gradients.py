"""`solve(differentiable=True)`, against autograd through torch's own solve."""

import pytest
import torch

import torch_bls
from tests.support.clouds import Dishonest, Recorder, outsourced
from tests.support.data import problem, relative_error
from tests.support.workers import eventually
from torch_bls.cloud import InProcessExecutor

SOLVERS = {
    "double": (torch_bls.LocalRidgeSolver, 1e-9),
    "mixed": (lambda: torch_bls.LocalRidgeSolver("mixed"), 1e-3),
    "rotation": (outsourced, 1e-9),
    "paper": (lambda: outsourced(protocol="paper"), 1e-8),
    "sharing": (lambda: outsourced(protocol="sharing"), 0.05),
}


def exact(A, Y, ridge, differentiable=True):
    return torch.linalg.solve(A.T @ A + ridge * torch.eye(A.shape[1]).double(), A.T @ Y)


def leaves(rows=60, columns=8):
    ridge = torch.tensor(2.0, dtype=torch.float64)
    return [each.requires_grad_() for each in (*problem(rows, columns), ridge)]


def gradients(solve, A, Y, ridge):
    loss = solve(A, Y, ridge=ridge, differentiable=True).sin().sum()
    return torch.autograd.grad(loss, [A, Y, ridge])


def assert_right(found, inputs, tolerance):
    for own, right in zip(found, gradients(exact, *inputs), strict=True):
        assert relative_error(own, right) < tolerance


@pytest.mark.filterwarnings("ignore:Rounding")
@pytest.mark.parametrize("shape", [(60, 8), (9, 30)])
@pytest.mark.parametrize("name", SOLVERS)
def test_gradients_of_all_three_inputs(name, shape):
    make, tolerance = SOLVERS[name]
    inputs = leaves(*shape)
    assert_right(gradients(make().solve, *inputs), inputs, tolerance)


def test_second_order_and_torch_func():
    solver = torch_bls.LocalRidgeSolver()

    def solve(A, Y, ridge):
        return solver.solve(A, Y, ridge=ridge, differentiable=True)

    A, Y, ridge = leaves(5, 3)
    assert torch.autograd.gradgradcheck(solve, (A, Y, ridge), fast_mode=True)
    episodes = torch.stack([A, 2 * A]).detach()
    own, right = (
        torch.vmap(torch.func.jacrev(each), (0, None, None))(episodes, Y, ridge)
        for each in (solve, exact)
    )
    torch.testing.assert_close(own, right)


def test_the_backward_pass_is_one_blinded_solve_and_frees_the_job():
    cloud = Recorder()
    A, Y, _ = leaves()
    W = outsourced(cloud).solve(A, Y, ridge=2.0, differentiable=True)
    gradient = torch.randn_like(W)
    cloud.requests.clear()
    W.backward(gradient)
    (sent,) = cloud.sent("solve", "rhs")
    assert not cloud.sent("accumulate", "chunk")
    assert not torch.isclose(sent.reshape(-1, 1).abs(), gradient.flatten().abs(), 1e-9, 0).any()
    eventually(lambda: not len(cloud.inner._worker.jobs))


def test_a_wrong_answer_in_the_backward_pass_is_refused():
    factor = 1.0
    cloud = Dishonest("solve", lambda result, request: result * factor)
    A, Y, _ = leaves()
    W = outsourced(cloud).solve(A, Y, ridge=2.0, differentiable=True)
    factor = 1.01
    with pytest.raises(torch_bls.VerificationError):
        W.sum().backward()


def test_a_job_that_was_lost_is_sent_again():
    cloud = InProcessExecutor()
    A, Y, ridge = inputs = leaves()
    loss = outsourced(cloud).solve(A, Y, ridge=ridge, differentiable=True).sin().sum()
    cloud._worker.jobs.clear()
    assert_right(torch.autograd.grad(loss, inputs), inputs, 1e-9)


@pytest.mark.parametrize("name", ["double", "rotation", "paper"])
def test_a_gradient_of_zero(name):
    A, Y, _ = leaves()
    (0 * SOLVERS[name][0]().solve(A, Y, ridge=2.0, differentiable=True)).sum().backward()
    assert not A.grad.any() and not Y.grad.any()


@pytest.mark.parametrize("name", ["double", "rotation"])
def test_an_episode_of_few_float32_rows(name):
    A = (5 * torch.randn(25, 512).relu()).requires_grad_()
    Y = torch.eye(5).repeat(5, 1).requires_grad_()
    ridge = torch.tensor(0.01, requires_grad=True)
    found = gradients(SOLVERS[name][0]().solve, A, Y, ridge)
    assert_right(found, [each.double() for each in (A, Y, ridge)], 1e-3)
    with pytest.warns(UserWarning) as said:
        gradients(outsourced(wire_bits=16).solve, A, Y, ridge)
    assert "too coarsely for this gradient" in str(said[-1].message)


def test_forward_mode_and_vmap_without_gradients():
    solver = torch_bls.LocalRidgeSolver()
    A, Y, ridge = (each.detach() for each in leaves(5, 3))

    def loss(solve):
        return lambda A: solve(A, Y, ridge=ridge, differentiable=True).sin().sum()

    torch.testing.assert_close(
        *(torch.func.hessian(loss(each))(A) for each in (solver.solve, exact))
    )
    with torch.no_grad():
        torch.testing.assert_close(torch.vmap(loss(solver.solve))(A[None])[0], loss(exact)(A))
