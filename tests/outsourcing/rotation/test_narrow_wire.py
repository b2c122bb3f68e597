import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_bls
from benchmarks.support.observation import values_of
from tests.support.clouds import Dishonest, Recorder, outsourced, three_workers
from tests.support.data import from_scratch, problem, reference, reference_pinv, relative_error
from torch_bls.cloud import Message
from torch_bls.cloud.worker import sums
from torch_bls.memory import Recycler
from torch_bls.outsourcing.rotation.wire_format import RoundedChunk, SplitChunk

SMALL = {"enhancement_nodes": 100, "seed": 0}
spoiled = pytest.mark.filterwarnings("ignore:Rounding A before")


def covered(report):
    return report.error_bound + report.rounding_error


@pytest.mark.parametrize(
    ("bits", "dtype", "sent"),
    [
        (None, torch.float32, torch.int8),
        (None, torch.float64, torch.float64),
        (4, torch.float32, torch.int8),
        (8, torch.float32, torch.int8),
        (16, torch.float64, torch.int16),
        (32, torch.float64, torch.float32),
        (64, torch.float32, torch.float64),
    ],
)
@pytest.mark.filterwarnings("ignore:Rounding the rows")
@pytest.mark.full
def test_a_fit_and_its_increment_over_several_workers(bits, dtype, sent, digits):
    solver = outsourced(cloud := Recorder(three_workers()), wire_bits=bits, chunk_rows=300)
    model = torch_bls.fit(digits.head(900), solver=solver, dtype=dtype, **SMALL)
    model.partial_fit((digits.x[900:], digits.y[900:]))
    assert {chunk.dtype for chunk in cloud.sent("accumulate", "chunk")} == {sent}
    assert relative_error(model.weight, from_scratch(model, *digits.train)) <= covered(model.report)
    assert model.report.error_bound <= 1e-4 and digits.accuracy(model) > 0.95


@spoiled
@pytest.mark.parametrize("bits", [4, 8, 16])
def test_both_transports_carry_integers(bits, worker, connect):
    A, Y = problem(500, 30)
    with connect(worker.url) as cloud:
        W = (solver := outsourced(cloud, wire_bits=bits)).solve(A, Y, ridge=1)
    assert relative_error(W, reference(A, Y, 1)) < min(covered(solver.report), 10 * 2**-bits)
    assert solver.report.bytes_sent < A.numel() * bits / 8 + 5000


def test_solve_and_pinv_keep_their_precision():
    (A, Y), solver = problem(50, 8), outsourced(cloud := Recorder())
    solver.solve(A.float(), Y, ridge=1), solver.pinv(A, ridge=1)
    assert [c.dtype for c in cloud.sent("accumulate", "chunk")] == [torch.float32, torch.float64]


@pytest.mark.parametrize("bits", [4, 8, 16])
def test_the_certificate_is_as_strict(bits):
    cloud = Dishonest("solve", lambda W, _: W * (1 + 2e-4))
    with pytest.raises(torch_bls.VerificationError):
        outsourced(cloud, wire_bits=bits).solve(*problem(300, 20), ridge=1)


def rounded(values, bits, splits):
    chunk = RoundedChunk(split := SplitChunk(values.clone(), splits), bits, Recycler())
    return split, Message("accumulate", chunk.params, chunk.tensors)


@given(st.floats(-30, 15), st.floats(0, 6), st.sampled_from([8, 16]))
def test_no_value_wraps_or_is_clipped(size, outlier, bits):
    values = problem(20, 9)[0].float() * 10**size
    values[3, 3] *= 10**outlier
    split, sent = rounded(values, bits, False)
    assert (values_of(sent, 9) - values).abs().max() <= 0.51 * split.step(bits)


@pytest.mark.parametrize("bits", [4, 8, 16])
@pytest.mark.parametrize("columns", [300, 301])
def test_a_split_chunk_is_finer_and_the_worker_sums_what_was_sent(bits, columns):
    values = (30 * problem(400, columns, rank=2)[0] + problem(400, columns, seed=1)[0]).float()
    (split, sent), (whole, _) = (rounded(values, bits, splits) for splits in (True, False))
    A = values_of(sent, columns)
    assert float((A - values).std()) == pytest.approx(split.noise(bits), rel=0.1)
    assert split.noise(bits) < whole.noise(bits) / 20
    factors = sent.tensors["amounts"], sent.tensors["directions"]
    gram = torch.zeros(columns, columns, dtype=torch.float64)
    sums.add_chunk(gram, sent.tensors["chunk"], sent.params["scale"], factors)
    assert relative_error(gram.tril(), (A.T @ A).tril()) < 1e-14


def scores_of_both(x, y, **options):
    local, remote = (
        torch_bls.fit((x[:5000], y[:5000]), solver=solver, **SMALL)
        for solver in (None, outsourced(**options))
    )
    errors = (relative_error(model.predict(x[5000:]), y[5000:]) for model in (local, remote))
    return *errors, remote.report


