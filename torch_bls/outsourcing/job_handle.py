"""The client's handle on one job: it makes each request, and believes nothing in the reply."""

import _thread
import contextlib
import itertools
import os
import time
import weakref
from concurrent.futures import wait
from typing import Any

import torch
from torch import Tensor

from torch_bls.cloud.background import in_background
from torch_bls.cloud.messages import (
    Executor,
    Message,
    hello,
    plain_text,
    refusal_text,
    require_version,
    size_of,
)
from torch_bls.errors import CloudError, JobLostError
from torch_bls.outsourcing.certificate import Rejected
from torch_bls.ridge.report import Meter

_PANEL_BYTES = 2**25
_HEADER_ROOM = 1024
_CLOSE_SECONDS = 2.0
_MAX_WORKERS = 1024


class JobHandle:
    def __init__(
        self,
        cloud: Executor,
        columns: int,
        meter: Meter,
        *,
        worker: int = 0,
        parent: "JobHandle | None" = None,
    ) -> None:
        """Open an empty job on the cloud's `worker`, or a copy of `parent`."""
        self.cloud, self.columns, self.meter, self._worker = cloud, columns, meter, worker
        self._address: dict[str, Any] = {"worker": worker}
        self._max_message_bytes = 2**62
        greeting = self._call(hello()).params
        require_version(greeting.get("version"))
        self._max_message_bytes = _bounded(greeting.get("max_message_bytes"), 2**62)
        self.workers = _bounded(greeting.get("workers", 1), _MAX_WORKERS)
        self._indices: itertools.count[int] = parent._indices if parent else itertools.count()

        opening = (
            Message("fork", parent._address) if parent else Message("open", {"columns": columns})
        )
        self._address["job"] = plain_text(self._call(opening).params.get("job"))
        # A collected job is closed too. That can happen inside any lock, so no `threading` there.
        self._farewell = Message("close", dict(self._address))
        self._finalizer = weakref.finalize(self, _close_later, cloud, self._farewell, os.getpid())
        self._finalizer.atexit = False

    def next_index(self) -> int:
        """A number for something to be added. The worker adds each number once."""
        return next(self._indices)

    def panel_rows(self) -> int:
        """How many float64 rows make a message of a comfortable size."""
        room = min(_PANEL_BYTES, self._max_message_bytes - _HEADER_ROOM)
        return max(1, room // (8 * self.columns))

    def send(self, op: str, tensors: dict[str, Tensor], *, flops: int = 0, **params: Any) -> None:
        self._call(Message(op, {**params, "flops": flops}, tensors))

    def fetch(
        self, op: str, shape: tuple[int, int], tensors: dict[str, Tensor], **params: Any
    ) -> Tensor:
        """Ask for a float64 matrix of this shape. Anything else is Rejected."""
        request = Message(op, {**params, "reply_bytes": 8 * shape[0] * shape[1]}, tensors)
        result = self._call(request).tensors.get("result")
        if (
            not isinstance(result, Tensor)
            or result.layout != torch.strided
            or result.dtype != torch.float64
            or result.shape != shape
        ):
            raise Rejected(f"it is not a float64 matrix of {shape[0]} x {shape[1]}")
        return result.detach().cpu()

    def close(self) -> None:
        """Free the job, without waiting long for a worker that may be gone."""
        if self._finalizer.detach():
            wait([in_background(lambda: _close(self.cloud, self._farewell))], _CLOSE_SECONDS)

    def _call(self, request: Message) -> Message:
        request = Message(request.op, {**self._address, **request.params}, request.tensors)
        size = size_of(request)
        if request.tensors and size + _HEADER_ROOM // 2 > self._max_message_bytes:
            raise CloudError(
                f"A message of {size:,} bytes is over the worker's limit of "
                f"{self._max_message_bytes:,}. Lower chunk_rows, or raise its --max-message-mb."
            )
        reply = self._deliver(request)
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

    def _deliver(self, request: Message) -> Message:
        # Our own transports reconnect by themselves. This serves executors that users write.
        for pause in (0.0, 0.1, 0.5):
            time.sleep(pause)
            try:
                reply = self.cloud.call(request)
            except (ConnectionError, TimeoutError) as error:
                failure = error
                continue
            if not isinstance(reply, Message):
                raise CloudError(f"The executor returned {type(reply).__name__}, not a Message.")
            return reply
        raise CloudError(f"The executor keeps failing: {plain_text(failure)}") from failure


def _bounded(value: object, highest: int) -> int:
    if type(value) is not int or not 1 <= value <= highest:
        raise CloudError("The worker's greeting is malformed. Check that it is a torch-bls worker.")
    return value


def _close(cloud: Executor, farewell: Message) -> None:
    with contextlib.suppress(Exception):  # a job that cannot be closed expires
        cloud.call(farewell)


def _close_later(cloud: Executor, farewell: Message, owner: int) -> None:
    if os.getpid() == owner:  # a forked DataLoader worker holds a copy of the job
        _thread.start_new_thread(_close, (cloud, farewell))
