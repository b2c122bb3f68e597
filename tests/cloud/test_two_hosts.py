"""The deployment page, word for word, between two network namespaces."""

import os
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from benchmarks.outage import fit_with
from tests.support.data import from_scratch, relative_error
from tests.support.hosts import can_make_hosts, two_hosts
from tests.support.manual import blocks
from tests.support.workers import BARE_ENVIRONMENT, forked_on, needs_rpc, run, running

pytestmark = pytest.mark.skipif(not can_make_hosts(), reason="cannot make network namespaces")


def python_arguments(language, code):
    """Those that run one of the client's blocks. The worker's block gets a real shell."""
    if language == "python":
        return ["-c", code]
    program, *arguments = shlex.split(code, comments=True)
    assert program == "torch-bls"
    return ["-m", "torch_bls", *arguments]


@pytest.mark.parametrize(
    ("heading", "copied"),
    [
        ("A worker over HTTPS", ["cert.pem", "token"]),
        pytest.param("Two nodes over RPC", [], marks=needs_rpc),
    ],
)
@pytest.mark.full
def test_following_the_docs(heading, copied, tiny_mnist, tmp_path):
    if copied and not shutil.which("openssl"):
        pytest.skip("there is no openssl")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    env = {**BARE_ENVIRONMENT, "PATH": path, "TORCH_BLS_DATA": str(tiny_mnist)}
    (_, start_worker), *client_steps = blocks("docs/deployment.md", heading)
    (remote := tmp_path / "worker").mkdir()
    with (
        two_hosts() as (client, worker),
        running(*worker, "sh", "-ec", start_worker, cwd=remote, env=env) as server,
    ):
        assert "://10.0.0.2:" in server.stdout.readline(), server.stderr.read()
        for name in copied:
            shutil.copy(remote / name, tmp_path)
        outputs = [
            forked_on(client, *python_arguments(language, code), cwd=tmp_path, env=env)
            for language, code in client_steps
        ]
    assert outputs and all("verification  passed" in output for output in outputs)
    assert outputs[0].startswith("accuracy      9")


@needs_rpc
@pytest.mark.full
def test_an_rpc_worker_listens_only_where_it_is_told_to():
    serve = (sys.executable, "-m", "torch_bls", "serve", "--transport=rpc", "--trusted-network")
    with two_hosts() as (_, worker):
        run(*worker, "ip", "address", "add", "10.0.0.3/24", "dev", "eth0")
        with running(*worker, *serve, "--host=10.0.0.3") as server:
            assert "first address" in server.communicate(timeout=100)[1]
        with running(*worker, *serve, "--host=10.0.0.2") as server:
            assert server.stdout.readline().startswith("Listening")
            sockets = run(*worker, "ss", "-Hltn").splitlines()
    assert {line.split()[3].rpartition(":")[0] for line in sockets} == {"10.0.0.2"}


@pytest.mark.skipif(not shutil.which("nginx"), reason="there is no nginx")
@pytest.mark.parametrize("fault", ["cut", "replaced"])
@pytest.mark.full
def test_a_fit_through_nginx_outlasts_a_fault(fault, digits, tmp_path):
    x, y = digits.x.repeat(25, 1, 1), digits.y.repeat(25)
    x = x + torch.rand(x.shape)  # or equal rows would be merged into one chunk
    np.savez(tmp_path / "data.npz", x=x, y=y)
    flags = (
        "--enhancement-nodes=99",
        "--ridge=25",
        "--wire-bits=16",
        "--timeout=1",
        "--patience=60",
    )
    result = fit_with(fault, 3, tmp_path / "data.npz", "--chunk-rows=2000", *flags)
    model, chunk = result["model"], 2000 * 2 * result["report"]["columns"]
    assert relative_error(model.weight, from_scratch(model, x, y)) < 1e-2
    assert model.report.restarts == (fault == "replaced")
    assert result["sent"] < 1.06 * model.report.bytes_sent + 3 * chunk
