"""The client's handle on one job: it makes each request, and believes nothing in the reply."""

import contextlib
import itertools
import math
import os
import threading
import time
import weakref
from concurrent.futures import wait
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_bls.cloud.background import from_finalizer, in_background, is_exiting, pause
from torch_bls.cloud.client.pool import WorkerCount
from torch_bls.cloud.messages import (
    HEARTBEAT_SECONDS,
    Executor,
    Message,
    hello,
    plain_text,
    refusal_text,
    require_version,
    size_of,
)
from torch_bls.errors import CloudError, JobLostError
from torch_bls.ridge.report import Meter

PANEL_BYTES = 2**25

_HEADER_ROOM = 1024
_CLOSE_SECONDS = 2.0

# The identities of the workers on which a fit has had a job. Each fit has a meter of its own.
_workers_used: weakref.WeakKeyDictionary[Meter, set[str | None]] = weakref.WeakKeyDictionary()


class Rejected(Exception):
    """One answer failed its check."""


@dataclass(frozen=True)
class Greeting:
    workers: int
    max_message_bytes: int
    abilities: frozenset[str]
    identity: str | None
    url: str | None
    beat_seconds: float


def greet(cloud: Executor, worker: int) -> Greeting:
    reply = _deliver(cloud, Message("hello", {"worker": worker, **hello().params}))
    if reply.op != "ok":
        raise CloudError(refusal_text(reply))
    about = reply.params
    require_version(about.get("version"))
    abilities = about.get("abilities")
    identity, url = (plain_text(about[k]) if about.get(k) else None for k in ("identity", "url"))
    idle = about.get("idle_seconds")
    idle = min(idle, 1e9) if isinstance(idle, int | float) else math.inf
    return Greeting(
        workers=int(count) if isinstance(count := about.get("workers"), WorkerCount) else 1,
        max_message_bytes=_bounded(about.get("max_message_bytes"), 2**62),
        abilities=frozenset(map(plain_text, abilities if isinstance(abilities, list) else ())),
        identity=identity,
        url=url,
        beat_seconds=min(HEARTBEAT_SECONDS, max(0.1, idle / 4)),
    )


