"""A training state that was summed on a worker is saved, and goes on with any other."""

import numpy as np
import pandas as pd
import pytest
import torch

import torch_bls
from tests.support.clouds import Before, Dishonest, Recorder, outsourced
from tests.support.data import from_scratch, relative_error
from torch_bls.cloud import InProcessExecutor
from torch_bls.ridge import blas

SMALL = {"enhancement_nodes": 60, "ridge": 1.0, "seed": 0}


@pytest.fixture
def saved(digits, tmp_path):
    model = torch_bls.fit(digits.head(700), solver=outsourced(wire_bits=32), **SMALL)
    model.save(tmp_path / "model", training_state=True)
    return tmp_path / "model"


@pytest.mark.parametrize("protocol", [None, "rotation", "sharing"])
def test_it_goes_on_for_days_with_any_solver(protocol, saved, digits):
    for rows in (slice(700, 1000), slice(1000, None)):
        solver = protocol and outsourced(protocol=protocol, wire_bits=32, min_increment_rows=100)
        model = torch_bls.load(saved, solver=solver).partial_fit((digits.x[rows], digits.y[rows]))
        model.save(saved, training_state=True)
    assert (model.report.protocol, model.report.rows) == (protocol or "local", 1200)
    assert relative_error(model.weight, from_scratch(model, *digits.train)) < 2e-3
    assert model.add_nodes(digits.train, enhancement_nodes=5).report.protocol == (
        protocol or "local"
    )


def test_the_file_holds_the_plain_sums_and_the_worker_gets_them_under_new_keys(saved, digits):
    model = torch_bls.load(saved)
    A, gram = model.transform(digits.x[:700]).double(), model._fitted.state.sums.gram
    assert relative_error(gram.tril(), (A.T @ A).tril()) < 1e-5
    sent = []
    for _ in range(2):
        torch_bls.load(saved, solver=outsourced(cloud := Recorder())).partial_fit(digits.head(300))
        sent.append(cloud.sent("add_gram", "rows")[0].tril())
    assert relative_error(sent[0], sent[1]) > 0.5 and relative_error(sent[0], gram.tril()) > 0.5


def test_only_the_worker_factorises(saved, digits, http_worker, monkeypatch):
    monkeypatch.delattr(blas, "potrf")
    with torch_bls.connect(http_worker.url) as cloud:
        model = torch_bls.load(saved, solver=outsourced(cloud))
        model.partial_fit((digits.x[700:], digits.y[700:]), ridge="auto")
    assert digits.accuracy(model) > 0.95


def test_a_job_that_is_lost_on_the_way_is_sent_again(saved, digits):
    cloud = Before("solve", 1, lambda: cloud.inner.close())
    model = torch_bls.load(saved, solver=outsourced(cloud)).partial_fit(digits.head(300))
    assert (model.report.rows, model.report.restarts) == (1000, 1)


def test_wrong_or_lost_sums_write_no_file(digits, tmp_path):
    def nudged(rows, _):
        rows[-1, 0] += 1e-6 * rows.abs().max()
        return rows

    cloud = Dishonest("read_gram", nudged, InProcessExecutor())
    model = torch_bls.fit(digits.head(300), solver=outsourced(cloud), **SMALL)
    with pytest.raises(torch_bls.VerificationError):
        model.save(tmp_path / "model", training_state=True)
    cloud.inner.close()
    with pytest.raises(torch_bls.CloudError, match="no longer holds"):
        model.save(tmp_path / "model", training_state=True)
    assert not list(tmp_path.iterdir())


def test_the_papers_protocol_cannot_go_on(saved, digits):
    with pytest.raises(ValueError, match="another solver"):
        torch_bls.load(saved, solver=outsourced(protocol="paper")).partial_fit(digits.head(300))


def test_resume_on_the_command_line(command, refusal, http_worker, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for day in range(2):
        x = np.random.default_rng(day).normal(size=400)
        pd.DataFrame({"x": x, "y": 2 * x}).to_csv(f"{day}.csv", index=False)
    first = ("train", "--dataset=0.csv", "--target=y", "--enhancement-nodes=20", "--save=model")
    again = (
        "train",
        "--dataset=1.csv",
        "--resume=model",
        "--save=model",
        "--cloud",
        http_worker.url,
    )
    command(*first)
    assert "--training-state" in refusal(*again)
    command(*first, "--training-state", "--cloud", http_worker.url)
    assert [command(*again)["report"]["rows"] for _ in range(2)] == [720, 1120]
    assert float(torch_bls.load("model").predict(torch.ones(1, 1))) == pytest.approx(2, abs=0.05)