@pytest.mark.full
def test_a_nearly_noiseless_regression_gets_a_wider_wire():
    x, noise = (part.float() for part in problem(6000, 10, outputs=1))
    y = x.sum(dim=1) + 1e-3 * noise[:, 0]
    local, remote, report = scores_of_both(x, y)
    assert remote < 1.1 * local and report.wire_bits > 8
    with pytest.warns(UserWarning, match="hurt the model.*wire_bits=8"):
        assert scores_of_both(x, y, wire_bits=4)[1] > 2 * local


@pytest.mark.parametrize("cells", [1, 10])
def test_wild_cells_cost_the_default_wire_nothing(cells):
    x, noise = (part.float() for part in problem(6000, 10, outputs=1))
    y = x[:, 0] * x[:, 1] + 0.5 * noise[:, 0]
    x[4900 + torch.arange(cells), torch.arange(cells)] = 99_999
    local, remote, _ = scores_of_both(x, y > 0)
    assert remote < 1.1 * local


def test_the_reported_change_in_the_scores_is_about_the_true_one(digits):
    settings = {"ridge": 1.0, **SMALL}
    local, remote = (
        torch_bls.fit(digits.train, solver=solver, **settings)
        for solver in (None, outsourced(wire_bits=8))
    )
    change = float((remote(digits.x) - local(digits.x)).norm()) / len(digits.x) ** 0.5
    assert change / 2 < remote.report.prediction_change < 8 * change
    assert "predictions" in str(remote.report) and remote.report.rounding_loss < 0.01


@spoiled
@pytest.mark.parametrize("bits", [4, 8, 16, 32])
def test_a_matrix_that_rounds_to_zero_is_not_called_exact(bits):
    (A, Y), solver = problem(200, 5), outsourced(wire_bits=bits)
    assert not solver.solve(A * 1e-60, Y, ridge=1e-120).any() and solver.report.rounding_error >= 1


def test_the_float32_sums_of_bytes_are_exact():
    chunk = torch.tensor(np.random.default_rng(0).choice([-128, 127], (5000, 70)), dtype=torch.int8)
    sums.add_chunk(gram := torch.zeros(70, 70, dtype=torch.float64), chunk, 1.0)
    assert torch.equal(gram.tril(), (chunk.long().T @ chunk.long()).tril().double())


@spoiled
@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"wire_bits": 16}, marks=pytest.mark.full),
        pytest.param({"wire_bits": 8}, marks=pytest.mark.full),
        {"wire_bits": 4},
        {"protocol": "sharing"},
    ],
    ids=str,
)
@pytest.mark.full
def test_the_two_errors_cover_the_callers_own_problem(options):
    solved = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        rows, columns = rng.integers(2, 400), rng.integers(1, 40)
        A, Y = problem(rows, columns, rng.integers(1, 4), rng.integers(1, columns + 1), seed)
        A = (A * torch.tensor(10 ** rng.uniform(-(seed % 3), 0, columns))).float()
        Y = Y + seed % 2 * 100 * A[:, :1]
        solver, ridge = outsourced(**options), 10 ** rng.uniform(-3, 2)
        if seed % 5 == 0 and "protocol" not in options:
            error = relative_error(solver.pinv(A, ridge=ridge), reference_pinv(A, ridge))
        else:
            error = relative_error(solver.solve(A, Y, ridge=ridge), reference(A, Y, ridge))
        assert error <= covered(solver.report)
        solved += covered(solver.report) < 1
    assert solved > 10 or options == {"wire_bits": 4}  # so the estimate is not merely huge


def test_a_spoiled_answer_gets_a_warning_whose_fix_works():
    A, Y = problem(2000, 60, rank=10)
    with pytest.warns(UserWarning, match="wire_bits=64"):
        (solver := outsourced()).solve(A.float(), Y, ridge=1e-2)
    assert "an estimate" in str(solver.report)
    W = outsourced(wire_bits=64).solve(A.float(), Y, ridge=1e-2)
    assert relative_error(W, reference(A.float(), Y, 1e-2)) < 1e-4


@pytest.mark.parametrize("options", [{"wire_bits": 12}, {"wire_bits": 16, "protocol": "paper"}])
def test_a_width_that_cannot_be_served_is_named(options):
    with pytest.raises(ValueError, match="wire_bits must be one of"):
        outsourced(**options)


@spoiled
# At the small ridge W is mostly noise, and a few keys in a hundred give a far larger figure.
@pytest.mark.parametrize(("ridge", "most", "summary"), [(100.0, 3.0, max), (3.0, 300.0, np.median)])
def test_the_rounding_error_of_many_weak_directions_is_of_the_true_size(ridge, most, summary):
    A, noise = problem(2000, 200, outputs=1, rank=20)
    Y = A[:, :1] + 3 * noise
    exact = reference(A, Y, ridge)
    solver = outsourced(wire_bits=8)
    figures = []
    for _ in range(11):
        W = solver.solve(A, Y, ridge=ridge)
        figures.append(covered(solver.report))
        assert max(relative_error(W, exact), relative_error(exact, W)) < figures[-1]
    assert summary(figures) < most
