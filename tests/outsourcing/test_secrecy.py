"""What leaves the client."""

import logging

import numpy as np
import pytest
import torch

import torch_bls
from tests.support.clouds import Before, Recorder, outsourced
from tests.support.data import problem
from torch_bls.outsourcing import randomness
from torch_bls.outsourcing.rotation import keys


@pytest.fixture
def secrets_drawn(monkeypatch):
    drawn = []

    def spy(function, pick):
        def spied(*arguments, **options):
            result = function(*arguments, **options)
            drawn.extend(pick(result))
            return result

        return spied

    monkeypatch.setattr(randomness, "normal", spy(randomness.normal, lambda values: [values]))
    blocks = spy(keys.BlockRotation.random, lambda rotation: rotation.stacks)
    monkeypatch.setattr(keys.BlockRotation, "random", blocks)
    return drawn


def magnitudes(tensors):
    values = np.concatenate([np.abs(np.asarray(t, dtype=np.float64)).ravel() for t in tensors])
    return values[(values != 0) & (values != 1)]


def test_no_input_target_weight_key_or_probe_is_in_a_message_or_behind_it(secrets_drawn):
    x, y = problem(700, 9, outputs=4)
    solver = outsourced(cloud := Recorder(), chunk_rows=256)
    # In float64 no two values are equal by chance.
    model = torch_bls.fit((x, y), enhancement_nodes=60, solver=solver, dtype=torch.float64)
    sent = [tensor for request in cloud.requests for tensor in request.tensors.values()]
    assert sum(map(len, cloud.sent("accumulate", "chunk"))) == 700
    assert all(tensor.untyped_storage().nbytes() == tensor.nbytes for tensor in sent)
    private = [x, y, model.transform(x), *model.state_dict().values(), *secrets_drawn]
    assert len(secrets_drawn) > 10
    assert not np.isin(magnitudes(sent), magnitudes(private)).any()
    assert {name for request in cloud.requests for name in request.params} == {
        *("worker", "version", "job", "columns", "index", "keep", "resumes"),
        *("flops", "reply_bytes", "ridge", "afresh", "heartbeat", "message_bytes"),
    }


