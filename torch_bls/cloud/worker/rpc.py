"""The worker's end of the RPC transport."""

import contextlib
import socket
import threading
from concurrent.futures import Future
from typing import Any

from torch import Tensor

from torch_bls.cloud import greeting, rpc_agent
from torch_bls.cloud.background import in_background
from torch_bls.cloud.messages import Message
from torch_bls.cloud.worker.dispatcher import Dispatcher
from torch_bls.cloud.worker.operations import Worker

_dispatcher: Dispatcher | None = None
_lock = threading.Lock()


def receive(op: str, params: dict[str, Any], tensors: dict[str, Tensor]) -> tuple[Any, ...]:
    """What a client calls. Any member of an RPC group becomes a worker on its first call."""
    global _dispatcher
    with _lock:
        _dispatcher = _dispatcher or Dispatcher(Worker())
    reply = _dispatcher.handle(Message(op, params, tensors))
    return reply.op, reply.params, reply.tensors


def start(dispatcher: Dispatcher, listener: socket.socket) -> Future[None]:
    """Serve on other threads. The listener only tells each caller where the agent is."""
    global _dispatcher
    _dispatcher = dispatcher
    rpc_agent.acquire(listener.getsockname()[0])
    line = greeting.encode(rpc_agent.address())

    def greet() -> None:
        while True:
            with contextlib.suppress(ConnectionError), listener.accept()[0] as caller:
                caller.sendall(line)

    return in_background(greet)
