"""Whatever a server sends, the client keeps to its cap and raises CloudError."""

import itertools
import time

import pytest

import torch_bls
from tests.support.network import encoded, http_response, scripted_server
from torch_bls import CloudError
from torch_bls.cloud import Message
from torch_bls.cloud.client.retrying import LinkError, RemoteExecutor

HELLO = encoded(Message("ok", {"version": 1, "max_message_bytes": 10**9}))
CHUNKED = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
PIECE = b"x" * 2**16
FLOOD_PIECES = 2000


@pytest.mark.parametrize(
    "start",
    [
        CHUNKED + b"-1\r\n",
        CHUNKED + b"7fffffffffff\r\n",
        CHUNKED + b"1;",
        CHUNKED + b"0\r\nTrailer: ",
        b"HTTP/1.1 200 OK\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nContent-Length: -1\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nContent-Length: 99999999999\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nHeader: ",
        b"HTTP/1.1 101 Switching\r\n\r\n",
        b"",
    ],
    ids=lambda start: start[-14:].decode().strip(),
)
def test_no_framing_gets_a_flood_past_the_cap(start):
    sent = itertools.count()

    def flood(request):
        yield start
        while next(sent) < FLOOD_PIECES:
            yield PIECE

    with scripted_server(flood) as port, pytest.raises(CloudError):
        torch_bls.connect(f"http://127.0.0.1:{port}", timeout=5)
    assert next(sent) < FLOOD_PIECES / 4  # the sockets' own buffers take some


def test_a_chunked_reply_is_read_into_memory_that_the_caller_owns():
    import torch

    def respond(request):
        body = encoded(
            Message("ok", {}, {"result": torch.full((999,), request.params.get("n", 0.0))})
        )
        if request.op == "hello":
            return [http_response(HELLO)]
        parts = (body[:100], body[100:], b"")
        return [CHUNKED, *(b"%x\r\n%s\r\n" % (len(part), part) for part in parts)]

    with scripted_server(respond) as port, torch_bls.connect(f"http://127.0.0.1:{port}") as cloud:
        first, second = (cloud.call(Message("get", {"n": n})).tensors["result"] for n in (1.0, 2.0))
    assert first.add_(1).tolist() == second.tolist() == [2.0] * 999


class Scripted(RemoteExecutor):
    """Each exchange takes a moment, and has the next of these outcomes."""

    def __init__(self, outcomes, timeout):
        super().__init__("scripted", timeout)
        self.outcomes = iter(outcomes)

    def _exchange(self, request, reply_bytes, seconds):
        time.sleep(0.01)
        if (outcome := next(self.outcomes)) == "cut":
            raise LinkError("cut")
        return Message(outcome, {"ticket": "t"})


def test_a_second_cut_long_after_the_first_is_survived():
    outcomes = ["pending", "cut", *["pending"] * 20, "cut", "pending", "ok"]
    assert Scripted(outcomes, timeout=0.8).call(Message("solve")).op == "ok"


@pytest.mark.full
def test_a_worker_that_mixes_cuts_with_promises_is_given_up_on():
    with pytest.raises(CloudError, match="stalling"):
        Scripted(itertools.cycle(["pending", "cut"]), timeout=0.15).call(Message("solve"))
