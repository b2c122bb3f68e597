"""What every network transport shares: the handshake, deadlines, polling and reconnecting."""

import logging
import math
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


class _Resend(LinkError):
    """The worker answered, but does not have the request in hand."""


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
            reply = self._complete(hello(), retry_seconds=0)
        except LinkError as error:
            raise CloudError(
                f"Cannot reach a worker at {self.url}: {error}. Check that `torch-bls serve` is "
                "running there with this transport, and the host, the port and any firewall."
            ) from error
        if reply.op != "ok":
            raise CloudError(refusal_text(reply))
        require_version(reply.params.get("version"))

    def call(self, request: Message) -> Message:
        return self._complete(request, self.timeout)

    def close(self) -> None:
        self._closed.set()

    def _require_open(self) -> None:
        if self._closed.is_set():
            raise CloudError(
                f"The connection to {self.url} is closed. Train inside its `with` block."
            )

    def _complete(self, request: Message, retry_seconds: float) -> Message:
        """Send the request and poll for its reply. Each outage gets `retry_seconds` to end."""
        reply_bytes = int(request.params.get("reply_bytes", 0))
        # However it mixes "pending" with failures, a worker must not hold the client for ever.
        patience = 10 * self.timeout + float(request.params.get("flops", 0)) / _SLOWEST_FLOPS
        message, pause, give_up, deadline = request, _POLL_INTERVAL, math.inf, math.inf
        while time.monotonic() < deadline:
            try:
                reply = self._try(message, reply_bytes)
            except LinkError as error:
                if not retry_seconds:
                    raise
                give_up = min(give_up, time.monotonic() + retry_seconds)
                self._require_hope(request, error, time.monotonic() + pause < give_up)
                message = request if isinstance(error, _Resend) else message
                self._closed.wait(pause)
                pause = min(2 * pause, 1.0)
                continue
            if reply.op != "pending":
                return reply
            message = Message("poll", {"ticket": plain_text(reply.params.get("ticket"))})
            pause, give_up = _POLL_INTERVAL, math.inf
            deadline = min(deadline, time.monotonic() + patience)
            self._closed.wait(pause)
        raise CloudError(
            f"The worker at {self.url} had not finished {request.op!r} after {patience:.0f} s. It "
            "is overloaded or stalling: try another, or allow a longer timeout=."
        )

    def _try(self, message: Message, reply_bytes: int) -> Message:
        self._require_open()
        transfer = (size_of(message) + reply_bytes) / self.slowest_bytes_per_second
        reply = self._exchange(message, reply_bytes, self.timeout + transfer)
        if reply.op == "error" and reply.params.get("code") in ("busy", "unknown_ticket"):
            raise _Resend(plain_text(reply.params.get("text")).rstrip("."))
        return reply

    def _require_hope(self, request: Message, error: LinkError, has_time: bool) -> None:
        if death := self.cause_of_death():
            raise CloudError(f"The worker at {self.url} {death}") from error
        if not has_time:
            raise CloudError(
                f"Lost the worker at {self.url} during {request.op!r}: {error}. Retrying for "
                f"{self.timeout:g} s did not help. Check that it is running and reachable, or "
                "allow a longer timeout=."
            ) from error
        _log.info("Sending %r to %s again: %s", request.op, self.url, error)
