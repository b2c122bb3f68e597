"""A released client with today's worker, and today's client with a released worker."""

import contextlib

import pytest

import torch_bls
from tests.support.clouds import Recorder, outsourced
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
settings = dict(feature_nodes=5, enhancement_nodes=60, normalise="column", seed=0)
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
        three = WorkerPool([InProcessExecutor(), old, InProcessExecutor()])
        for solver in (outsourced(old, wire_bits=16), outsourced(three, "sharing")):
            refused = pytest.raises(torch_bls.CloudError, match="Upgrade")
            with contextlib.nullcontext() if takes_integers else refused:
                solver.solve(digits.x[:, 3], digits.y, ridge=1e4)
