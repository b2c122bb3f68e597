"""The cloud's half of every protocol, one method per operation. docs/deployment.md lists them."""

import dataclasses
import logging
import secrets
import time
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from functools import partial

import torch
from torch import Tensor

from torch_bls.cloud.background import in_background
from torch_bls.cloud.masks import SEED_BYTES, MaskStream
from torch_bls.cloud.messages import (
    WIRE_VERSION,
    Message,
    Refusal,
    plain_text,
    size_of,
    version_mismatch,
)
from torch_bls.cloud.worker import devices, fields, sums
from torch_bls.cloud.worker.clients import UNNAMED
from torch_bls.cloud.worker.jobs import Job, JobTable
from torch_bls.cloud.worker.limits import Limits
from torch_bls.memory import CPU, zeros
from torch_bls.ridge.cholesky import Cholesky, factorise
from torch_bls.ridge.gram import enlarged, spans, symmetric_rows
from torch_bls.threads import one_core

_ABILITIES = ("heartbeat", "reserve", "integers", "shares", "split")  # beyond the oldest's
_SHARE_OPS = ("add_share", "read_shares")
_SMALL_MESSAGE_BYTES = 1024
_USUAL_CHUNK_ROWS = 4096
_MOST_DIRECTIONS = 128
_log = logging.getLogger(__name__)