class JobHandle:
    def __init__(
        self,
        cloud: Executor,
        columns: int,
        meter: Meter,
        chunk_bytes: int,
        *,
        worker: int = 0,
        shares: bool = False,
        parent: "JobHandle | None" = None,
    ) -> None:
        """Open an empty job on the cloud's `worker`, or a copy of `parent`."""
        self.cloud, self.columns, self.meter, self.chunk_bytes = cloud, columns, meter, chunk_bytes
        self._address: dict[str, Any] = {"worker": worker}
        self._greeting = greet(cloud, worker)
        self.workers, self._last_flops = self._greeting.workers, 0
        self._indices: itertools.count[int] = parent._indices if parent else itertools.count()

        has_heartbeat = "heartbeat" in self._greeting.abilities
        needs: dict[str, Any] = parent._address if parent else {"columns": columns}
        if has_heartbeat:
            needs = {**needs, "heartbeat": True, "message_bytes": chunk_bytes + _HEADER_ROOM}
        # A worker that is draining takes a job only from a fit that it has begun to serve.
        workers_used = _workers_used.setdefault(meter, set())
        needs = {**needs, "resumes": self._greeting.identity in workers_used}
        opening = Message("fork" if parent else "open_shares" if shares else "open", needs)
        self._address["job"] = plain_text(self._call(opening).params.get("job"))
        workers_used.add(self._greeting.identity)
        # A collected job is closed too.
        self._farewell = Message("close", dict(self._address))
        self._finalizer = weakref.finalize(self, _close_later, cloud, self._farewell, os.getpid())
        self._finalizer.atexit = False
        self._is_resting = threading.Event()
        if has_heartbeat:
            ping = Message("ping", dict(self._address))
            in_background(
                partial(
                    _beat,
                    cloud,
                    ping,
                    self._greeting.beat_seconds,
                    self._is_resting,
                    weakref.ref(self),
                )
            )

    def fork(self, meter: Meter) -> "JobHandle":
        return JobHandle(self.cloud, self.columns, meter, self.chunk_bytes, parent=self)

    def reserve(self, rows: int) -> None:
        """Claim the memory for so many kept rows, so that a refusal comes before their upload."""
        if "reserve" in self._greeting.abilities:
            self.send("reserve", {}, rows=rows)

    def park(self) -> None:
        self._is_resting.set()
        self.send("park", {})

    def next_index(self) -> int:
        """A number for something to be added. The worker adds each number once."""
        return next(self._indices)

    def panel_rows(self) -> int:
        """How many float64 rows make a message of a comfortable size."""
        room = min(PANEL_BYTES, self.chunk_bytes, self._greeting.max_message_bytes - _HEADER_ROOM)
        return max(1, room // (8 * self.columns))

    def send(self, op: str, tensors: dict[str, Tensor], *, flops: int = 0, **params: Any) -> None:
        self._call(Message(op, {**params, "flops": flops}, tensors))

    def fetch(
        self,
        op: str,
        shape: tuple[int, int],
        tensors: dict[str, Tensor],
        dtype: torch.dtype = torch.float64,
        **params: Any,
    ) -> Tensor:
        """Ask for a matrix of this shape and dtype. Anything else is Rejected."""
        request = Message(
            op, {**params, "reply_bytes": dtype.itemsize * shape[0] * shape[1]}, tensors
        )
        result = self._call(request).tensors.get("result")
        if (
            not isinstance(result, Tensor)
            or result.layout != torch.strided
            or result.dtype != dtype
            or result.shape != shape
        ):
            raise Rejected(f"it is not a matrix of {shape[0]} x {shape[1]} in {dtype}")
        return result.detach().cpu()

    def close(self) -> None:
        """Free the job, without waiting long for a worker that may be gone."""
        self._is_resting.set()
        if self._finalizer.detach():
            wait([in_background(lambda: _close(self.cloud, self._farewell))], _CLOSE_SECONDS)

    def _call(self, request: Message) -> Message:
        # The worker may still be summing the last chunk, which this request has to wait for.
        flops = request.params.get("flops", 0)
        waiting = {"flops": flops + self._last_flops} if self._last_flops else {}
        params, self._last_flops = {**self._address, **request.params, **waiting}, flops
        request = Message(request.op, params, request.tensors)
        size = size_of(request)
        limit = self._greeting.max_message_bytes
        if request.tensors and size + _HEADER_ROOM // 2 > limit:
            raise CloudError(
                f"A message of {size:,} bytes is over the worker's limit of "
                f"{limit:,}. Lower chunk_rows, or raise its --max-message-mb."
            )
        reply = _deliver(self.cloud, request)
        seconds = reply.params.get("seconds")
        plausible = isinstance(seconds, float) and 0 <= seconds < 1e7
        self.meter.add_exchange(size, size_of(reply), seconds if plausible else 0.0)  # type: ignore[arg-type]
        if reply.op == "ok":
            return reply
        if reply.params.get("code") == "unknown_job":
            raise JobLostError(
                "The worker no longer holds the job: it was restarted, or the job expired or was "
                "evicted. Fit again; if this repeats, see the worker's log and its --idle-seconds."
            )
        if reply.params.get("code") == "not_positive_definite" and "reply_bytes" in request.params:
            raise Rejected("it calls a positive definite system singular")
        raise CloudError(refusal_text(reply))


def _deliver(cloud: Executor, request: Message) -> Message:
    # Our own transports reconnect by themselves. This serves executors that users write.
    for seconds in (0.0, 0.1, 0.5):
        time.sleep(seconds)
        try:
            reply = cloud.call(request)
        except (ConnectionError, TimeoutError) as error:
            failure = error
            continue
        if not isinstance(reply, Message):
            raise CloudError(f"The executor returned {type(reply).__name__}, not a Message.")
        return reply
    raise CloudError(f"The executor keeps failing: {plain_text(failure)}") from failure


def _beat(
    cloud: Executor,
    ping: Message,
    seconds: float,
    is_resting: threading.Event,
    job: weakref.ref[Any],
) -> None:
    """Tell the worker that this client lives, however slow its loader is."""
    while not is_exiting():
        pause(seconds, until=is_resting)
        if is_resting.is_set() or is_exiting() or job() is None:
            return
        with contextlib.suppress(Exception):  # the job's own next request reports any fault
            cloud.call(ping)


def _bounded(value: object, highest: int) -> int:
    if type(value) is not int or not 1 <= value <= highest:
        raise CloudError("The worker's greeting is malformed. Check that it is a torch-bls worker.")
    return value


def _close(cloud: Executor, farewell: Message) -> None:
    with contextlib.suppress(Exception):  # a job that cannot be closed expires
        cloud.call(farewell)


def _close_later(cloud: Executor, farewell: Message, owner: int) -> None:
    if os.getpid() == owner:  # a forked DataLoader worker holds a copy of the job
        from_finalizer(partial(_close, cloud, farewell))
