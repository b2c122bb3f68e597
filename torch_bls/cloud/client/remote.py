"""What every network transport shares: the handshake, deadlines, polling and reconnecting."""

import logging
import threading
import time
from abc import abstractmethod
from collections.abc import Callable

from torch_bls import checks
from torch_bls.cloud.messages import (
    Executor,
    Message,
    hello,
    plain_text,
    refusal_text,
    require_version,
    size_of,
)
from torch_bls.errors import CloudError

DEFAULT_TIMEOUT = 30.0

_SLOWEST_FLOPS = 2e8
_POLL_INTERVAL = 0.05
_log = logging.getLogger(__name__)


class LinkError(CloudError):
    """One exchange failed in a way that another try might not."""


class RemoteExecutor(Executor):
    """A request may state `reply_bytes` and `flops`; they set its reply's cap and its deadline."""

    slowest_bytes_per_second = 1e5

    def __init__(self, url: str, timeout: float) -> None:
        self.url = url
        self.timeout = checks.real_number("timeout", timeout)
        self.cause_of_death: Callable[[], str | None] = lambda: None  # known for our own children
        self._closed = threading.Event()

    @abstractmethod
    def _exchange(self, request: Message, reply_bytes: int, seconds: float) -> Message:
        """One request and its reply, within `seconds`."""

    def shake_hands(self) -> None:
        """Check that a compatible worker answers now. There is no second try."""
        try:
            reply = self._complete(hello())
        except LinkError as error:
            raise CloudError(
                f"Cannot reach a worker at {self.url}: {error}. Check that `torch-bls serve` is "
                "running there with this transport, and the host, the port and any firewall."
            ) from error
        if reply.op != "ok":
            raise CloudError(refusal_text(reply))
        require_version(reply.params.get("version"))

    def call(self, request: Message) -> Message:
        give_up, pause = None, 0.05
        while True:
            try:
                return self._complete(request)
            except LinkError as error:
                give_up = give_up or time.monotonic() + self.timeout
                if death := self.cause_of_death():
                    raise CloudError(f"The worker at {self.url} {death}") from error
                if time.monotonic() + pause > give_up:
                    raise CloudError(
                        f"Lost the worker at {self.url} during {request.op!r}: {error}. Retrying "
                        f"for {self.timeout:g} s did not help. Check that it is running and "
                        "reachable, or allow a longer timeout=."
                    ) from error
                _log.info("Sending %r to %s again: %s", request.op, self.url, error)
            self._closed.wait(pause)
            pause = min(2 * pause, 1.0)

    def close(self) -> None:
        self._closed.set()

    def _require_open(self) -> None:
        if self._closed.is_set():
            raise CloudError(
                f"The connection to {self.url} is closed. Train inside its `with` block."
            )

    def _complete(self, request: Message) -> Message:
        reply_bytes = int(request.params.get("reply_bytes", 0))

        def exchange(message: Message) -> Message:
            self._require_open()
            transfer = (size_of(message) + reply_bytes) / self.slowest_bytes_per_second
            return self._exchange(message, reply_bytes, self.timeout + transfer)

        reply = exchange(request)
        # A worker that says "pending" for ever must not hold the client for ever.
        patience = 10 * self.timeout + float(request.params.get("flops", 0)) / _SLOWEST_FLOPS
        deadline = time.monotonic() + patience
        while reply.op == "pending":
            if time.monotonic() > deadline:
                raise CloudError(
                    f"The worker at {self.url} had not finished {request.op!r} after "
                    f"{patience:.0f} s. It is overloaded or stalling: try another, or allow a "
                    "longer timeout=."
                )
            self._closed.wait(_POLL_INTERVAL)
            reply = exchange(Message("poll", {"ticket": plain_text(reply.params.get("ticket"))}))
        if reply.op == "error" and reply.params.get("code") in ("busy", "unknown_ticket"):
            raise LinkError(plain_text(reply.params.get("text")).rstrip("."))
        return reply
