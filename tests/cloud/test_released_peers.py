"""A released client with today's worker, and today's client with a released worker."""

import contextlib

import pytest

import torch_bls
from tests.support.clouds import Recorder, outsourced
from tests.support.data import relative_error
from tests.support.workers import ENVIRONMENT, Served, forked
from torch_bls.cloud import InProcessExecutor
from torch_bls.cloud.client.pool import WorkerPool

SMALL = {"feature_nodes": 30, "enhancement_nodes": 50, "normalise": "sample", "seed": 0}

CLIENT = """
import sys, warnings, torch, torch_bls
url, token, ca, home = sys.argv[1:]
assert torch_bls.__file__.startswith(home)
warnings.filterwarnings("ignore", "protocol='paper' reveals")
torch.manual_seed(0)
x = torch.randn(1800, 5)
y = (x[:, 0] * x[:, 1] > 0).long()
settings = dict(feature_nodes=5, enhancement_nodes=120, normalise="column", seed=0)
access = dict(token=token, ca=ca) if url.startswith("https") else {}
with torch_bls.connect([url, url], **access) as cloud:
    for protocol in ("rotation", "paper"):
        solver = torch_bls.OutsourcedRidgeSolver(cloud, protocol=protocol, chunk_rows=500)
        model = torch_bls.fit((x[:1400], y[:1400]), solver=solver, **settings)
        model.partial_fit((x[1400:], y[1400:])).add_nodes((x, y), enhancement_nodes=9)
        assert (model.predict(x) == y).double().mean() > 0.85
        A = x.double()
        exact = torch.linalg.solve(A.T @ A + torch.eye(5), A.T)
        assert torch.allclose(solver.pinv(A, ridge=1), exact)
        print(model.report.protocol, model.report.rows)
"""


def use(worker, credentials, home):
    arguments = (worker.url, credentials.token, credentials.ca, home)
    output = forked("-c", CLIENT, *arguments, env={**ENVIRONMENT, "PYTHONPATH": home}, cwd=home)
    assert output == "rotation 1800\npaper 1800\n"


DRAINED_CLIENT = """
import os, signal, sys, time, numpy as np, pandas as pd, torch_bls
url, token, ca, pid = sys.argv[1:]
access = dict(token=token, ca=ca) if url.startswith("https") else {}
cloud = torch_bls.connect(url, patience=2, **access)
openings = []

class Draining(torch_bls.cloud.Executor):
    def call(self, request):
        if request.op == "open" and "fork" in openings:
            time.sleep(0.7)  # longer than a worker without work stays
        reply = cloud.call(request)
        if request.op in ("open", "fork"):
            openings.append(request.op)
        if request.op == "fork":
            os.kill(int(pid), signal.SIGTERM)
            time.sleep(0.2)
        return reply

rng = np.random.default_rng(0)
x = pd.DataFrame({"a": rng.normal(size=1200), "b": rng.normal(size=1200)})
x["kind"] = rng.choice(list("xyz"), 1200)
x.loc[600::7, "kind"] = "new"
y = x.a.to_numpy()
solver = torch_bls.OutsourcedRidgeSolver(Draining())
model = torch_bls.fit((x[:600], y[:600]), feature_nodes=5, enhancement_nodes=30, solver=solver)
print(model.partial_fit((x[600:], y[600:])).report.rows, *openings[-2:])
"""


def finish_during_a_drain(serve, credentials, home):
    with serve("--drain-seconds", "100") as worker:
        arguments = (worker.url, credentials.token, credentials.ca, worker.process.pid)
        env = {**ENVIRONMENT, "PYTHONPATH": str(home)}
        assert forked("-c", DRAINED_CLIENT, *arguments, env=env, cwd=home) == "1200 fork open\n"
        assert worker.process.wait(10) == 0


@pytest.mark.full
def test_todays_client_reopens_its_job_during_a_drain(serve, credentials):
    finish_during_a_drain(serve, credentials, ENVIRONMENT["PYTHONPATH"])


@pytest.mark.full
@pytest.mark.parametrize("release", ["aa28a13"], indirect=True)  # the first with late levels
def test_a_released_client_reopens_its_job_during_a_drain(release, serve, credentials):
    finish_during_a_drain(serve, credentials, release)


@pytest.fixture
def released_worker(release, transport, credentials):
    flags = credentials.flags if transport == "https" else ("--transport", "rpc")
    with Served(*flags, home=release) as worker:
        yield worker


def test_a_released_client(release, worker, credentials):
    use(worker, credentials, str(release))


def test_a_released_worker(released_worker, credentials, connect, digits):
    use(released_worker, credentials, ENVIRONMENT["PYTHONPATH"])
    with connect(released_worker.url) as old:
        cloud = Recorder(old)
        remote, local = (
            torch_bls.fit(digits.train, solver=s, **SMALL) for s in (outsourced(cloud), None)
        )
        takes_integers = "integers" in cloud.replies[0].params.get("abilities", ())
        assert cloud.sent("accumulate", "chunk")[0].is_floating_point() != takes_integers
        assert remote.ridge == local.ridge
        remote, local = (
            torch_bls.fit(digits.train, solver=solver, gram_rows=500, **SMALL)
            for solver in (outsourced(old, wire_bits=32), torch_bls.LocalRidgeSolver())
        )
        assert remote.report.summed_rows == 500
        assert relative_error(remote(digits.x), local(digits.x)) < 1e-3
        three = WorkerPool([InProcessExecutor(), old, InProcessExecutor()])
        for solver in (outsourced(old, wire_bits=16), outsourced(three, "sharing")):
            refused = pytest.raises(torch_bls.CloudError, match="Upgrade")
            with contextlib.nullcontext() if takes_integers else refused:
                solver.solve(digits.x[:, 3], digits.y, ridge=1e4)
