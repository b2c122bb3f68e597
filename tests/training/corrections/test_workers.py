"""The steps of a fit with gram_rows, on workers that are honest, cheat or fail."""

import numpy as np
import pytest
import torch

import torch_bls
from benchmarks.support.step_exposure import odd_row
from tests.support.clouds import Before, Dishonest, Recorder, outsourced, three_workers
from tests.support.data import relative_error
from tests.training.corrections.conftest import SMALL, SUMMED
from torch_bls.cloud import InProcessExecutor


def fitted(rows, cloud, protocol="rotation", **options):
    solver = outsourced(cloud, protocol, **options)
    return torch_bls.fit((rows.x, rows.classes), gram_rows=SUMMED, solver=solver, **SMALL)


@pytest.fixture(scope="module")
def honest(curves):
    cloud = Recorder()
    return fitted(curves, cloud, wire_bits=32), len(cloud.sent("solve", "rhs"))


def test_only_the_summed_rows_are_sent(curves):
    cloud = Recorder()
    few, many = (fitted(rows, cloud, wire_bits=16).report for rows in (curves[:4000], curves))
    assert [len(chunk) for chunk in cloud.sent("accumulate", "chunk")] == [SUMMED, SUMMED]
    assert many.bytes_sent < 1.2 * few.bytes_sent
    assert many.error_bound <= 1e-4


def cheating_late(solves, times):
    """From the last step but two, by a thousandth."""
    answers = []

    def alter(result, request):
        answers.append(request)
        return result * 1.001 if 0 <= len(answers) - (solves - 3) < times else result

    return Dishonest("solve", alter)


def test_a_cheat_in_a_late_step_changes_nothing(curves, honest):
    expected, solves = honest
    model = fitted(curves, cheating_late(solves, times=1), wire_bits=32)
    assert model.report.retries == 1
    assert relative_error(model(curves.x), expected(curves.x)) < 1e-4
    with pytest.raises(torch_bls.VerificationError):
        fitted(curves, cheating_late(solves, times=3), wire_bits=32)


def test_a_restart_in_a_late_step_loses_nothing(curves, honest):
    expected, solves = honest
    cloud = Before("solve", solves - 3, lambda: setattr(cloud, "inner", InProcessExecutor()))
    model = fitted(curves, cloud, wire_bits=32)
    assert (model.report.restarts, model.report.rows) == (1, expected.report.rows)
    assert relative_error(model(curves.x), expected(curves.x)) < 1e-4


@pytest.mark.filterwarnings("ignore:The data looks sorted")
def test_a_sharing_worker_sees_the_same_messages_whatever_the_order(curves):
    seen = []
    for rows in (curves, curves[curves.classes.argsort()]):
        cloud = Recorder(three_workers())
        solver = outsourced(cloud, "sharing")
        stream = iter([(rows.x, rows.classes)])
        report = torch_bls.fit(stream, gram_rows=SUMMED, solver=solver, **SMALL).report
        messages = [(r.op, [part.shape for part in r.tensors.values()]) for r in cloud.requests]
        seen.append((report.summed_rows, sorted(messages)))
    assert seen[0][0] < seen[1][0] and seen[0][1] == seen[1][1]


@pytest.mark.parametrize(("kind", "size"), [("target", 100), ("copies", 60)])
def test_no_step_is_one_row(kind, size):
    """Such a row still moves the weights, and so has its part in the steps that follow."""
    options = {"rows": 4000, "gram_rows": SUMMED, "nodes": 100}
    assert odd_row(kind, size, weakened=True, **options) > 0.95
    assert odd_row(kind, size, **options) < 0.9


def test_targets_that_are_all_learnt_take_no_step_that_diverges(curves):
    y = np.stack([curves.x[:, 0], np.zeros(len(curves.x), "f4")], axis=1)
    model = torch_bls.fit((curves.x, y), gram_rows=SUMMED, solver=outsourced(), **SMALL)
    torch.testing.assert_close(model.predict(curves.x), torch.from_numpy(y), rtol=0, atol=0.01)
