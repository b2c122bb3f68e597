"""The jobs that a worker holds, and the memory that they and the messages in hand may use."""

import logging
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass, field

from torch import Tensor

from torch_bls.cloud.messages import HEARTBEAT_SECONDS, Refusal
from torch_bls.cloud.worker.limits import Limits
from torch_bls.memory import format_bytes
from torch_bls.ridge.cholesky import Cholesky

_MISSED_BEATS = 5
_SILENCE_WITHOUT_BEATS = 300.0  # seconds; nothing else tells such a client's death from slowness
_log = logging.getLogger(__name__)


@dataclass(eq=False)
class Job:
    columns: int
    holds_shares: bool = False  # then `gram` is in integers modulo 2³²
    gram: Tensor = field(init=False)
    factor: Cholesky | None = None
    applied: set[tuple[str, int]] = field(default_factory=set)  # so that a resend counts once
    kept_chunks: dict[int, Tensor] = field(default_factory=dict)  # the paper's A'
    system: Tensor | None = None  # the paper's R₂
    segment: int = 0  # of the sharing protocol, whose sums start anew with each
    summing: Future[float] | None = None  # a chunk that is acknowledged, and its seconds
    parked: bool = False  # kept only in case an increment follows, so it may be evicted
    has_heartbeat: bool = False
    reserved_bytes: int = 0
    summing_room: int = 0  # the part of that for a chunk that is acknowledged
    message_room: int = 0  # kept free of other jobs, so that this one's messages always fit
    shares_room: bool = False  # with other jobs that did not state their needs; they take turns
    users: int = 0
    last_used: float = field(default_factory=time.monotonic)
    lock: threading.Lock = field(default_factory=threading.Lock)
    id: str = field(default_factory=lambda: secrets.token_urlsafe(24))

    @property
    def label(self) -> str:
        """For logs. The whole id is what gives access to the job."""
        return self.id[:6]

    @property
    def square_bytes(self) -> int:
        return 8 * self.columns**2

    @property
    def kept_bytes(self) -> int:
        return sum(chunk.nbytes for chunk in self.kept_chunks.values())

    @property
    def gives_way(self) -> bool:
        """Whether it is parked, or its client seems dead."""
        limit = _MISSED_BEATS * HEARTBEAT_SECONDS if self.has_heartbeat else _SILENCE_WITHOUT_BEATS
        return not self.users and (self.parked or time.monotonic() - self.last_used > limit)


class JobTable:
    """A refusal changes nothing: jobs are evicted only once that is known to be enough."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._jobs: dict[str, Job] = {}
        self._message_bytes = 0
        self._lock = threading.RLock()

    def __len__(self) -> int:
        return len(self._jobs)

    def add(self, job: Job) -> None:
        """Admit a job, before any of its claim is allocated."""
        arrival = time.monotonic()
        while True:
            with self._lock:
                if self._make_room(lambda jobs: self._can_hold([*jobs, job])):
                    self._jobs[job.id] = job
                    return
                # A client that is in the way either beats soon, or is found dead.
                unheard = [
                    other
                    for other in self._jobs.values()
                    if other.gives_way
                    or (other.has_heartbeat and not other.users and other.last_used < arrival)
                ]
                if not self._can_hold([job, *(j for j in self._jobs.values() if j not in unheard)]):
                    raise self._job_refusal(job)
            time.sleep(HEARTBEAT_SECONDS / 30)

    def reserve(self, job: Job, size: int) -> None:
        """Set the memory that the job may use."""
        with self._lock:
            growth = size - job.reserved_bytes
            if growth > 0 and not self._make_room(lambda jobs: self._unclaimed(jobs) >= growth):
                raise self._no_memory("limit", f"A job of {job.columns:,} columns", size)
            job.reserved_bytes = size

    @contextmanager
    def holding(self, size: int) -> Iterator[None]:
        """Count a message against the memory limit while it is handled."""
        with self._lock:
            if size and not self._make_room(lambda jobs: self._free_bytes(jobs) >= size):
                raise self._no_memory("busy" if self._message_bytes else "limit", "A message", size)
            self._message_bytes += size
        try:
            yield
        finally:
            with self._lock:
                self._message_bytes -= size

    def touch(self, job_id: str) -> Job:
        with self._lock:
            job = self._jobs.get(job_id)
            if job is None:
                raise Refusal("unknown_job", "The job expired, was evicted, or never existed here.")
            job.last_used = time.monotonic()
            return job

    @contextmanager
    def using(self, job_id: str) -> Iterator[Job]:
        """The job, for this thread alone."""
        with self._lock:
            job = self.touch(job_id)
            job.users += 1
        try:
            with job.lock:
                yield job
        finally:
            with self._lock:
                job.users -= 1
                job.last_used = time.monotonic()

    def remove(self, job: Job, reason: str) -> None:
        with self._lock:
            if self._jobs.pop(job.id, None):
                _log.info("job %s %s", job.label, reason)

    def clear(self) -> None:
        with self._lock:
            self._jobs.clear()

    def expire_idle(self) -> None:
        with self._lock:
            for job in list(self._jobs.values()):
                if not job.users and time.monotonic() - job.last_used > self._limits.idle_seconds:
                    self.remove(job, "expired")

    def _free_bytes(self, jobs: list[Job]) -> int:
        reserved = sum(job.reserved_bytes for job in jobs)
        return self._limits.max_memory_bytes - reserved - self._message_bytes

    def _unclaimed(self, jobs: list[Job]) -> int:
        rooms = sum(job.message_room for job in jobs if not job.shares_room)
        rooms += max((job.message_room for job in jobs if job.shares_room), default=0)
        return self._free_bytes(jobs) - max(0, rooms - self._message_bytes)

    def _can_hold(self, jobs: list[Job]) -> bool:
        return len(jobs) <= self._limits.max_jobs and self._unclaimed(jobs) >= 0

    def _make_room(self, is_enough: Callable[[list[Job]], bool]) -> bool:
        """Evict as few jobs as it takes for `is_enough` to hold of those that stay."""
        # The dead go first, since a parked job's client may come back.
        yielding = [job for job in self._jobs.values() if job.gives_way]
        yielding.sort(key=lambda job: (job.parked, job.last_used))
        others = [job for job in self._jobs.values() if job not in yielding]
        for count in range(len(yielding) + 1):
            if is_enough(others + yielding[count:]):
                for job in yielding[:count]:
                    self.remove(job, "evicted to make room")
                return True
        return False

    def _job_refusal(self, job: Job) -> Refusal:
        if sum(not other.gives_way for other in self._jobs.values()) < self._limits.max_jobs:
            return self._no_memory(
                "limit", f"A job of {job.columns:,} columns", job.reserved_bytes + job.message_room
            )
        return Refusal(
            "limit",
            f"It is running its limit of {self._limits.max_jobs} jobs. "
            "Try again later, or raise --max-jobs.",
        )

    def _no_memory(self, code: str, what: str, size: int) -> Refusal:
        free, limit = (
            max(0, self._unclaimed(list(self._jobs.values()))),
            self._limits.max_memory_bytes,
        )
        return Refusal(
            code,
            f"{what} needs {format_bytes(size)} of memory, and {format_bytes(free)} of its "
            f"{format_bytes(limit)} is free. Use fewer nodes or smaller chunks, try again later, "
            "or raise --max-memory-gb.",
        )
