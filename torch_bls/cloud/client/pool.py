"""Several workers behind one executor."""

from collections.abc import Sequence
from urllib.parse import urlsplit

from torch_bls.cloud.messages import Executor, Message


class WorkerCount(int):
    """The client's own count. No reply that crossed a wire can hold one."""


class WorkerPool(Executor):
    """Routes each request by its `worker` parameter, and tells the client how many there are."""

    def __init__(self, executors: Sequence[Executor]) -> None:
        self._executors = executors

    def call(self, request: Message) -> Message:
        executor = self._executors[request.params.get("worker", 0)]
        reply = executor.call(request)
        if request.op == "hello":
            reply.params["workers"] = WorkerCount(len(self._executors))
            reply.params["url"] = _origin(getattr(executor, "url", None))  # not the worker's to say
        return reply

    def close(self) -> None:
        for executor in self._executors:
            executor.close()


def _origin(url: str | None) -> str | None:
    """Whoever answers at one host and port reads what is sent to every path there."""
    parts = urlsplit(url or "")
    if not parts.hostname:
        return url
    host = "127.0.0.1" if parts.hostname == "localhost" else parts.hostname.rstrip(".")
    return f"{host}:{parts.port}"