class Worker:
    def __init__(self, limits: Limits | None = None, device: torch.device = CPU) -> None:
        self.limits = limits or Limits()
        self.device = device
        self.jobs = JobTable(self.limits)
        self._identity = secrets.token_hex(8)  # so that a client can notice one worker named twice
        self._operations: dict[str, Callable[[Message], Message]] = {
            "hello": self._hello,
            "open": self._open,
            "open_shares": self._open,
            "fork": self._fork,
            "ping": self._ping,
        }
        self._job_operations: dict[str, Callable[[Job, Message], Tensor | None]] = {
            "reserve": self._reserve,
            "accumulate": self._accumulate,
            "solve": self._solve,
            "read_gram": self._read_gram,
            "add_gram": self._add_gram,
            "set_system": self._set_system,
            "apply_inverse": self._apply_inverse,
            "add_share": self._add_share,
            "read_shares": self._read_shares,
            "park": self._park,
            "close": self._close,
        }

    def handle(self, request: Message) -> Message:
        """Carry out one request. A failure becomes an "error" reply, never an exception."""
        op, client = plain_text(request.op, 40), _client(request)
        try:
            self.jobs.expire_idle()
            with self.admit(size_of(request), client), one_core():
                if request.op in self._operations:
                    return self._operations[request.op](request)
                if request.op not in self._job_operations:
                    raise Refusal("bad_request", f"There is no operation {op!r}.")
                with self.jobs.using(fields.text(request, "job"), client) as job:
                    if request.op != "close" and job.holds_shares != (request.op in _SHARE_OPS):
                        raise Refusal("bad_request", f"{op!r} is for another kind of job.")
                    seconds = self._settle(job) - time.perf_counter()
                    result = self._job_operations[request.op](job, request)
                    if job.summing is None:
                        devices.wait_for(self.device)
                    seconds += time.perf_counter()
            level = logging.INFO if request.op == "solve" else logging.DEBUG
            _log.log(level, "job %s: %s took %.2f s", job.label, op, seconds)
            tensors = {} if result is None else {"result": result.cpu().contiguous()}
            return Message("ok", {"seconds": seconds}, tensors)
        except Refusal as refusal:
            _log.info("refused %s of %s: %s", op, client, refusal)
            return refusal.reply()
        except Exception as error:
            _log.exception("%s failed", op)
            return Refusal("internal", f"{type(error).__name__}: {plain_text(error)}").reply()

    def admit(self, size: int, client: str) -> AbstractContextManager[None]:
        """Hold memory for a message of `size` bytes and one copy of it, or refuse."""
        if size > self.limits.max_message_bytes:
            raise Refusal(
                "limit",
                f"A message of {size:,} bytes is over its limit of "
                f"{self.limits.max_message_bytes:,}. Lower chunk_rows, or raise --max-message-mb.",
            )
        # A full worker must still hear a heartbeat, or be told to close a job.
        return self.jobs.holding(2 * size if size > _SMALL_MESSAGE_BYTES else 0, client)

    def _hello(self, request: Message) -> Message:
        if (version := request.params.get("version")) != WIRE_VERSION:
            raise Refusal("version", version_mismatch(version, WIRE_VERSION))
        about = {"version": WIRE_VERSION, "abilities": list(_ABILITIES), "identity": self._identity}
        return Message("ok", about | dataclasses.asdict(self.limits))

    def _ping(self, request: Message) -> Message:
        self.jobs.touch(fields.text(request, "job"), _client(request))
        return Message("ok")

    def _open(self, request: Message) -> Message:
        columns = fields.integer(request, "columns", low=1)
        if columns > self.limits.max_columns:
            raise Refusal(
                "limit",
                f"{columns:,} columns are over its limit of {self.limits.max_columns:,}. "
                "Use fewer nodes, or raise --max-columns.",
            )
        job = Job(columns, holds_shares=request.op == "open_shares")
        empty = zeros(0, 0, torch.int32 if job.holds_shares else torch.float64, self.device)
        return self._start(job, empty, request)

    def _fork(self, request: Message) -> Message:
        with self.jobs.using(fields.text(request, "job"), _client(request)) as parent:
            if parent.holds_shares:
                raise Refusal("bad_request", "A job of shares cannot be forked.")
            self._settle(parent)
            child = Job(
                parent.columns, applied=set(parent.applied), kept_chunks=dict(parent.kept_chunks)
            )
            return self._start(child, parent.gram, request)

    def _start(self, job: Job, gram: Tensor, request: Message) -> Message:
        # Room for the factor and the messages is claimed now, so that an admitted job can finish.
        job.reserved_bytes = 2 * job.square_bytes + job.kept_bytes
        job.has_heartbeat = request.params.get("heartbeat") is True
        job.client = _client(request)
        if "opening" in request.params:
            job.opening = fields.text(request, "opening")
        if "resumes" in request.params:
            job.resumes = request.params["resumes"] is True
        if "patience" in request.params:
            job.patience = fields.number(request, "patience")
        if "message_bytes" in request.params:
            size = fields.integer(request, "message_bytes")
            job.summing_room = min(size, self.limits.max_message_bytes)
            job.message_room = 2 * job.summing_room
        else:  # enough for the usual chunk, as far as a small worker can spare that
            size = min(8 * _USUAL_CHUNK_ROWS * job.columns, self.limits.max_message_bytes)
            memory = self.limits.max_memory_bytes
            spare = min(memory // 2, memory - job.reserved_bytes - gram.nbytes - job.kept_bytes)
            job.message_room, job.shares_room = min(2 * size, max(0, spare)), True
        job.reserved_bytes += job.summing_room
        with job.lock:  # a resend may learn the job's id before its matrix is there
            admitted = self.jobs.add(job)
            if admitted is not job:
                return Message("ok", {"job": admitted.id})
            try:
                job.gram = enlarged(gram, job.columns)
            except Exception:
                self.jobs.remove(job, "could not be allocated")
                raise
        _log.info("job %s opened with %d columns", job.label, job.columns)
        return Message("ok", {"job": job.id})

    def _reserve(self, job: Job, request: Message) -> None:
        """All that the paper's protocol will need, once the client knows its rows."""
        self._claim(
            job,
            3 * job.square_bytes
            + job.summing_room
            + job.columns * 8 * fields.integer(request, "rows"),
        )

    def _claim(self, job: Job, size: int) -> None:
        self.jobs.reserve(job, max(size, job.reserved_bytes))

    def _accumulate(self, job: Job, request: Message) -> None:
        dtypes = (*fields.FLOATS, torch.int8, torch.int16)
        if is_packed := request.params.get("bits") == 4:
            half = job.columns // 2 + job.columns % 2
            chunk = fields.matrix(request, "chunk", columns=half, dtypes=(torch.int8,))
        else:
            chunk = fields.matrix(request, "chunk", columns=job.columns, dtypes=dtypes)
        factors = None
        if "directions" in request.tensors:
            V = fields.matrix(request, "directions", columns=job.columns)
            if len(V) > _MOST_DIRECTIONS:
                raise Refusal("bad_request", f"At most {_MOST_DIRECTIONS} directions are taken.")
            factors = fields.matrix(request, "amounts", rows=len(chunk), columns=len(V)), V
        step = 1.0 if chunk.is_floating_point() else fields.number(request, "scale", 1e154)
        index = fields.integer(request, "index")
        if ("chunk", index) in job.applied:
            return
        if request.params.get("keep"):
            if is_packed or factors:
                raise Refusal("bad_request", "A kept chunk must be whole.")
            needed = 3 * job.square_bytes + job.summing_room + job.kept_bytes + chunk.nbytes
            self._claim(job, needed)
            job.kept_chunks[index] = chunk
        job.factor = None
        add = partial(sums.add_chunk, job.gram, chunk, step, factors)
        self._sum(job, index, chunk.nbytes, add)

    def _add_share(self, job: Job, request: Message) -> None:
        index, segment = fields.integer(request, "index"), fields.integer(request, "segment")
        most_rows = self.limits.max_message_bytes // (4 * job.columns)
        rows = fields.integer(request, "rows", 1, most_rows)
        blocks: Iterable[Tensor]
        if "seed" in request.params:
            masks = MaskStream(fields.hexadecimal(request, "seed", SEED_BYTES))
            heights = (high - low for low, high in spans(rows, sums.SHARE_ROWS))
            blocks = (masks.next_rows(height, job.columns) for height in heights)
        else:
            share = fields.matrix(
                request, "share", rows=rows, columns=job.columns, dtypes=(torch.int32,)
            )
            blocks = share.split(sums.SHARE_ROWS)
        if ("chunk", index) in job.applied:
            return
        if segment > job.segment:
            job.segment = segment
            job.gram.zero_()
        self._sum(job, index, 4 * rows * job.columns, lambda: sums.add_shares(job.gram, blocks))

    def _read_shares(self, job: Job, request: Message) -> Tensor:
        start = fields.integer(request, "start", high=job.columns - 1)
        stop = fields.integer(request, "stop", start + 1, job.columns)
        with self.admit(4 * (stop - start) * stop, job.client):
            return symmetric_rows(job.gram, start, stop, stop)

    def _sum(self, job: Job, index: int, size: int, add: Callable[[], None]) -> None:
        """Where the job has room to hold the chunk, reply first, so that the next can travel."""

        def timed() -> float:
            start = time.perf_counter()
            with one_core():
                add()
            devices.wait_for(self.device)
            return time.perf_counter() - start

        if size <= job.summing_room:
            job.summing = in_background(timed)
        else:
            add()
        job.applied.add(("chunk", index))

    def _settle(self, job: Job) -> float:
        """Wait for the chunk that is being summed, and return the seconds that it took."""
        summing, job.summing = job.summing, None
        try:
            return summing.result() if summing else 0.0
        except Exception:
            self.jobs.remove(job, "lost a chunk")
            raise

    def _solve(self, job: Job, request: Message) -> Tensor:
        rhs = fields.matrix(request, "rhs", rows=job.columns)
        return self._factor(job, job.gram, fields.number(request, "ridge"), request).solve(rhs)

    def _read_gram(self, job: Job, request: Message) -> Tensor:
        start = fields.integer(request, "start", high=job.columns - 1)
        stop = fields.integer(request, "stop", start + 1, job.columns)
        width = fields.integer(request, "width", stop, job.columns)
        with self.admit(8 * (stop - start) * width, job.client):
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
            self._claim(job, 3 * job.square_bytes + job.summing_room + job.kept_bytes)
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
        job.parked, job.message_room, job.summing_room = True, 0, 0
        self.jobs.reserve(job, job.square_bytes + job.kept_bytes)

    def _close(self, job: Job, request: Message) -> None:
        self.jobs.close(job)

    def _factor(self, job: Job, matrix: Tensor, ridge: float, request: Message) -> Cholesky:
        if job.parked:
            raise Refusal("bad_request", "A parked job has no room to solve. Fork it first.")
        if job.factor is None or job.factor.ridge != ridge or request.params.get("afresh"):
            job.factor = None  # free the old one first
            job.factor = factorise(matrix, ridge)
        if job.factor is None:
            raise Refusal("not_positive_definite", "The system is not positive definite.")
        job.is_solved = True
        return job.factor

    def _lower_rows(self, matrix: Tensor, request: Message) -> tuple[Tensor, Tensor]:
        """The request's rows of a lower triangle, and their place in `matrix`."""
        start = fields.integer(request, "start", high=len(matrix) - 1)
        stop = fields.integer(request, "stop", start + 1, len(matrix))
        rows = fields.matrix(request, "rows", rows=stop - start, columns=stop)
        return rows.to(self.device), matrix[start:stop, :stop]


def _client(request: Message) -> str:
    """Over HTTP, the server puts the name of the token's owner here."""
    return plain_text(request.params.get("client", UNNAMED), 64)
