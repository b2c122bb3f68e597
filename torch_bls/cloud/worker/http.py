"""The worker's end of the HTTPS transport."""

import asyncio
import hmac
import logging
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack

import numpy as np
import uvicorn
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import Route

from torch_bls.cloud import wire
from torch_bls.cloud.messages import WIRE_VERSION, Message, Refusal
from torch_bls.cloud.worker.dispatcher import Dispatcher
from torch_bls.cloud.worker.operations import Worker

_SILENCE_SECONDS = 60.0
_STATUS = {
    "unauthorised": 401,
    "unknown_job": 404,
    "unknown_ticket": 404,
    "limit": 413,
    "not_positive_definite": 422,
    "internal": 500,
    "busy": 503,
}
_log = logging.getLogger(__name__)


def build_app(dispatcher: Dispatcher, token: str | None) -> Starlette:
    async def health(request: Request) -> Response:
        return JSONResponse({"status": "ok", "version": WIRE_VERSION})

    async def call(request: Request) -> Response:
        try:
            _authorise(request, token)
            message = wire.decode(await _body(request, dispatcher.worker))
            return _response(await run_in_threadpool(dispatcher.handle, message))
        except wire.MalformedMessage as error:
            reply = Refusal("bad_request", f"The body is {error}.").reply()
        except (ClientDisconnect, TimeoutError):
            reply = Refusal("busy", "The body stopped arriving.").reply()
        except Refusal as refusal:
            reply = refusal.reply()
        peer = request.client.host if request.client else "a client"
        _log.warning("refused %s: %s", peer, reply.params["text"])
        return _response(reply)

    # A reverse proxy may or may not strip its own prefix.
    prefixes = ("", "/{prefix:path}")
    routes = [Route(f"{prefix}/health", health) for prefix in prefixes]
    routes += [Route(f"{prefix}/call", call, methods=["POST"]) for prefix in prefixes]
    return Starlette(routes=routes)


def run(
    dispatcher: Dispatcher,
    listener: socket.socket,
    announce: Callable[[], None],
    *,
    token: str | None,
    cert: str | None,
    key: str | None,
) -> None:
    """Serve until SIGTERM or SIGINT."""
    config = uvicorn.Config(
        build_app(dispatcher, token),
        ssl_certfile=cert,
        ssl_keyfile=key,
        log_config=None,
        log_level="warning",
        access_log=False,
        server_header=False,
        proxy_headers=False,
        lifespan="off",
        ws="none",
        timeout_graceful_shutdown=3,
    )
    try:
        config.load()
    except OSError as error:
        raise ValueError(
            f"Cannot use the certificate {cert} with the key {key}: {error}. "
            "They must be PEM files that belong together."
        ) from error
    announce()
    uvicorn.Server(config).run(sockets=[listener])


def _authorise(request: Request, token: str | None) -> None:
    if token is not None:
        offered = request.headers.get("authorization", "").encode()
        if not hmac.compare_digest(offered, f"Bearer {token}".encode()):
            raise Refusal("unauthorised", "The bearer token is missing or wrong.")


async def _body(request: Request, worker: Worker) -> memoryview:
    # A web page cannot send this type to a worker on loopback without a preflight, which fails.
    if request.headers.get("content-type") != wire.CONTENT_TYPE:
        raise Refusal("bad_request", f"Content-Type must be {wire.CONTENT_TYPE}.")
    if "transfer-encoding" in request.headers:
        return await _body_of_unknown_length(request, worker)
    length = request.headers.get("content-length", "")
    if not length.isdecimal() or len(length) > 20:
        raise Refusal("bad_request", "Content-Length or Transfer-Encoding: chunked is required.")
    with worker.admit(int(length)):
        body, filled = np.empty(int(length), np.uint8).data, 0  # NumPy asks for huge pages
        async for piece in _pieces(request):
            body[filled : filled + len(piece)] = piece
            filled += len(piece)
    return body[:filled]


async def _body_of_unknown_length(request: Request, worker: Worker) -> memoryview:
    """As a reverse proxy may pass it on. It is admitted anew each time that it grows."""
    body = bytearray()
    with ExitStack() as admitted:
        async for piece in _pieces(request):
            admitted.close()
            admitted.enter_context(worker.admit(len(body) + len(piece)))
            body += piece
    return memoryview(body)


async def _pieces(request: Request) -> AsyncIterator[bytes]:
    stream = request.stream()
    while True:
        async with asyncio.timeout(_SILENCE_SECONDS):
            piece = await anext(stream, b"")
        if not piece:
            return
        yield piece


def _response(reply: Message) -> Response:
    length, pieces = wire.encode(reply)

    async def stream() -> AsyncIterator[memoryview]:
        for piece in pieces:
            yield piece

    status = _STATUS.get(reply.params["code"], 400) if reply.op == "error" else 200
    return StreamingResponse(stream(), status, {"Content-Length": str(length)}, wire.CONTENT_TYPE)
