"""Workers and clients that die, freeze or stall. Each ends in right weights or a clear error."""

import signal
import time

import pytest

import torch_bls
from tests.support.clouds import Before, outsourced
from tests.support.data import from_scratch, problem, reference, relative_error
from tests.support.network import flaky_link
from tests.support.workers import eventually, free_port, needs_rpc, running_forked
from torch_bls import CloudError
from torch_bls.cloud import rpc_agent

pytestmark = pytest.mark.timeout(120)

A, Y = problem(400, 30)


def test_nothing_listening(transport, connect):
    with pytest.raises(CloudError, match="Cannot reach a worker.*torch-bls serve"):
        connect(f"{transport}://127.0.0.1:{free_port()}")


@pytest.mark.full
def test_a_worker_that_freezes_restarts_and_dies(serve, connect, digits):
    with serve() as worker:

        def fit(cloud, fault, data=digits.train):
            solver = outsourced(Before("accumulate", 2, fault, cloud), chunk_rows=300, wire_bits=16)
            return torch_bls.fit(data, enhancement_nodes=50, ridge=1, solver=solver)

        with (
            connect(worker.url, timeout=0.5, patience=1) as cloud,
            pytest.raises(CloudError, match="Lost"),
        ):
            fit(cloud, lambda: worker.process.send_signal(signal.SIGSTOP))
        worker.process.send_signal(signal.SIGCONT)

        with connect(worker.url) as cloud:
            model = fit(cloud, worker.restart)
            assert relative_error(model.weight, from_scratch(model, *digits.train)) < 1e-3
            with pytest.raises(CloudError, match="read only once"):
                fit(cloud, worker.restart, iter([digits.train]))
            with pytest.raises(CloudError, match="no longer holds this model's job"):
                model.partial_fit(digits.train)

        with (
            connect(worker.url, timeout=0.5, patience=1) as cloud,
            pytest.raises(CloudError, match="Lost"),
        ):
            fit(cloud, worker.kill)


def test_a_connection_cut_mid_chunk_resumes(https_worker, credentials):
    with (
        flaky_link(https_worker.port, 30_000, cuts := [1, 1]) as port,
        torch_bls.connect(f"https://127.0.0.1:{port}", **credentials.access) as cloud,
    ):
        W = outsourced(cloud, chunk_rows=200, retries=0).solve(A, Y, ridge=1)
    assert not cuts and relative_error(W, reference(A, Y, 1)) < 1e-10


@needs_rpc
def test_a_broken_rpc_pipe_is_opened_again(rpc_worker, monkeypatch):
    with torch_bls.connect(rpc_worker.url) as cloud:
        agent_port = int(cloud._agent_address().rpartition(":")[2])
    add_peer = rpc_agent.add_peer
    # Tensors take a connection of their own, so few bytes cross this one.
    with flaky_link(agent_port, 1200, cuts := [1]) as port:
        monkeypatch.setattr(rpc_agent, "add_peer", lambda _: add_peer(f"uv://127.0.0.1:{port}"))
        with torch_bls.connect(rpc_worker.url) as cloud:
            W = outsourced(cloud, chunk_rows=200, retries=0).solve(A, Y, ridge=1)
    assert not cuts and relative_error(W, reference(A, Y, 1)) < 1e-10


ENDLESS_CLIENT = """
import itertools, signal, sys, torch, torch_bls

# As at a terminal: a shell's background jobs, and so their children, ignore SIGINT.
signal.signal(signal.SIGINT, signal.default_int_handler)

def batches():
    for number in itertools.count():
        if number == 30:
            print("mid-fit", flush=True)
        yield torch.rand(500, 5), torch.arange(500) % 2

access = dict(token=sys.argv[2], ca=sys.argv[3]) if sys.argv[1].startswith("https") else {}
with torch_bls.connect(sys.argv[1], **access) as cloud:
    torch_bls.fit(batches(), enhancement_nodes=50, solver=torch_bls.OutsourcedRidgeSolver(cloud))
"""


def client_of(worker, credentials):
    return running_forked("-c", ENDLESS_CLIENT, worker.url, credentials.token, credentials.ca)


@pytest.mark.full
def test_ctrl_c_ends_a_client_that_waits_on_a_frozen_worker(worker, credentials):
    with client_of(worker, credentials) as client:
        assert client.stdout.readline() == "mid-fit\n"
        worker.process.send_signal(signal.SIGSTOP)
        try:
            time.sleep(0.5)
            client.send_signal(signal.SIGINT)
            _, errors = client.communicate(timeout=25)  # less than the connection's own timeout
        finally:
            worker.process.send_signal(signal.SIGCONT)
    assert errors.splitlines()[-1] == "KeyboardInterrupt"


@pytest.mark.full
def test_a_crashed_clients_job_expires_and_sigterm_stops_the_worker(serve, connect, credentials):
    with serve("--idle-seconds", "2") as worker:
        with client_of(worker, credentials) as client:
            assert client.stdout.readline() == "mid-fit\n"
        with connect(worker.url) as cloud:
            W = outsourced(cloud).solve(A, Y, ridge=1)
        assert relative_error(W, reference(A, Y, 1)) < 1e-10
        eventually(lambda: "expired" in worker.log())
        worker.process.terminate()
        assert worker.process.wait(20) == 0
        assert "stopped" in worker.log() and credentials.token not in worker.log()
