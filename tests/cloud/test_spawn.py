import os
import signal

import psutil
import pytest
import torch

import torch_bls
from tests.support.clouds import outsourced
from tests.support.data import problem
from tests.support.workers import (
    BARE_ENVIRONMENT,
    ENVIRONMENT,
    eventually,
    is_gone,
    needs_rpc,
    python,
    running_forked,
)

UNGUARDED_SCRIPT = """
import time, torch, torch_bls
for last in (False, True):
    with torch_bls.spawn_cloud() as cloud:
        W = torch_bls.OutsourcedRidgeSolver(cloud).solve(torch.eye(2), torch.ones(2), ridge=1)
        assert torch.allclose(W, torch.tensor(0.5))
        if last:
            print(*cloud.pids, flush=True)
            time.sleep(100)
"""


@pytest.mark.full
def test_two_scripts_at_once_spawn_twice_quietly_and_their_workers_die_with_them(tmp_path):
    (script := tmp_path / "script.py").write_text(UNGUARDED_SCRIPT)
    with (
        running_forked(script, env=BARE_ENVIRONMENT) as a,
        running_forked(script, env=BARE_ENVIRONMENT) as b,
    ):
        workers = [int(parent.stdout.readline()) for parent in (a, b)]
        for pid in (*workers, a.pid, b.pid):
            sockets = psutil.Process(pid).net_connections("inet")
            assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} <= {"127.0.0.1"}
        for parent in (a, b):
            parent.kill()
            assert parent.communicate()[1] == ""
        eventually(lambda: all(map(is_gone, workers)))


@pytest.mark.parametrize("transport", ["http", pytest.param("rpc", marks=needs_rpc)])
@pytest.mark.full
def test_two_workers_predict_as_one_and_a_death_is_explained(transport, digits):
    settings = {"enhancement_nodes": 200, "seed": 0}
    with torch_bls.spawn_cloud(transport=transport, workers=2) as cloud:
        loader = torch.utils.data.DataLoader(
            torch.utils.data.TensorDataset(*digits.train), 100, num_workers=1
        )
        # At eight bits, a near tie would go one way or the other with the keys.
        solver = outsourced(cloud, chunk_rows=300, wire_bits=16)
        model = torch_bls.fit(loader, solver=solver, **settings)
        os.kill(cloud.pids[0], signal.SIGKILL)
        with pytest.raises(torch_bls.CloudError, match="killed by signal 9"):
            outsourced(cloud).solve(*problem(5, 2), ridge=1)
    assert all(map(is_gone, cloud.pids))
    local = torch_bls.fit(digits.train, **settings)
    assert torch.equal(model.predict(digits.test_x), local.predict(digits.test_x))


WITHOUT_RPC = """
import sys, torch, torch.distributed
sys.modules["torch.distributed.rpc"] = None
torch.distributed.is_available = lambda: False
"""
USE_EVERYTHING = """
import pytest, torch, torch_bls, torch_bls.cli
x, y = torch.randn(300, 4), torch.arange(300) % 2
with torch_bls.spawn_cloud() as cloud:
    solver = torch_bls.OutsourcedRidgeSolver(cloud)
    model = torch_bls.fit((x, y), enhancement_nodes=9, solver=solver).partial_fit((x, y))
model.save("model")
torch_bls.load("model").add_nodes([(x, y), (x, y)], enhancement_nodes=3)
for needs_rpc in (
    lambda: torch_bls.spawn_cloud(transport="rpc"),
    lambda: torch_bls.connect("rpc://127.0.0.1:1"),
    lambda: torch_bls.cloud.RpcExecutor("worker"),
):
    with pytest.raises(torch_bls.CloudError, match="Use the HTTP transport"):
        needs_rpc()
print(model.report.protocol, model.report.rows)
"""


@pytest.mark.full
def test_everything_else_works_where_torch_has_no_rpc(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(WITHOUT_RPC)  # so the worker lacks it too
    path = os.pathsep.join([str(tmp_path), ENVIRONMENT["PYTHONPATH"]])
    output = python("-c", USE_EVERYTHING, cwd=tmp_path, env={**ENVIRONMENT, "PYTHONPATH": path})
    assert output == "rotation 600\n"
