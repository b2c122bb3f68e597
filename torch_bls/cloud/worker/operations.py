"""The cloud's half of both protocols, one method per operation. docs/deployment.md lists them."""

import dataclasses
import logging
import time
from collections.abc import Callable
from contextlib import AbstractContextManager

import torch
from torch import Tensor

from torch_bls.cloud.messages import (
    WIRE_VERSION,
    Message,
    Refusal,
    plain_text,
    size_of,
    version_mismatch,
)
from torch_bls.cloud.worker import fields
from torch_bls.cloud.worker.jobs import Job, JobTable
from torch_bls.cloud.worker.limits import Limits
from torch_bls.memory import CPU, zeros
from torch_bls.ridge.cholesky import Cholesky, factorise
from torch_bls.ridge.gram import add_gram, enlarged, symmetric_rows

_log = logging.getLogger(__name__)


class Worker:
    def __init__(self, limits: Limits | None = None, device: torch.device = CPU) -> None:
        self.limits = limits or Limits()
        self.device = device
        self.jobs = JobTable(self.limits)
        self._operations: dict[str, Callable[[Message], Message]] = {
            "hello": self._hello,
            "open": self._open,
            "fork": self._fork,
        }
        self._job_operations: dict[str, Callable[[Job, Message], Tensor | None]] = {
            "accumulate": self._accumulate,
            "solve": self._solve,
            "read_gram": self._read_gram,
            "add_gram": self._add_gram,
            "set_system": self._set_system,
            "apply_inverse": self._apply_inverse,
            "park": self._park,
            "close": self._close,
        }

    def handle(self, request: Message) -> Message:
        """Carry out one request. A failure becomes an "error" reply, never an exception."""
        op = plain_text(request.op, 40)
        try:
            self.jobs.expire_idle()
            with self.admit(size_of(request)):
                if request.op in self._operations:
                    return self._operations[request.op](request)
                if request.op not in self._job_operations:
                    raise Refusal("bad_request", f"There is no operation {op!r}.")
                with self.jobs.using(fields.text(request, "job")) as job:
                    start = time.perf_counter()
                    result = self._job_operations[request.op](job, request)
                    seconds = time.perf_counter() - start
            level = logging.INFO if request.op == "solve" else logging.DEBUG
            _log.log(level, "job %s: %s took %.2f s", job.label, op, seconds)
            tensors = {} if result is None else {"result": result.cpu().contiguous()}
            return Message("ok", {"seconds": seconds}, tensors)
        except Refusal as refusal:
            _log.info("refused %s: %s", op, refusal)
            return refusal.reply()
        except Exception as error:
            _log.exception("%s failed", op)
            return Refusal("internal", f"{type(error).__name__}: {plain_text(error)}").reply()

    def admit(self, size: int) -> AbstractContextManager[None]:
        """Hold memory for a message of `size` bytes and one copy of it, or refuse."""
        if size > self.limits.max_message_bytes:
            raise Refusal(
                "limit",
                f"A message of {size:,} bytes is over its limit of "
                f"{self.limits.max_message_bytes:,}. Lower chunk_rows, or raise --max-message-mb.",
            )
        return self.jobs.holding(2 * size)

    def _hello(self, request: Message) -> Message:
        if (version := request.params.get("version")) != WIRE_VERSION:
            raise Refusal("version", version_mismatch(version, WIRE_VERSION))
        return Message("ok", {"version": WIRE_VERSION, **dataclasses.asdict(self.limits)})

    def _open(self, request: Message) -> Message:
        columns = fields.integer(request, "columns", low=1)
        if columns > self.limits.max_columns:
            raise Refusal(
                "limit",
                f"{columns:,} columns are over its limit of {self.limits.max_columns:,}. "
                "Use fewer nodes, or raise --max-columns.",
            )
        return self._start(Job(columns), zeros(0, 0, torch.float64, self.device))

    def _fork(self, request: Message) -> Message:
        with self.jobs.using(fields.text(request, "job")) as parent:
            child = Job(
                parent.columns, applied=set(parent.applied), kept_chunks=dict(parent.kept_chunks)
            )
            return self._start(child, parent.gram)

    def _start(self, job: Job, gram: Tensor) -> Message:
        # The factor's room is claimed now, so that a job is not refused after its upload.
        self.jobs.add(job, 2 * job.square_bytes + job.kept_bytes)
        try:
            job.gram = enlarged(gram, job.columns)
        except Exception:
            self.jobs.remove(job, "could not be allocated")
            raise
        _log.info("job %s opened with %d columns", job.label, job.columns)
        return Message("ok", {"job": job.id})

    def _accumulate(self, job: Job, request: Message) -> None:
        chunk = fields.matrix(request, "chunk", columns=job.columns)
        index = fields.integer(request, "index")
        if ("chunk", index) in job.applied:
            return
        if request.params.get("keep"):
            self.jobs.reserve(job, job.reserved_bytes + chunk.nbytes)
            job.kept_chunks[index] = chunk
        add_gram(job.gram, chunk)
        job.applied.add(("chunk", index))
        job.factor = None

    def _solve(self, job: Job, request: Message) -> Tensor:
        rhs = fields.matrix(request, "rhs", rows=job.columns)
        return self._factor(job, job.gram, fields.ridge(request), request).solve(rhs)

    def _read_gram(self, job: Job, request: Message) -> Tensor:
        start = fields.integer(request, "start", high=job.columns - 1)
        stop = fields.integer(request, "stop", start + 1, job.columns)
        width = fields.integer(request, "width", stop, job.columns)
        with self.admit(8 * (stop - start) * width):
            return symmetric_rows(job.gram, start, stop, width)

    def _add_gram(self, job: Job, request: Message) -> None:
        index = fields.integer(request, "index")
        rows, target = self._lower_rows(job.gram, request)
        if ("rows", index) not in job.applied:
            target += rows
            job.applied.add(("rows", index))
            job.factor = None

    def _set_system(self, job: Job, request: Message) -> None:
        if job.system is None:
            self.jobs.reserve(job, job.reserved_bytes + job.square_bytes)
            job.system = zeros(job.columns, job.columns, torch.float64, self.device)
        rows, target = self._lower_rows(job.system, request)
        target.copy_(rows)
        job.factor = None

    def _apply_inverse(self, job: Job, request: Message) -> Tensor:
        chunk = job.kept_chunks.get(fields.integer(request, "index"))
        if chunk is None or job.system is None:
            raise Refusal("bad_request", "apply_inverse needs a kept chunk and set_system.")
        return self._factor(job, job.system, 0.0, request).solve(chunk.T).T

    def _park(self, job: Job, request: Message) -> None:
        job.factor = job.system = None
        job.parked = True
        self.jobs.reserve(job, job.square_bytes + job.kept_bytes)

    def _close(self, job: Job, request: Message) -> None:
        self.jobs.remove(job, "closed")

    def _factor(self, job: Job, matrix: Tensor, ridge: float, request: Message) -> Cholesky:
        if job.parked:
            raise Refusal("bad_request", "A parked job has no room to solve. Fork it first.")
        if job.factor is None or job.factor.ridge != ridge or request.params.get("afresh"):
            job.factor = None  # free the old one first
            job.factor = factorise(matrix, ridge)
        if job.factor is None:
            raise Refusal("not_positive_definite", "The system is not positive definite.")
        return job.factor

    def _lower_rows(self, matrix: Tensor, request: Message) -> tuple[Tensor, Tensor]:
        """The request's rows of a lower triangle, and their place in `matrix`."""
        start = fields.integer(request, "start", high=len(matrix) - 1)
        stop = fields.integer(request, "stop", start + 1, len(matrix))
        rows = fields.matrix(request, "rows", rows=stop - start, columns=stop)
        return rows.to(self.device), matrix[start:stop, :stop]
