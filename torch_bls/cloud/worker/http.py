"""The worker's end of the HTTPS transport."""

import asyncio
import logging
import socket
import time
from collections.abc import AsyncIterator
from concurrent.futures import Future
from contextlib import ExitStack

import numpy as np
import uvicorn
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import Route

from torch_bls.cloud import wire
from torch_bls.cloud.background import in_background
from torch_bls.cloud.messages import WIRE_VERSION, Message, Refusal
from torch_bls.cloud.worker.clients import Clients
from torch_bls.cloud.worker.dispatcher import Dispatcher
from torch_bls.cloud.worker.metrics import Metrics
from torch_bls.cloud.worker.operations import Worker

_SILENCE_SECONDS = 60.0
_SILENCE_WHEN_SHORT = 1.0  # if the upload's memory is wanted, as by its own resend
_CHALLENGE = {"WWW-Authenticate": "Bearer"}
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


def build_app(dispatcher: Dispatcher, clients: Clients) -> Starlette:
    worker, metrics = dispatcher.worker, Metrics(dispatcher.worker)
    dispatcher.observer = metrics.note

    async def health(request: Request) -> Response:
        return JSONResponse({"status": "ok", "version": WIRE_VERSION})

    async def ready(request: Request) -> Response:
        if worker.jobs.is_draining:
            return JSONResponse({"status": "draining"}, 503)
        return JSONResponse({"status": "ready"})

    async def report(request: Request) -> Response:
        try:
            clients.name_for(request.headers.get("authorization", ""))
        except Refusal as refusal:
            metrics.refusals.labels(refusal.code).inc()
            return Response(str(refusal), 401, _CHALLENGE)
        return Response(metrics.text(), media_type=CONTENT_TYPE_LATEST)

    async def call(request: Request) -> Response:
        caller = request.client.host if request.client else "a client"
        authorization = request.headers.get("authorization", "")
        try:
            caller = clients.name_for(authorization)
            metrics.received.inc(len(body := await _body(request, worker, caller)))
            clients.name_for(authorization)  # it may have been revoked during a slow upload
            message = wire.decode(body)
            message.params["client"] = caller
            return _response(await run_in_threadpool(dispatcher.handle, message), metrics)
        except wire.MalformedMessage as error:
            reply = Refusal("bad_request", f"The body is {error}.").reply()
        except (ClientDisconnect, TimeoutError):
            reply = Refusal("busy", "The body stopped arriving.").reply()
        except Refusal as refusal:
            reply = refusal.reply()
        except MemoryError:
            reply = Refusal("busy", "The machine is out of memory.", 1).reply()
        _log.warning("refused %s: %s", caller, reply.params["text"])
        return _response(reply, metrics)

    # A reverse proxy may or may not strip its own prefix.
    prefixes = ("", "/{prefix:path}")
    pages = {"health": health, "ready": ready, "metrics": report}
    routes = [
        Route(f"{prefix}/{name}", page) for prefix in prefixes for name, page in pages.items()
    ]
    routes += [Route(f"{prefix}/call", call, methods=["POST"]) for prefix in prefixes]
    return Starlette(routes=routes)


def start(
    dispatcher: Dispatcher,
    listener: socket.socket,
    clients: Clients,
    cert: str | None,
    key: str | None,
) -> Future[None]:
    """Serve on another thread, where uvicorn leaves the signals alone."""
    config = uvicorn.Config(
        build_app(dispatcher, clients),
        ssl_certfile=cert,
        ssl_keyfile=key,
        log_config=None,
        log_level="warning",
        access_log=False,
        server_header=False,
        proxy_headers=False,
        lifespan="off",
        ws="none",
    )
    try:
        config.load()
    except OSError as error:
        raise ValueError(
            f"Cannot use the certificate {cert} with the key {key}: {error}. "
            "They must be PEM files that belong together."
        ) from error
    return in_background(lambda: uvicorn.Server(config).run(sockets=[listener]))


async def _body(request: Request, worker: Worker, client: str) -> memoryview:
    # A web page cannot send this type to a worker on loopback without a preflight, which fails.
    if request.headers.get("content-type") != wire.CONTENT_TYPE:
        raise Refusal("bad_request", f"Content-Type must be {wire.CONTENT_TYPE}.")
    if "transfer-encoding" in request.headers:
        return await _body_of_unknown_length(request, worker, client)
    length = request.headers.get("content-length", "")
    if not length.isdecimal() or len(length) > 20:
        raise Refusal("bad_request", "Content-Length or Transfer-Encoding: chunked is required.")
    with worker.admit(int(length), client):
        body, filled = np.empty(int(length), np.uint8).data, 0  # NumPy asks for huge pages
        async for piece in _pieces(request, worker):
            body[filled : filled + len(piece)] = piece
            filled += len(piece)
    return body[:filled]


async def _body_of_unknown_length(request: Request, worker: Worker, client: str) -> memoryview:
    """As a reverse proxy may pass it on. It is admitted anew each time that it grows."""
    body = bytearray()
    with ExitStack() as admitted:
        async for piece in _pieces(request, worker):
            admitted.close()
            admitted.enter_context(worker.admit(len(body) + len(piece), client))
            body += piece
    return memoryview(body)


async def _pieces(request: Request, worker: Worker) -> AsyncIterator[bytes]:
    stream = request.stream()
    while True:
        heard, reading = time.monotonic(), asyncio.ensure_future(anext(stream, b""))
        while not (await asyncio.wait([reading], timeout=_SILENCE_WHEN_SHORT / 4))[0]:
            is_in_the_way = worker.jobs.last_shortage > heard + _SILENCE_WHEN_SHORT
            if is_in_the_way or time.monotonic() > heard + _SILENCE_SECONDS:
                reading.cancel()
                raise TimeoutError
        if not (piece := reading.result()):
            return
        yield piece


def _response(reply: Message, metrics: Metrics) -> Response:
    length, pieces = wire.encode(reply)

    async def stream() -> AsyncIterator[memoryview]:
        for piece in pieces:
            yield piece

    status, headers = 200, {"Content-Length": str(length)}
    metrics.sent.inc(length)
    if reply.op == "error":
        status = _STATUS.get(reply.params["code"], 400)
        metrics.refusals.labels(reply.params["code"]).inc()
        headers |= _CHALLENGE if status == 401 else {}
        if "retry_after" in reply.params:
            headers["Retry-After"] = str(reply.params["retry_after"])
    return StreamingResponse(stream(), status, headers, wire.CONTENT_TYPE)
