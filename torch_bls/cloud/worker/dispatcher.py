"""Puts a worker behind a network: every request is answered within about a second.

Longer work gets a "pending" reply with a ticket to poll. A client can then tell a busy worker
from a frozen one, and no proxy sees an idle connection.
"""

import secrets
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait

from torch_bls.cloud.background import in_background, is_exiting, pause
from torch_bls.cloud.messages import Message, Refusal
from torch_bls.cloud.worker.operations import Worker

_ANSWER_WITHIN = 0.5
_FORGET_AFTER = 60.0  # a finished reply that nobody collects


class Dispatcher:
    def __init__(self, worker: Worker) -> None:
        self.worker = worker
        self._tickets: dict[str, tuple[Future[Message], float]] = {}
        self._lock = threading.Lock()
        self.observer: Callable[[Message, Message], None] = lambda request, reply: None
        in_background(self._sweep)

    def handle(self, request: Message) -> Message:
        with self._lock:
            if request.op == "poll":
                ticket = str(request.params.get("ticket"))
                if ticket not in self._tickets:
                    return Refusal("unknown_ticket", "No such request is in hand.").reply()
                future = self._tickets[ticket][0]
            elif len(self._tickets) >= 4 * self.worker.limits.max_jobs:
                return Refusal("busy", "Too many requests are in hand.", 1).reply()
            else:
                ticket = secrets.token_urlsafe(24)
                future = in_background(lambda: self._carry_out(request))
            self._tickets[ticket] = (future, time.monotonic())
        if not wait([future], _ANSWER_WITHIN).done:
            return Message("pending", {"ticket": ticket})
        with self._lock:
            self._tickets.pop(ticket, None)
        return future.result()

    def _carry_out(self, request: Message) -> Message:
        self.observer(request, reply := self.worker.handle(request))
        return reply

    def _sweep(self) -> None:
        while not is_exiting():
            pause(min(5.0, self.worker.limits.idle_seconds / 2))
            self.worker.jobs.expire_idle()
            with self._lock:
                self._tickets = {
                    ticket: (future, asked)
                    for ticket, (future, asked) in self._tickets.items()
                    if not future.done() or time.monotonic() - asked < _FORGET_AFTER
                }
