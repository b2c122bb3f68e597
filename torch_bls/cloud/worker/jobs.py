"""The jobs that a worker holds, and the memory that they and the messages in hand may use."""

import logging
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from torch import Tensor

from torch_bls.cloud.messages import Refusal
from torch_bls.cloud.worker.limits import Limits
from torch_bls.memory import format_bytes
from torch_bls.ridge.cholesky import Cholesky

_log = logging.getLogger(__name__)


@dataclass(eq=False)
class Job:
    columns: int
    gram: Tensor = field(init=False)
    factor: Cholesky | None = None
    applied: set[tuple[str, int]] = field(default_factory=set)  # so that a resend counts once
    kept_chunks: dict[int, Tensor] = field(default_factory=dict)  # the paper's A'
    system: Tensor | None = None  # the paper's R₂
    parked: bool = False  # kept only in case an increment follows, so it may be evicted
    reserved_bytes: int = 0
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


class JobTable:
    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._jobs: dict[str, Job] = {}
        self._message_bytes = 0
        self._lock = threading.RLock()

    def __len__(self) -> int:
        return len(self._jobs)

    def add(self, job: Job, size: int) -> None:
        """Admit a job that will need `size` bytes, before any of them is allocated."""
        with self._lock:
            while len(self._jobs) >= self._limits.max_jobs:
                if not self._evict_one():
                    raise Refusal(
                        "limit",
                        f"It is running its limit of {self._limits.max_jobs} jobs. "
                        "Try again later, or raise --max-jobs.",
                    )
            self.reserve(job, size)
            self._jobs[job.id] = job

    def reserve(self, job: Job, size: int) -> None:
        """Set the memory that the job may use."""
        with self._lock:
            if not self._make_room(size - job.reserved_bytes):
                raise self._no_memory("limit", f"A job of {job.columns:,} columns", size)
            job.reserved_bytes = size

    @contextmanager
    def holding(self, size: int) -> Iterator[None]:
        """Count a message against the memory limit while it is handled."""
        with self._lock:
            if not self._make_room(size):
                raise self._no_memory("busy" if self._message_bytes else "limit", "A message", size)
            self._message_bytes += size
        try:
            yield
        finally:
            with self._lock:
                self._message_bytes -= size

    @contextmanager
    def using(self, job_id: str) -> Iterator[Job]:
        """The job, for this thread alone."""
        with self._lock:
            job = self._jobs.get(job_id)
            if job is None:
                raise Refusal("unknown_job", "The job expired, was evicted, or never existed here.")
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

    def _free_bytes(self) -> int:
        reserved = sum(job.reserved_bytes for job in self._jobs.values())
        return self._limits.max_memory_bytes - reserved - self._message_bytes

    def _evictable(self) -> list[Job]:
        return [job for job in self._jobs.values() if job.parked and not job.users]

    def _evict_one(self) -> bool:
        oldest = min(self._evictable(), key=lambda job: job.last_used, default=None)
        if oldest is not None:
            self.remove(oldest, "evicted to make room")
        return oldest is not None

    def _make_room(self, size: int) -> bool:
        if size > self._free_bytes() + sum(job.reserved_bytes for job in self._evictable()):
            return False
        while size > self._free_bytes():
            self._evict_one()
        return True

    def _no_memory(self, code: str, what: str, size: int) -> Refusal:
        return Refusal(
            code,
            f"{what} needs {format_bytes(size)} of memory, and {format_bytes(self._free_bytes())} "
            f"of its {format_bytes(self._limits.max_memory_bytes)} is free. Use fewer nodes or "
            "smaller chunks, try again later, or raise --max-memory-gb.",
        )
