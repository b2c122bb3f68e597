"""Dishonest answers are rejected, honest ones are accepted, and the bound is true."""

import math

import numpy as np
import pytest
import torch

import torch_bls
from tests.support.clouds import SOLVERS, Dishonest, Fault, Recorder, outsourced
from tests.support.data import problem, reference, relative_error
from torch_bls import VerificationError
from torch_bls.cloud import InProcessExecutor, Message
from torch_bls.cloud.client.pool import WorkerPool
from torch_bls.outsourcing.masking.certificate import FAILURE_PROBABILITY, PROBES, Ledger

ANSWERS = [("rotation", "solve"), ("paper", "read_gram"), ("paper", "apply_inverse")]
A, Y = problem(150, 30)


def one_entry_altered(result):
    result[3, 1] += 1e-3 * result.norm()
    return result


FORGERIES = {
    "random": torch.randn_like,
    "one entry": one_entry_altered,
    "scaled": lambda result: result * 1.001,
    "zero": torch.zeros_like,
    "huge": lambda result: result * 1e300,
    "tiny": lambda result: result * 1e-300,
    "NaN": lambda result: result * math.nan,
    "infinite": lambda result: result / 0,
    "a row short": lambda result: result[1:],
    "one column": lambda result: result[:, :1],
    "flat": torch.flatten,
    "float32": lambda result: result.float(),
    "sparse": lambda result: result.to_sparse(),
    "no tensor": lambda result: "trust me",
}


@pytest.mark.parametrize("forgery", FORGERIES)
@pytest.mark.parametrize(("protocol", "op"), ANSWERS)
def test_a_forged_answer_is_asked_for_again_and_then_refused(protocol, op, forgery):
    cloud = Dishonest(op, lambda result, _: FORGERIES[forgery](result))
    with pytest.raises(VerificationError, match="3 time"):
        outsourced(cloud, protocol).solve(A, Y, ridge=0.1)
    assert [request.op for request in cloud.requests].count(op) == 3


@pytest.mark.parametrize(("protocol", "op"), ANSWERS)
def test_a_replayed_answer_to_the_same_problem_is_refused(protocol, op):
    seen = []
    solver = outsourced(Dishonest(op, lambda r, _: seen.append(r) or seen[0]), protocol)
    solver.solve(A, Y, ridge=0.1)
    with pytest.raises(VerificationError):
        solver.solve(A, Y, ridge=0.1)


@pytest.mark.parametrize(("protocol", "op"), ANSWERS)
def test_one_bad_answer_costs_a_retry(protocol, op):
    errors = iter([1.0])
    solver = outsourced(Dishonest(op, lambda result, _: result + next(errors, 0.0)), protocol)
    assert relative_error(solver.solve(A, Y, ridge=0.1), reference(A, Y, 0.1)) < 1e-10
    assert solver.report.retries == 1


class Lazy(Fault):
    """Solves another problem than the one it was given."""

    def __init__(self, change):
        super().__init__()
        self.change = change

    def call(self, request):
        params, tensors = dict(request.params), {k: v.clone() for k, v in request.tensors.items()}
        self.change(request.op, params, tensors)
        are_same = (torch.equal(tensors[name], request.tensors[name]) for name in tensors)
        self.has_fired |= params != request.params or not all(are_same)
        return super().call(Message(request.op, params, tensors))


def another_ridge(op, params, tensors):
    if op == "solve":
        params["ridge"] *= 2
    if op == "set_system":
        tensors["rows"].diagonal(params["start"]).mul_(1.001)


def a_row_left_out(op, params, tensors):
    if op == "accumulate":
        tensors["chunk"][0] = 0


@pytest.mark.parametrize("change", [another_ridge, a_row_left_out])
@pytest.mark.parametrize("protocol", ["rotation", "paper"])
def test_the_exact_answer_to_another_problem_is_refused(protocol, change):
    with pytest.raises(VerificationError):
        outsourced(Lazy(change), protocol).solve(A, Y, ridge=0.1)


def test_one_lazy_worker_among_several_is_caught():
    pool = WorkerPool([Recorder(), Lazy(a_row_left_out)])
    with pytest.raises(VerificationError):
        outsourced(pool, chunk_rows=40).solve(A, Y, ridge=0.1)


def test_the_left_inverse_forgery_that_passes_the_papers_check_is_refused():
    def add_annihilator(R3_transposed, request):
        (blinded,) = cloud.sent("accumulate", "chunk")
        noise = torch.randn_like(R3_transposed) * R3_transposed.std()
        forged = R3_transposed + noise - blinded @ torch.linalg.lstsq(blinded, noise).solution
        torch.testing.assert_close(forged.T @ blinded, R3_transposed.T @ blinded)
        return forged

    cloud = Dishonest("apply_inverse", add_annihilator)
    with pytest.raises(VerificationError):
        outsourced(cloud, "paper").pinv(A, ridge=1e-3)


def cases(quick, full):
    return pytest.mark.parametrize("count", [quick, pytest.param(full, marks=pytest.mark.full)])


