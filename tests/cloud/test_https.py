"""The HTTPS transport against peers that are wrong or hostile, in both directions."""

import contextlib
import http.client
import itertools
import json
import pickle
import ssl
import time

import pytest
import safetensors.torch
import torch
import trustme
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_bls
from tests.support.clouds import outsourced
from tests.support.data import problem, reference, relative_error
from tests.support.network import encoded, http_response, scripted_server
from torch_bls import BLSError, CloudError
from torch_bls.cloud import Message, wire
from torch_bls.cloud.client.http import HttpExecutor
from torch_bls.cloud.worker.dispatcher import Dispatcher
from torch_bls.cloud.worker.operations import Worker

A, Y = problem(20, 4)
BODY = encoded(Message("accumulate", {"job": "none", "index": 0}, {"chunk": A}))


def damaged(body):
    """Truncated, altered, lengthened or unrelated."""
    place = st.integers(0, len(body) - 1)
    return st.one_of(
        place.map(lambda end: body[:end]),
        st.tuples(place, st.binary(min_size=1, max_size=8)).map(
            lambda edit: body[: edit[0]] + edit[1] + body[edit[0] + len(edit[1]) :]
        ),
        st.binary(min_size=1).map(lambda tail: body + tail),
        st.binary(),
    )


@pytest.fixture(scope="module")
def ask(https_worker, credentials):
    context = ssl.create_default_context(cafile=credentials.ca)

    def ask(body, method="POST", path="/call", **headers):
        usual = {"Authorization": f"Bearer {credentials.token}", "Content-Type": wire.CONTENT_TYPE}
        link = http.client.HTTPSConnection(
            "127.0.0.1", https_worker.port, context=context, timeout=20
        )
        try:
            link.request(method, path, body, {**usual, **headers})
            response = link.getresponse()
            return response.status, response.read()
        finally:
            link.close()

    return ask


def test_a_body_is_a_safetensors_file():
    tensors = {"odd": torch.rand(3), "view": A.T, "empty": A[:0]}
    body = encoded(Message("op", {"x": [1, None]}, tensors))
    torch.testing.assert_close(safetensors.torch.load(body), tensors, rtol=0, atol=0)
    assert (wire.decode(body).op, wire.decode(body).params) == ("op", {"x": [1, None]})


