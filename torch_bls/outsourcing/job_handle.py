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

_HEADER_ROOM = 1024  # bytes of a message that its tensors leave free
_CLOSE_SECONDS = 2.0
_FASTEST_BEAT_SECONDS = 0.1
_ABSURD_SECONDS = 1e7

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
    if not isinstance(abilities, list):
        abilities = []
    # Only a pool of ours makes such a count. A worker's own word for it is not believed.
    workers = about.get("workers")
    return Greeting(
        workers=int(workers) if isinstance(workers, WorkerCount) else 1,
        max_message_bytes=_bounded(about.get("max_message_bytes"), 2**62),
        abilities=frozenset(map(plain_text, abilities)),
        identity=_text_or_none(about.get("identity")),
        url=_text_or_none(about.get("url")),
        beat_seconds=_beat_seconds(about.get("idle_seconds")),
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
        self.cloud = cloud
        self.columns = columns
        self.meter = meter
        self.chunk_bytes = chunk_bytes
        self._greeting = greet(cloud, worker)
        self.workers = self._greeting.workers
        self._address: dict[str, Any] = {"worker": worker}
        self._indices: itertools.count[int] = parent._indices if parent else itertools.count()
        self._last_flops = 0
        self._is_resting = threading.Event()

        if parent is not None:
            self._open("fork", parent._address)
        else:
            self._open("open_shares" if shares else "open", {"columns": columns})
        # A collected job is closed too.
        self._farewell = Message("close", dict(self._address))
        self._finalizer = weakref.finalize(self, _close_later, cloud, self._farewell, os.getpid())
        self._finalizer.atexit = False
        if self._has_heartbeat:
            ping = Message("ping", dict(self._address))
            seconds = self._greeting.beat_seconds
            in_background(partial(_beat, cloud, ping, seconds, self._is_resting, weakref.ref(self)))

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
        reply_bytes = dtype.itemsize * math.prod(shape)
        request = Message(op, {**params, "reply_bytes": reply_bytes}, tensors)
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
            closing = in_background(partial(_close, self.cloud, self._farewell))
            wait([closing], _CLOSE_SECONDS)

    @property
    def _has_heartbeat(self) -> bool:
        return "heartbeat" in self._greeting.abilities

    def _open(self, op: str, needs: dict[str, Any]) -> None:
        needs = dict(needs)
        if self._has_heartbeat:
            needs["heartbeat"] = True
            needs["message_bytes"] = self.chunk_bytes + _HEADER_ROOM
        # A worker that is draining takes a job only from a fit that it has begun to serve.
        workers_used = _workers_used.setdefault(self.meter, set())
        needs["resumes"] = self._greeting.identity in workers_used
        reply = self._call(Message(op, needs))
        self._address["job"] = plain_text(reply.params.get("job"))
        workers_used.add(self._greeting.identity)

    def _call(self, request: Message) -> Message:
        # The worker may still be summing the last chunk, which this request has to wait for.
        flops = request.params.get("flops", 0)
        params = {**self._address, **request.params}
        if self._last_flops:
            params["flops"] = flops + self._last_flops
        self._last_flops = flops
        request = Message(request.op, params, request.tensors)
        size = size_of(request)
        limit = self._greeting.max_message_bytes
        if request.tensors and size + _HEADER_ROOM // 2 > limit:
            raise CloudError(
                f"A message of {size:,} bytes is over the worker's limit of "
                f"{limit:,}. Lower chunk_rows, or raise its --max-message-mb."
            )
        reply = _deliver(self.cloud, request)
        self.meter.add_exchange(size, size_of(reply), _claimed_seconds(reply))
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


def _text_or_none(value: object) -> str | None:
    return plain_text(value) if value else None


def _beat_seconds(idle_seconds: object) -> float:
    """Several beats fit in the time after which the worker drops an idle job."""
    if not isinstance(idle_seconds, int | float):
        return HEARTBEAT_SECONDS
    quarter = min(idle_seconds, 4 * HEARTBEAT_SECONDS) / 4
    return max(_FASTEST_BEAT_SECONDS, quarter)


def _claimed_seconds(reply: Message) -> float:
    """The worker's account of its time, unless that is absurd."""
    seconds = reply.params.get("seconds")
    if isinstance(seconds, float) and 0 <= seconds < _ABSURD_SECONDS:
        return seconds
    return 0.0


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
