"""The contract that every transport keeps, against real worker processes."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import torch

import torch_bls
from tests.support.clouds import Fault, Recorder, outsourced
from tests.support.data import from_scratch, problem, reference, reference_pinv, relative_error
from tests.support.workers import needs_rpc
from torch_bls import CloudError
from torch_bls.cloud import Message
from torch_bls.cloud.client import rpc

PROTOCOLS = ["rotation", "paper"]


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_solve_and_pinv(worker, connect, protocol):
    A, Y = problem(257, 41)
    with connect(worker.url) as cloud:
        solver = outsourced(cloud, protocol, chunk_rows=100)
        assert relative_error(solver.solve(A, Y, ridge=0.1), reference(A, Y, 0.1)) < 1e-10
        assert relative_error(solver.pinv(A, ridge=0.1), reference_pinv(A, 0.1)) < 1e-10
    with pytest.raises(CloudError, match="closed"):
        solver.solve(A, Y, ridge=0.1)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_fit_and_increments(worker, connect, protocol, digits):
    with connect(worker.url) as cloud:
        solver = outsourced(cloud, protocol, wire_bits=16 if protocol == "rotation" else None)
        model = torch_bls.fit(digits.head(800), enhancement_nodes=99, ridge=1, solver=solver)
        model.partial_fit((digits.x[800:], digits.y[800:]))
        model.add_nodes(digits.train, enhancement_nodes=20).drop_training_state()
    assert relative_error(model.weight, from_scratch(model, *digits.train)) < 1e-3


def test_four_clients_at_once(worker, connect):
    def client(seed):
        A, Y = problem(600, 50, seed=seed)
        with connect(worker.url) as cloud:
            together.wait(30)
            W = outsourced(cloud, PROTOCOLS[seed % 2], chunk_rows=50).solve(A, Y, ridge=1)
        return relative_error(W, reference(A, Y, 1))

    together = threading.Barrier(4)
    with ThreadPoolExecutor(4) as threads:
        assert max(threads.map(client, range(4))) < 1e-10


def test_a_request_sent_twice_counts_once(worker, connect):
    class Stutter(Fault):
        def call(self, request):
            if request.op in ("accumulate", "add_gram"):
                self.has_fired = True
                super().call(request)
            return super().call(request)

    A, Y = problem(300, 20)
    with connect([worker.url, worker.url]) as cloud:
        W = outsourced(Stutter(cloud), chunk_rows=64, retries=0).solve(A, Y, ridge=1)
    assert relative_error(W, reference(A, Y, 1)) < 1e-10


def test_limits_and_versions_are_refused_clearly(worker, connect):
    with connect(worker.url) as cloud:
        with pytest.raises(CloudError, match="--max-columns"):
            outsourced(cloud).solve(torch.ones(1, 60_000), torch.ones(1), ridge=1)
        reply = cloud.call(Message("hello", {"version": 99}))
    assert reply.op == "error" and "same release" in reply.params["text"]


@pytest.mark.full
def test_the_workers_memory_is_flat_over_many_jobs(worker, connect):
    (A, Y), resident = problem(40, 400), []
    with connect(worker.url) as cloud:
        for _ in range(60):
            outsourced(cloud).solve(A, Y, ridge=1)
            resident.append(psutil.Process(worker.process.pid).memory_info().rss)
    # Keeping each job's Gram matrix would add 50 MB.
    assert min(resident[-5:]) - max(resident[:15]) < 10e6


def test_a_worker_listens_on_loopback_only(worker):
    sockets = psutil.Process(worker.process.pid).net_connections("inet")
    assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


def test_blinding_overlaps_sending_with_few_chunks_in_flight(digits):
    class Slow(Recorder):
        sent_chunks = 0

        def call(self, request):
            if request.op == "accumulate":
                time.sleep(0.1)
                self.sent_chunks += 1
                leads.append(len(read) - self.sent_chunks)
            return super().call(request)

    def chunks():
        for _ in range(8):
            read.append(1)
            yield torch.rand(4096, 3), torch.arange(4096) % 2

    read, leads = [], []
    torch_bls.fit(chunks(), feature_nodes=3, enhancement_nodes=0, solver=outsourced(Slow()))
    assert max(leads) == 2  # one being blinded, and half of one held back


@needs_rpc
def test_rpc_never_sends_the_storage_behind_a_view():
    view = torch.rand(100, 10)[:2]
    sent = rpc._owning(view)
    assert torch.equal(sent, view) and sent.untyped_storage().nbytes() == 80


@pytest.mark.parametrize(
    ("url", "options", "message"),
    [
        ("127.0.0.1:1", {}, "Expected https://"),
        ("rpc://127.0.0.1", {}, "Expected https://"),
        ("https://me:secret@127.0.0.1:1", {}, "no credentials"),
        ("rpc://127.0.0.1:1", {"token": "x"}, "RPC has no tokens"),
        ("http://127.0.0.1:1", {"ca": "ca.pem"}, "no TLS"),
        ("https://127.0.0.1:1", {"ca": "missing.pem"}, "PEM certificate"),
        ("https://127.0.0.1:1", {"token": "a\nb"}, "one word"),
        ([], {}, "at least one"),
    ],
)
def test_bad_addresses_are_named(url, options, message):
    with pytest.raises(ValueError, match=message):
        torch_bls.connect(url, **options)