@settings(max_examples=500)
@given(damaged(encoded(Message("op", {}, {"a": A[:1], "b": torch.ones(1, 3), "none": A[:0]}))))
def test_whatever_is_decoded_is_what_safetensors_reads(body):
    with contextlib.suppress(wire.MalformedMessage):
        ours, theirs = wire.decode(body).tensors, safetensors.torch.load(body)
        torch.testing.assert_close(ours, theirs, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize(
    "entry",
    [
        {"dtype": "F32", "shape": [-1], "data_offsets": [0, 8]},
        {"dtype": "F32", "shape": [2**40], "data_offsets": [0, 2**42]},
        {"dtype": "F32", "shape": [3], "data_offsets": [0, 8]},
        {"dtype": "F32", "shape": [1], "data_offsets": [4, 8]},
        {"dtype": "F32", "shape": [1], "data_offsets": [0, -4]},
        {"dtype": "F32", "shape": [1], "data_offsets": [0, 4]},
        {"dtype": "I64", "shape": [1], "data_offsets": [0, 8]},
    ],
)
def test_a_header_cannot_misdescribe_its_eight_bytes(entry):
    text = json.dumps({"__metadata__": {"op": "op", "params": "{}"}, "x": entry}).encode()
    with pytest.raises(wire.MalformedMessage):
        wire.decode(len(text).to_bytes(8, "little") + text + bytes(8))


def test_health_needs_no_token(ask):
    status, body = ask(None, "GET", "/health", Authorization="")
    assert status == 200 and json.loads(body)["status"] == "ok"


@pytest.mark.parametrize("token", [None, "wrong"])
def test_a_wrong_token(https_worker, credentials, token):
    with pytest.raises(CloudError, match="did not accept the token"):
        torch_bls.connect(https_worker.url, token=token, ca=credentials.ca)


def test_a_wrong_certificate(https_worker, credentials, tmp_path):
    trustme.CA().cert_pem.write_to_path(other := tmp_path / "other.pem")
    unlisted_name = https_worker.url.replace("127.0.0.1", "localhost")
    for url, ca in (
        (https_worker.url, other),
        (https_worker.url, None),
        (unlisted_name, credentials.ca),
    ):
        with pytest.raises(CloudError, match="certificate .* was rejected"):
            torch_bls.connect(url, token=credentials.token, ca=ca)


def test_plain_http_is_for_loopback_only():
    with pytest.raises(ValueError, match="in the clear"):  # making an executor opens nothing
        HttpExecutor("http", "worker.invalid", 80, token=None, ca=None, timeout=1)


@given(damaged(BODY))
def test_the_worker_refuses_damaged_bodies(ask, body):
    status, reply = ask(body)
    assert status in (400, 404) and wire.decode(reply).op == "error"


def test_the_worker_unpickles_nothing(ask, tmp_path):
    class Touch:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    assert ask(pickle.dumps(Touch()))[0] == 400 and not list(tmp_path.iterdir())


def test_an_oversized_body_is_refused_before_it_is_sent(ask):
    status, reply = ask(None, **{"Content-Length": str(10**12)})
    assert status == 413 and "--max-message-mb" in wire.decode(reply).params["text"]


def solve_against(answer, worker=None, timeout=0.2, patience=0.2):
    """A server that is honest but for `answer(honest body)`, its response to "solve"."""
    worker = worker or Worker()

    def respond(request):
        body = encoded(worker.handle(request))
        return answer(body) if request.op in ("solve", "poll") else [http_response(body)]

    with (
        scripted_server(respond) as port,
        torch_bls.connect(f"http://127.0.0.1:{port}", timeout=timeout, patience=patience) as cloud,
    ):
        return outsourced(cloud, retries=0).solve(A, Y, ridge=1)


@given(st.data())
@pytest.mark.full
def test_the_client_takes_a_damaged_reply_only_if_it_is_still_right(data):
    # Damage is drawn against a blank reply, since the real one differs with every key.
    size = len(encoded(Message("ok", {}, {"result": Y[:4]})))
    damage = data.draw(damaged(bytes(size)))

    def answer(honest):
        honest = encoded(Message("ok", {}, wire.decode(honest).tensors))
        pairs = itertools.zip_longest(damage, honest[: len(damage)], fillvalue=0)
        return [http_response(bytes(a ^ b for a, b in pairs))]

    try:
        W = solve_against(answer, timeout=10, patience=0)
    except BLSError:
        return
    assert relative_error(W, reference(A, Y, 1)) < 1e-4


def trickle(body):
    for byte in http_response(body):
        time.sleep(0.05)
        yield bytes([byte])


HOSTILE = {
    "declared too large": (lambda body: [http_response(body, length=10**12)], "larger than"),
    "endless": (
        lambda _: itertools.chain(
            [b"HTTP/1.1 200 X\r\n\r\n"], itertools.repeat(bytes(4096), 10**5)
        ),
        "larger than",
    ),
    "cut short": (lambda body: [http_response(body)[:-9]], "Lost the worker"),
    "not HTTP": (lambda _: [b"\x1b[2J\r\n"], "Lost the worker"),
    "a trickle": (trickle, "Lost the worker"),
    "a redirect": (lambda _: [b"HTTP/1.1 307 X\r\nLocation: /elsewhere\r\n\r\n"], "status 307"),
    "for ever pending": (
        lambda _: [http_response(encoded(Message("pending", {"ticket": "x"})))],
        "had not finished",
    ),
    "terminal codes": (
        lambda _: [http_response(encoded(Message("error", {"text": "\x1b[2J\n" * 4000})), 400)],
        "refused",
    ),
}


@pytest.mark.parametrize("kind", HOSTILE)
def test_a_hostile_reply_ends_in_short_plain_words(kind):
    answer, message = HOSTILE[kind]
    with pytest.raises(CloudError, match=message) as caught:
        solve_against(answer)
    assert str(caught.value).isprintable() and len(str(caught.value)) < 600


@pytest.mark.full
def test_a_solve_may_take_longer_than_the_timeout():
    class Slow(Worker):
        def handle(self, request):
            time.sleep(3 * (request.op == "solve"))
            return super().handle(request)

    W = solve_against(lambda body: [http_response(body)], Dispatcher(Slow()), timeout=1)
    assert relative_error(W, reference(A, Y, 1)) < 1e-10


def test_a_worker_of_another_version_is_named():
    greeting = http_response(encoded(Message("ok", {"version": 2})))
    with scripted_server(lambda _: [greeting]) as port, pytest.raises(CloudError, match="worker 2"):
        torch_bls.connect(f"http://127.0.0.1:{port}")
