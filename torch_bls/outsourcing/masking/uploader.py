"""Dealing blinded chunks to the workers in the background, and gathering their sums."""

import math
from concurrent.futures import Future
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_bls.cloud.background import in_background
from torch_bls.outsourcing.job_handle import JobHandle
from torch_bls.ridge.gram import spans


class Uploader:
    """One chunk per worker is in flight, while the worker sums the last and the caller blinds the
    next."""

    def __init__(self, lead: JobHandle) -> None:
        self._lead = lead
        self._jobs = {0: lead}
        self._in_flight: dict[int, Future[None]] = {}
        self._dealt = 0

    def submit(self, tensors: dict[str, Tensor], *, keep: bool = False, **params: Any) -> int:
        """Send a chunk and return its index. Chunks to be kept all go to the lead worker."""
        lead = self._lead
        worker = 0 if keep else self._dealt % lead.workers
        self._dealt += 1
        if worker in self._in_flight:
            self._in_flight.pop(worker).result()
        if worker not in self._jobs:
            self._jobs[worker] = JobHandle(
                lead.cloud, lead.columns, lead.meter, lead.chunk_bytes, worker=worker
            )
        job = self._jobs[worker]
        index = job.next_index()
        flops = len(tensors["chunk"]) * job.columns**2
        send = partial(
            job.send, "accumulate", tensors, index=index, keep=keep, flops=flops, **params
        )
        self._in_flight[worker] = in_background(send)
        return index

    def finish(self) -> None:
        """Wait for every chunk, then leave the whole Gram matrix with the lead worker."""
        while self._in_flight:
            _, sending = self._in_flight.popitem()
            sending.result()
        for worker in list(self._jobs)[1:]:
            self._relay(self._jobs[worker])
            self._jobs.pop(worker).close()

    def close(self) -> None:
        for job in self._jobs.values():
            job.close()

    def _relay(self, helper: JobHandle) -> None:
        # Through the client, a panel at a time: workers need no route to, or token for, each other.
        quarter = math.ceil(helper.columns / 4)  # so that little above the diagonal travels
        height = min(helper.panel_rows(), self._lead.panel_rows(), quarter)
        for start, stop in spans(helper.columns, height):
            place = {"start": start, "stop": stop}
            shape = (stop - start, stop)
            rows = helper.fetch("read_gram", shape, {}, torch.float64, width=stop, **place)
            self._lead.send("add_gram", {"rows": rows}, index=self._lead.next_index(), **place)
