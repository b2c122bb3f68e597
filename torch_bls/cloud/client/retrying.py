"""What every network transport shares: the handshake, deadlines, polling and reconnecting."""

import logging
import math
import secrets
import threading
import time
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace

from torch_bls import checks
from torch_bls.cloud import background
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
_POLL_INTERVAL, _LONGEST_PAUSE = 0.05, 3.0
_FIRST_TRIES = 3  # where nothing shows that a worker is there, and the URL may be wrong
_OPENINGS = ("open", "open_shares", "fork")
_COURTESIES = ("ping", "park", "close")  # nothing is lost if they fail
_log = logging.getLogger(__name__)


class LinkError(CloudError):
    """One exchange failed in a way that another try might not.

    `retry_after` is set where somebody is plainly there, and asks for a later try.
    """

    def __init__(self, message: str, retry_after: float | None = None) -> None:
        super().__init__(message)
        self.retry_after = retry_after


class _Resend(LinkError):
    """The worker answered, but does not have the request in hand."""


class RemoteExecutor(Executor):
    """A request may state `reply_bytes` and `flops`; they set its reply's cap and its deadline."""

    slowest_bytes_per_second = 1e5

    def __init__(self, url: str, timeout: float, patience: float | None = None) -> None:
        self.url = url
        self.timeout = checks.real_number("timeout", timeout)
        patience = 10 * self.timeout if patience is None else patience
        self.patience = checks.real_number("patience", patience, allow_zero=True)
        self.cause_of_death: Callable[[], str | None] = lambda: None  # known for our own children
        self._closed = threading.Event()

    @abstractmethod
    def _exchange(self, request: Message, reply_bytes: int, seconds: float) -> Message:
        """One request and its reply, within `seconds`."""

    def shake_hands(self) -> None:
        """Check that a compatible worker answers now, or somebody asks us to wait for it."""
        try:
            reply = self._complete(hello(), self.patience, is_first=True)
        except LinkError as error:
            raise CloudError(
                f"Cannot reach a worker at {self.url}: {error}. Check that `torch-bls serve` is "
                "running there with this transport, and the host, the port and any firewall."
            ) from error
        if reply.op != "ok":
            raise CloudError(refusal_text(reply))
        require_version(reply.params.get("version"))

    def call(self, request: Message) -> Message:
        if request.op in _OPENINGS:
            params = {
                **request.params,
                "patience": self.patience,  # so that the worker keeps the job through an outage
                "opening": secrets.token_hex(8),  # so that a resend finds the same job
            }
            request = replace(request, params=params)
        is_courtesy = request.op in _COURTESIES
        return self._complete(
            request, min(self.timeout, self.patience) if is_courtesy else self.patience
        )

    def close(self) -> None:
        self._closed.set()

    def _require_open(self) -> None:
        if self._closed.is_set():
            raise CloudError(
                f"The connection to {self.url} is closed. Train, and save a training state, inside "
                "its `with` block."
            )

    def _require_wanted(self) -> None:
        if background.must_stop():
            raise CloudError(f"Stopped waiting for {self.url}, since this process is exiting.")

    def _wait(self, seconds: float) -> None:
        background.pause(seconds, until=self._closed)
        self._require_wanted()

    def _complete(self, request: Message, patience: float, is_first: bool = False) -> Message:
        """Send the request and poll for its reply. Each outage gets `patience` seconds to end."""
        reply_bytes = int(request.params.get("reply_bytes", 0))
        # However it mixes "pending" with failures, a worker must not hold the client for ever.
        allowed = 10 * self.timeout + float(request.params.get("flops", 0)) / _SLOWEST_FLOPS
        message, pause, give_up, deadline = request, _POLL_INTERVAL, math.inf, math.inf
        credit = patience  # for outages during the work, which are not the worker's stalling
        began = time.monotonic()
        failures = 0
        while (start := time.monotonic()) < deadline:
            try:
                reply = self._try(message, reply_bytes)
            except LinkError as error:
                failures += 1
                if is_first and error.retry_after is None:
                    has_time = time.monotonic() + pause < began + min(self.timeout, patience)
                    if failures >= _FIRST_TRIES or not has_time:
                        raise
                    self._wait(pause)
                    continue
                is_first = False  # somebody has asked us to wait, so the URL is not wrong
                wait, is_new = max(pause, error.retry_after or 0), give_up == math.inf
                give_up = min(give_up, time.monotonic() + patience)
                self._require_hope(request, error, time.monotonic() + wait < give_up, patience)
                self._tell_of_waiting(request, error, patience, is_new)
                message = request if isinstance(error, _Resend) else message
                self._wait(wait)
                pause = min(2 * pause, _LONGEST_PAUSE, self.timeout / 2)
                lost = min(credit, time.monotonic() - start)
                deadline, credit = deadline + lost, credit - lost
                continue
            if reply.op != "pending":
                return reply
            message = Message("poll", {"ticket": plain_text(reply.params.get("ticket"))})
            pause, give_up = _POLL_INTERVAL, math.inf
            deadline = min(deadline, time.monotonic() + allowed)
            self._wait(pause)
        raise CloudError(
            f"The worker at {self.url} had not finished {request.op!r} after {allowed:.0f} s. It "
            "is overloaded or stalling: try another, or allow a longer timeout=."
        )

    def _try(self, message: Message, reply_bytes: int) -> Message:
        self._require_open()
        transfer = (size_of(message) + reply_bytes) / self.slowest_bytes_per_second
        reply = self._exchange(message, reply_bytes, self.timeout + transfer)
        if reply.op == "error" and reply.params.get("code") in ("busy", "unknown_ticket"):
            after = reply.params.get("retry_after")
            after = float(after) if isinstance(after, int | float) and 0 <= after < 1e9 else None
            raise _Resend(plain_text(reply.params.get("text")).rstrip("."), after)
        return reply

    def _require_hope(
        self, request: Message, error: LinkError, has_time: bool, patience: float
    ) -> None:
        if death := self.cause_of_death():
            raise CloudError(f"The worker at {self.url} {death}") from error
        if not has_time:
            asked = (
                f" It asks for another try in {error.retry_after:.0f} s."
                if error.retry_after
                else ""
            )
            raise CloudError(
                f"Lost the worker at {self.url} during {request.op!r}: {error}.{asked} A patience "
                f"of {patience:g} s is not enough. Check that it is running and reachable, or "
                "allow a longer patience= or timeout=."
            ) from error

    def _tell_of_waiting(
        self, request: Message, error: LinkError, patience: float, is_new: bool
    ) -> None:
        level = logging.WARNING if is_new and request.op not in _COURTESIES else logging.INFO
        _log.log(level, "Now waiting for %s, for up to %g s: %s", self.url, patience, error)