def random_problem(rng):
    sizes = [1, 2, 3, 7, 13, 31, 32, 50, 97]
    rows, columns = rng.choice([*sizes, 211]), rng.choice(sizes)
    rank = rng.integers(1, columns + 1) if rng.random() < 0.4 else None
    A, Y = problem(rows, columns, rng.choice([1, 2, 5]), rank, seed=rng.integers(2**32))
    scale = 10.0 ** rng.integers(-3, 4)
    return (A + rng.choice([0, 3])) * scale, Y, scale**2 * 10 ** rng.uniform(-2, 2)


@cases(quick=80, full=1000)
def test_wrong_answers_are_all_refused(count):
    rng = np.random.default_rng(0)

    def add_error(W, request):
        blinded = torch.cat(cloud.sent("accumulate", "chunk"))
        directions = torch.linalg.eigh(blinded.T @ blinded).eigenvectors
        # The weakest direction, where an error leaves the least residual; the weakest few; any.
        directions = directions[:, : (1, 3, len(W))[case % 3]]
        error = directions @ torch.tensor(rng.normal(size=(directions.shape[1], W.shape[1])))
        size = 1.01e-4 if case % 2 else 10 ** rng.uniform(-3.99, 1)
        return W + error * size * W.norm() / error.norm()

    worker = InProcessExecutor()
    for case in range(count):  # noqa: B007
        A, Y, ridge = random_problem(rng)
        cloud = Dishonest("solve", add_error, worker)
        with pytest.raises(VerificationError):
            outsourced(cloud, retries=0).solve(A, Y, ridge=ridge)


def refined_solution(A, B, ridge):
    """(AᵀA + λI)⁻¹B, with residuals in extended precision."""
    A, B = A.numpy().astype(np.longdouble), B.numpy().astype(np.longdouble)
    system, W = A.T @ A + ridge * np.eye(A.shape[1]), np.zeros_like(B)
    for _ in range(3):
        W += np.linalg.solve(system.astype(float), (B - system @ W).astype(float))
    return W


@pytest.mark.filterwarnings("ignore:Rounding A before")
@cases(quick=80, full=1000)
def test_honest_answers_are_accepted_within_their_bounds(count):
    rng = np.random.default_rng(1)
    worker = InProcessExecutor()
    for case in range(count):
        A, Y, ridge = random_problem(rng)
        A, Y = A.float() if case % 2 else A, Y * (case % 10 != 0)
        solver = outsourced(cloud := Recorder(worker), retries=0, chunk_rows=rng.choice([64, 4096]))
        solver.solve(A, Y, ridge=ridge)
        (rhs,) = cloud.sent("solve", "rhs")
        (W,) = (reply.tensors["result"].numpy() for reply in cloud.replies if reply.tensors)
        exact = refined_solution(torch.cat(cloud.sent("accumulate", "chunk")), rhs, ridge)
        assert solver.report.error_bound <= 1e-4
        assert np.linalg.norm(W - exact) <= solver.report.error_bound * np.linalg.norm(W)


@pytest.mark.parametrize("protocol", ["rotation", "paper"])
@cases(quick=50, full=200)
def test_honest_float64_answers_are_within_their_bounds_of_the_unblinded_solution(protocol, count):
    rng = np.random.default_rng(2)
    worker = InProcessExecutor()
    for _ in range(count):
        A, Y, ridge = random_problem(rng)
        solver = outsourced(worker, protocol, retries=0)
        W = solver.solve(A, Y, ridge=ridge)
        exact = refined_solution(A, A.T @ Y, ridge)
        # Blinding rounds A and Y too, which the certificate leaves out.
        assert relative_error(W, exact) <= solver.report.error_bound + 1e-12


@pytest.mark.parametrize("protocol", ["rotation", "paper"])
@pytest.mark.full
def test_more_feature_nodes_than_pixels_are_certified(mnist, protocol):
    settings = {"feature_nodes": 1000, "enhancement_nodes": 500, "seed": 0}
    model = torch_bls.fit(mnist.head(2500), solver=SOLVERS[protocol](), **settings)
    local = torch_bls.fit(mnist.head(2500), **settings)
    assert model.report.retries == 0
    assert (model.predict(mnist.test_x) != local.predict(mnist.test_x)).sum() <= 2


def test_the_failure_probability_covers_every_history_of_verdicts():
    from scipy.stats import chi2

    total = sum(
        math.comb(checks, refusals)
        * chi2.cdf(PROBES / Ledger(checks, refusals).safety_factor() ** 2, PROBES)
        for checks in range(100)
        for refusals in range(checks + 1)
    )
    assert FAILURE_PROBABILITY / 100 < total <= FAILURE_PROBABILITY


@pytest.mark.parametrize("protocol", ["rotation", "paper"])
@pytest.mark.full
def test_many_repeated_rows_accuse_nobody_and_hide_no_cheat(protocol):
    A, Y = (part.repeat(150_000, 1) for part in problem(2, 3, outputs=1))
    W = outsourced(protocol=protocol, retries=0).solve(A, Y, ridge=10)
    assert relative_error(W, reference(A, Y, 10)) < 1e-6
    cloud = Dishonest("read_gram" if protocol == "paper" else "solve", lambda X, _: X * 1.001)
    with pytest.raises(torch_bls.VerificationError):
        outsourced(cloud, protocol, retries=0).solve(A, Y, ridge=10)