def test_no_secret_is_logged_or_saved(secrets_drawn, digits, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    model = torch_bls.fit(
        digits.train, enhancement_nodes=50, solver=outsourced(cloud := Recorder())
    )
    model.save(tmp_path / "model")
    torch.save(model, tmp_path / "pickle")
    files = b"".join(path.read_bytes() for path in tmp_path.iterdir())
    text = caplog.text + repr(model) + repr(model.report)
    job = cloud.requests[-1].params["job"]
    assert caplog.text and job not in text and job.encode() not in files
    for value in magnitudes([secret.flatten()[:3] for secret in secrets_drawn]):
        assert f"{value:.9f}"[:-1] not in text
        assert value.tobytes()[:7] not in files  # the last byte holds the sign


def test_a_seed_fixes_the_model_but_not_what_is_sent(digits):
    clouds, predictions = [Recorder(), Recorder()], []
    for cloud in clouds:
        torch.manual_seed(0)
        model = torch_bls.fit(
            digits.train, enhancement_nodes=200, solver=outsourced(cloud, wire_bits=32)
        )
        predictions.append(model.predict(digits.test_x))
    first, second = (cloud.sent("accumulate", "chunk")[0] for cloud in clouds)
    assert (first != second).double().mean() > 0.999
    assert torch.equal(*predictions)


@pytest.mark.parametrize("rows", [1, 99, 100, 101, 149, 150, 151, 201, 1003])
def test_no_chunk_is_short(rows):
    outsourced(cloud := Recorder(), chunk_rows=100).solve(*problem(rows, 5), ridge=1)
    sizes = [len(chunk) for chunk in cloud.sent("accumulate", "chunk")]
    assert sum(sizes) == rows and max(sizes) <= 100 and min(sizes) >= min(rows, 50)


def test_choosing_a_ridge_sends_the_rows_once_and_nothing_else(digits):
    def traffic(**settings):
        solver = outsourced(cloud := Recorder())
        torch_bls.fit(digits.train, enhancement_nodes=50, solver=solver, **settings)
        return [(r.op, *(t.shape for t in r.tensors.values())) for r in cloud.requests if r.tensors]

    upload = ("accumulate", (1200, 151))
    for settings in ({"ridge": 1.0}, {}, {"ridge": [0.1, 1, 10], "validation": digits.train}):
        first, *rest = traffic(**settings)
        assert first[:2] == upload and 1 < len(rest) < 40
        assert all(op == "solve" and rhs[0] == 151 and rhs[1] <= 18 for op, rhs in rest)


def test_the_report_counts_the_traffic_and_reads_well(digits):
    model = torch_bls.fit(
        (digits.x, digits.x[:, 3]), enhancement_nodes=99, ridge=1, solver=outsourced(wire_bits=16)
    )
    report = model.report
    solves = 200 * (16 + 8) * 8  # for the weights, and for the leverage that the estimate needs
    assert report.bytes_sent == pytest.approx(1200 * 200 * 2 + 2 * 1400 * 4 + solves, rel=0.01)
    assert report.bytes_received == pytest.approx(solves, rel=0.05)
    assert {"features", "blinding", "recovery", "verification"} <= report.client_seconds.keys()
    assert report.cloud_seconds > 0 and report.failure_probability == 2**-40
    for words in ("rotation", "1,200 rows x 200 columns", "passed", "cloud time", "kB sent"):
        assert words in str(report)


def test_a_worker_cannot_claim_to_be_three():
    class Boastful(Recorder):
        def call(self, request):
            reply = super().call(request)
            reply.params.update(workers=3, identity=None, url=None)
            return reply

    with pytest.raises(ValueError, match="needs three workers"):
        outsourced(cloud := Boastful(), "sharing").solve(*problem(50, 5), ridge=1)
    assert {request.op for request in cloud.requests} == {"hello"}


@pytest.mark.parametrize("way", ["class_weight", "sample_weight"])
def test_rows_that_weigh_nothing_are_no_company(way):
    x, y = problem(900, 5)[0].float(), torch.arange(900) % 3
    settings = {"class_weight": {2: 0}} if way == "class_weight" else {}
    model = torch_bls.fit((x, y), enhancement_nodes=9, solver=outsourced(), **settings)
    lone = torch.tensor([0] + [2] * 899)
    weights = torch.where(lone == 0, 1, 1e-30) if way == "sample_weight" else None
    with pytest.raises(ValueError, match="got 1 rows of any weight"):
        model.partial_fit((x, lone), sample_weight=weights)


def test_rows_that_weigh_nothing_fill_no_chunk():
    x, y = problem(900, 5)[0].float(), torch.arange(900) % 3
    solver = outsourced(cloud := Recorder())
    torch_bls.fit((x, y), enhancement_nodes=9, solver=solver, class_weight={2: 0})
    assert [len(chunk) for chunk in cloud.sent("accumulate", "chunk")] == [600]


def test_rows_that_are_sent_again_are_reported(caplog):
    cloud = Before("solve", 1, lambda: cloud.inner.close())
    (solver := outsourced(cloud)).solve(*problem(50, 5), ridge=1)
    assert "sent 2 times" in str(solver.report) and "every row again" in caplog.text


@pytest.mark.full
def test_few_large_samples_send_one_solve():
    x = torch.randn(1, 3, 224, 224) + torch.randn(230, 1, 1, 1)
    pooled, solver = torch.nn.AdaptiveAvgPool2d(2), outsourced(cloud := Recorder())
    torch_bls.fit((x, torch.arange(230) % 3), solver=solver, features=pooled, enhancement_nodes=9)
    assert len(cloud.sent("solve", "rhs")) == 1
