"""Outages, slow links, and what real proxies answer."""

import logging
import time
from email.utils import formatdate

import pytest

import torch_bls
from tests.support.clouds import outsourced
from tests.support.data import batches, from_scratch, problem, reference, relative_error
from tests.support.network import encoded, http_response, relay, scripted_server
from torch_bls import CloudError
from torch_bls.cloud import Message, wire
from torch_bls.cloud.client import retrying
from torch_bls.cloud.worker.operations import Worker


def page(status, headers="", body=b"<html>Not now</html>"):
    return f"HTTP/1.1 {status} X\r\n{headers}Content-Length: {len(body)}\r\n\r\n".encode() + body


def solve(worker, answer=lambda head: None, rate=None, shape=(300, 8), **options):
    A, Y = problem(*shape)
    with (
        relay(lambda: worker.port, answer, rate) as url,
        torch_bls.connect(url, **options) as cloud,
    ):
        assert relative_error(outsourced(cloud).solve(A, Y, ridge=1), reference(A, Y, 1)) < 1e-9


class Once:
    """Answers the first request of `op`, and notes when each came."""

    def __init__(self, reply, op=b"accumulate"):
        self.reply, self.op, self.times = reply, op, []

    def __call__(self, head):
        if self.op not in head:
            return None
        self.times.append(time.monotonic())
        return self.reply if len(self.times) == 1 else None


@pytest.mark.parametrize("progress", [False, True])
@pytest.mark.full
def test_an_outage_is_waited_out_on_data_that_is_read_once(
    progress, http_worker, digits, caplog, capsys
):
    chunks, end = [], []

    def answer(head):
        if b"accumulate" in head and len(chunks) == 2 and not end:
            end.append(time.monotonic() + 1.5)
        if end and time.monotonic() < end[0]:
            return b""
        chunks.extend([1] * (b"accumulate" in head))

    def rows():
        yield from batches(*digits.train, 100) * 5

    with (
        relay(lambda: http_worker.port, answer) as url,
        torch_bls.connect(url, timeout=0.5) as cloud,
    ):
        solver = outsourced(cloud, chunk_rows=500, wire_bits=16)
        settings = {"enhancement_nodes": 20, "normalise": "sample", "ridge": 5}
        model = torch_bls.fit(rows(), solver=solver, progress=progress, **settings)
    assert len(chunks) == 11 and model.report.restarts == 0
    assert relative_error(model.weight, from_scratch(model, *digits.train, 5)) < 1e-2
    (notice,) = [r for r in caplog.records if r.levelno == logging.WARNING]
    assert (
        "waiting for" in notice.message and ("waiting for" in capsys.readouterr().err) == progress
    )


def test_patience_ends(http_worker):
    with pytest.raises(CloudError, match="status 503.*patience="):
        solve(http_worker, lambda head: page(503) if b"accumulate" in head else None, patience=0.5)


@pytest.mark.parametrize(
    "reply",
    [
        *(page(status) for status in (408, 429, 500, 502, 503, 504, 522)),
        page(502, body=b"x" * 500_000),
        b"HTTP/1.1 503 X\r\nContent-Type: text/html\r\n\r\n<html>and it never ends",
        b"HTTP/1.1 100 Continue\r\n\r\n" + page(429),
    ],
    ids=lambda reply: f"{reply[9:12].decode()}-{len(reply)}",
)
def test_a_passing_refusal_is_survived(reply, http_worker):
    solve(http_worker, once := Once(reply))
    assert len(once.times) == 2


@pytest.mark.parametrize(
    "status", [502, *(pytest.param(s, marks=pytest.mark.full) for s in (503, 504))]
)
def test_a_proxy_whose_worker_is_starting_is_waited_for(status, http_worker):
    refusals = [page(status)] * 3
    solve(http_worker, lambda head: refusals.pop() if refusals else None)
    assert not refusals


def test_a_first_connection_that_is_dropped_is_tried_again(http_worker):
    solve(http_worker, once := Once(b"", b"hello"))
    assert len(once.times) > 1


def test_a_connection_that_is_dropped_after_a_wait_for_the_worker_is_tried_again(http_worker):
    faults = [page(502), page(502), b""]
    solve(http_worker, lambda head: faults.pop(0) if faults else None)
    assert not faults


def cut_short(body, status, framing):
    head = f"HTTP/1.1 {status} X\r\nContent-Type: {wire.CONTENT_TYPE}\r\n"
    kept = body[:-5]
    if framing == "chunked":
        chunks = b"%x\r\n%s\r\n0\r\n\r\n" % (len(kept), kept)
        return f"{head}Transfer-Encoding: chunked\r\n\r\n".encode() + chunks
    if framing == "length":
        head += f"Content-Length: {len(body)}\r\n"
    return f"{head}\r\n".encode() + kept


@pytest.mark.parametrize("framing", ["length", "chunked", "until closed"])
def test_every_reply_may_be_cut_short_and_nothing_is_done_twice(framing, monkeypatch):
    monkeypatch.setattr(retrying, "_POLL_INTERVAL", 0.001)
    worker = Worker()
    seen = set()

    def respond(request):
        reply = worker.handle(request)
        status = 200 if reply.op == "ok" else 404
        name = (request.op, str(request.params))
        if name in seen:
            return [http_response(encoded(reply), status)]
        seen.add(name)
        return [cut_short(encoded(reply), status, framing)]

    A, Y = problem(300, 8)
    with scripted_server(respond) as port, torch_bls.connect(f"http://127.0.0.1:{port}") as cloud:
        W = outsourced(cloud, chunk_rows=100, retries=0).solve(A, Y, ridge=1)
        assert cloud.call(Message("ping", {"job": "none"})).params["code"] == "unknown_job"
    assert relative_error(W, reference(A, Y, 1)) < 1e-9
    assert not len(worker.jobs)
    assert {op for op, _ in seen} >= {"open", "accumulate", "solve", "close"}


@pytest.mark.parametrize("is_date", [False, True])
@pytest.mark.full
def test_retry_after_is_obeyed_from_the_first_request(is_date, http_worker):
    after = formatdate(time.time() + 2.5, usegmt=True) if is_date else 1
    solve(http_worker, once := Once(page(503, f"Retry-After: {after}\r\n"), b"hello"))
    assert once.times[1] - once.times[0] >= 1


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        (page(413), "Lower chunk_rows"),
        (
            page(308, "Location: https://elsewhere.example/call\r\n"),
            "redirect to https://elsewhere",
        ),
        (page(403), "status 403"),
        (page(503, "Retry-After: 86400\r\n"), "another try in 86400 s"),
    ],
)
def test_a_lasting_refusal_is_heard_mid_upload_and_names_its_remedy(reply, words, http_worker):
    with pytest.raises(CloudError, match=words):
        solve(http_worker, once := Once(reply), shape=(4000, 400))
    assert len(once.times) == 1


@pytest.mark.full
def test_a_steady_upload_is_not_silence(http_worker):
    solve(http_worker, once := Once(None), rate=6e5, shape=(4000, 50), timeout=0.7)
    assert len(once.times) == 1


def test_the_request_says_who_sends_it_and_that_it_is_the_only_one(http_worker):
    solve(http_worker, (heads := []).append)
    assert b"connection: close" in heads[0].lower() and b"user-agent: torch-bls" in heads[0].lower()
