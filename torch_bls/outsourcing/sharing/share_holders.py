"""The three workers of the sharing protocol, and everything that is sent to them."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import Future
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_bls.cloud.background import in_background
from torch_bls.cloud.masks import SEED_BYTES, MaskStream
from torch_bls.cloud.messages import Executor
from torch_bls.errors import CloudError, VerificationError
from torch_bls.memory import Recycler
from torch_bls.outsourcing import randomness
from torch_bls.outsourcing.job_handle import JobHandle, Rejected, greet
from torch_bls.ridge.gram import spans
from torch_bls.ridge.report import Meter

WORKERS = 3
_MASK_VALUES = 2**16  # that are drawn at a time, so that they stay in the cache


class ShareHolders:
    """The three jobs. One chunk is away while the client prepares the next."""

    def __init__(self, cloud: Executor, columns: int, chunk_rows: int, meter: Meter) -> None:
        _require_three_workers(cloud)
        self._columns = columns
        self._meter = meter
        self._segment = 0
        self._buffers = Recycler()
        self._in_flight: list[Future[None]] = []
        with contextlib.ExitStack() as opened:
            self._jobs = []
            for worker in range(WORKERS):
                size = 4 * chunk_rows * columns
                job = JobHandle(cloud, columns, meter, size, worker=worker, shares=True)
                self._jobs.append(opened.enter_context(contextlib.closing(job)))
            opened.pop_all()

    def deal(self, q: Tensor) -> None:
        """Send q + R, q − R and the seed of R. A resend repeats the very same message."""
        rows, columns = q.shape
        self._wait()  # first, so that the last chunk's buffers serve again
        with self._meter.phase("blinding"):
            seed = randomness.seed(SEED_BYTES)
            masks = MaskStream(seed)
            plus = self._buffers.take(rows, columns, torch.int32)
            minus = self._buffers.take(rows, columns, torch.int32)
            for low, high in spans(rows, max(1, _MASK_VALUES // columns)):
                R = masks.next_rows(high - low, columns)
                integers = q[low:high].int()
                torch.add(integers, R, out=plus[low:high])
                torch.sub(integers, R, out=minus[low:high])
        common = {"segment": self._segment, "flops": 4 * rows * columns**2}
        messages: list[tuple[dict[str, Tensor], dict[str, Any]]] = [
            ({"share": plus}, {}),
            ({"share": minus}, {}),
            ({}, {"seed": seed.hex()}),
        ]
        for job, (tensors, params) in zip(self._jobs, messages, strict=True):
            params = {**common, **params, "rows": rows, "index": job.next_index()}
            send = partial(job.send, "add_share", tensors, **params)
            self._in_flight.append(in_background(send))

    def sums(self) -> Iterator[tuple[int, list[Tensor]]]:
        """Panels of the three lower triangles, each with its first row. This ends the segment."""
        self._wait()
        panel_rows = min(job.panel_rows() for job in self._jobs)
        height = max(1, panel_rows // 2)  # since three panels are held at once
        for start, stop in spans(self._columns, height):
            place = {"start": start, "stop": stop}
            shape = (stop - start, stop)
            fetches = [
                in_background(partial(job.fetch, "read_shares", shape, {}, torch.int32, **place))
                for job in self._jobs
            ]
            try:
                with self._meter.phase("waiting"):
                    panels = [fetch.result() for fetch in fetches]
            except Rejected as reason:
                raise cheated(str(reason)) from None
            yield start, panels
        self._segment += 1

    def close(self) -> None:
        self._buffers.clear()
        for job in self._jobs:
            job.close()

    def _wait(self) -> None:
        with self._meter.phase("waiting"):
            while self._in_flight:
                self._in_flight.pop().result()


def cheated(reason: str) -> VerificationError:
    return VerificationError(
        f"The workers' sums failed verification: {reason}. Nothing from them was used. At least "
        "one of the three is faulty or dishonest: try others, or LocalRidgeSolver."
    )


def _require_three_workers(cloud: Executor) -> None:
    first = greet(cloud, 0)
    if first.workers < WORKERS:
        raise ValueError(
            f"protocol='sharing' needs three workers, and this cloud has {first.workers}. Pass "
            "connect three URLs, or use spawn_cloud(workers=3) to try it on one machine."
        )
    greetings = [first, *(greet(cloud, worker) for worker in range(1, WORKERS))]
    for number, greeting in enumerate(greetings, 1):
        if "shares" not in greeting.abilities:
            raise CloudError(
                f"Worker {number} is too old for protocol='sharing'. Upgrade torch_bls on it."
            )
    names = [name for greeting in greetings for name in (greeting.identity, greeting.url) if name]
    if len(set(names)) < len(names):
        raise ValueError(
            "protocol='sharing' needs three different workers, but the same one is named twice. "
            "With two shares it could read the data."
        )
