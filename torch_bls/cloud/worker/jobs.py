"""The jobs that a worker holds, and the memory that they and the messages in hand may use."""

import logging
import math
import secrets
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass, field

from torch import Tensor

from torch_bls.cloud.messages import HEARTBEAT_SECONDS, Refusal
from torch_bls.cloud.worker.clients import UNNAMED
from torch_bls.cloud.worker.limits import Limits
from torch_bls.memory import format_bytes
from torch_bls.ridge.cholesky import Cholesky

_MISSED_BEATS = 5
_SILENCE_WITHOUT_BEATS = 300.0  # seconds; nothing else tells such a client's death from slowness
_COME_BACK_SECONDS = 2
_REOPENING_SECONDS = 15.0  # that a fit may take between closing its job and opening the next
_log = logging.getLogger(__name__)


@dataclass(eq=False)
class Job:
    columns: int
    client: str = UNNAMED
    patience: float = 0.0  # for which its client waits out an outage
    opening: str | None = None  # its client's name for the request that opened it
    resumes: bool | None = None  # whether its fit had a job here before; older clients do not say
    is_solved: bool = False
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
        return f"{self.id[:6]} of {self.client}"

    @property
    def square_bytes(self) -> int:
        return 8 * self.columns**2

    @property
    def kept_bytes(self) -> int:
        return sum(chunk.nbytes for chunk in self.kept_chunks.values())

    def is_unheard_since(self, moment: float) -> bool:
        return self.has_heartbeat and not self.users and self.last_used < moment

    def gives_way_to(self, client: str) -> bool:
        """Whether it is parked, or its client seems dead. Only that client may assume so early."""
        limit = _MISSED_BEATS * HEARTBEAT_SECONDS if self.has_heartbeat else _SILENCE_WITHOUT_BEATS
        limit += 0 if client == self.client else self.patience
        return not self.users and (self.parked or time.monotonic() - self.last_used > limit)


@dataclass(frozen=True)
class _Reopening:
    """A job that is expected, because its client closed one that was not finished."""

    client: str
    deadline: float


class JobTable:
    """A refusal changes nothing: jobs are evicted only once that is known to be enough."""

    def __init__(self, limits: Limits) -> None:
        self.is_draining = False
        self.last_shortage = -math.inf  # when something was last refused for now
        self._limits = limits
        self._client_count = 1  # among whom the limits are shared
        self._jobs: dict[str, Job] = {}
        # A fit that changes its width closes its job, and then opens another.
        self._reopenings: list[_Reopening] = []
        self._messages: Counter[str] = Counter()  # bytes in hand, by client
        self._lock = threading.RLock()

    def __len__(self) -> int:
        return len(self._jobs)

    @property
    def parked_count(self) -> int:
        with self._lock:
            return sum(job.parked for job in self._jobs.values())

    @property
    def used_bytes(self) -> int:
        with self._lock:
            return self._limits.max_memory_bytes - self._free_bytes(list(self._jobs.values()))

    @property
    def has_running(self) -> bool:
        """Whether a fit is under way, even if it is between two jobs."""
        with self._lock:
            self._forget_late_reopenings()
            if self._reopenings:
                return True
            return not all(job.gives_way_to(job.client) for job in self._jobs.values())

    def share_among(self, clients: set[str]) -> None:
        """Divide the limits among these clients, and drop the jobs of any other."""
        with self._lock:
            self._client_count = max(1, len(clients))
            self._reopenings = [each for each in self._reopenings if each.client in clients]
            for job in list(self._jobs.values()):
                if job.client not in clients:
                    self.remove(job, "dropped, since its client is revoked")

    def add(self, job: Job) -> Job:
        """Admit a job, before any of its claim is allocated. A resend gets the earlier job."""
        arrival, client, size = time.monotonic(), job.client, job.reserved_bytes + job.message_room
        while True:
            with self._lock:
                if (earlier := self._opened_already(job)) is not None:
                    earlier.last_used = time.monotonic()
                    return earlier
                reopening = self._reopening_for(job)
                if self.is_draining and reopening is None and not job.resumes:
                    raise self._later("It is shutting down, and takes no new jobs.")
                self._require_allowed(job, size)
                if self._make_room(client, lambda jobs: self._can_hold(jobs, job)):
                    self._jobs[job.id] = job
                    if reopening is not None:
                        self._reopenings.remove(reopening)
                    return job
                # A job of this client's that is in the way either beats soon, or is found dead.
                staying = [
                    other
                    for other in self._jobs.values()
                    if not other.gives_way_to(client)
                    and (other.client != client or not other.is_unheard_since(arrival))
                ]
                if not self._can_hold(staying, job):
                    raise self._job_refusal(job, staying)
            time.sleep(HEARTBEAT_SECONDS / 30)

    def reserve(self, job: Job, size: int) -> None:
        """Set the memory that the job may use."""
        with self._lock:
            if (growth := size - job.reserved_bytes) > 0:
                self._require_allowed(job, size + job.message_room)
                if not self._make_room(job.client, lambda jobs: self._unclaimed(jobs) >= growth):
                    raise Refusal(
                        "limit", self._no_memory(f"A job of {job.columns:,} columns", size)
                    )
            job.reserved_bytes = size

    @contextmanager
    def holding(self, size: int, client: str) -> Iterator[None]:
        """Count a message against the memory limit while it is handled."""

        def fits(jobs: list[Job]) -> bool:
            others = {job.client for job in jobs} - {client}
            rooms = (
                self._rooms([j for j in jobs if j.client == c]) - self._messages[c] for c in others
            )
            return self._free_bytes(jobs) - sum(max(0, room) for room in rooms) >= size

        with self._lock:
            if size and not self._make_room(client, fits):
                text = self._no_memory("A message", size)
                raise self._later(text, 1) if self._messages.total() else Refusal("limit", text)
            self._messages[client] += size
        try:
            yield
        finally:
            with self._lock:
                self._messages[client] -= size

    def touch(self, job_id: str, client: str) -> Job:
        with self._lock:
            job = self._jobs.get(job_id)
            if job is None or job.client != client:
                raise Refusal("unknown_job", "The job expired, was evicted, or never existed here.")
            job.last_used = time.monotonic()
            return job

    @contextmanager
    def using(self, job_id: str, client: str) -> Iterator[Job]:
        """The job, for this thread alone."""
        with self._lock:
            job = self.touch(job_id, client)
            job.users += 1
        try:
            with job.lock:
                yield job
        finally:
            with self._lock:
                job.users -= 1
                job.last_used = time.monotonic()

    def close(self, job: Job) -> None:
        """Drop a job at its client's request."""
        with self._lock:
            if job.id in self._jobs and not job.is_solved and not job.parked:
                deadline = time.monotonic() + _REOPENING_SECONDS
                self._reopenings.append(_Reopening(job.client, deadline))
            self.remove(job, "closed")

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

    def _opened_already(self, new: Job) -> Job | None:
        if new.opening is None:
            return None
        own = (job for job in self._jobs.values() if job.client == new.client)
        return next((job for job in own if job.opening == new.opening), None)

    def _reopening_for(self, new: Job) -> _Reopening | None:
        """If the client does not say whether it resumes a fit, its next job is taken to."""
        self._forget_late_reopenings()
        if new.resumes is False:
            return None
        return next((each for each in self._reopenings if each.client == new.client), None)

    def _forget_late_reopenings(self) -> None:
        now = time.monotonic()
        self._reopenings = [each for each in self._reopenings if each.deadline > now]

    def _free_bytes(self, jobs: list[Job]) -> int:
        reserved = sum(job.reserved_bytes for job in jobs)
        return self._limits.max_memory_bytes - reserved - self._messages.total()

    @staticmethod
    def _rooms(jobs: list[Job]) -> int:
        shared = max((job.message_room for job in jobs if job.shares_room), default=0)
        return shared + sum(job.message_room for job in jobs if not job.shares_room)

    def _unclaimed(self, jobs: list[Job]) -> int:
        return self._free_bytes(jobs) - max(0, self._rooms(jobs) - self._messages.total())

    def _can_hold(self, jobs: list[Job], new: Job) -> bool:
        has_room = len(jobs) < self._limits.max_jobs and self._unclaimed([*jobs, new]) >= 0
        return has_room and self._is_within_share(jobs, new)

    def _is_within_share(self, jobs: list[Job], new: Job) -> bool:
        """One running job is within any share, or many clients could not take turns."""
        own = [new, *(job for job in jobs if job.client == new.client and not job.parked)]
        most_jobs, most_bytes = self._limits.share(self._client_count)
        size = sum(job.reserved_bytes for job in own) + self._rooms(own)
        return len(own) == 1 or (len(own) <= most_jobs and size <= most_bytes)

    def _require_allowed(self, job: Job, size: int) -> None:
        """Refuse for good what no waiting would make room for."""
        what, own_limit = f"A job of {job.columns:,} columns", self._limits.client_memory_bytes
        if size > self._limits.max_memory_bytes:
            raise Refusal("limit", self._no_memory(what, size))
        if own_limit is not None and size > own_limit:
            raise Refusal(
                "limit",
                f"{what} needs {format_bytes(size)} of memory, and a client may have "
                f"{format_bytes(own_limit)}. Use fewer nodes, or raise --client-memory-gb.",
            )

    def _make_room(self, client: str, is_enough: Callable[[list[Job]], bool]) -> bool:
        """Evict as few jobs as it takes for `is_enough` to hold of those that stay."""
        # The dead go first, since a parked job's client may come back; and its own before others'.
        yielding = [job for job in self._jobs.values() if job.gives_way_to(client)]
        yielding.sort(key=lambda job: (job.parked, job.client != client, job.last_used))
        others = [job for job in self._jobs.values() if job not in yielding]
        for count in range(len(yielding) + 1):
            if is_enough(others + yielding[count:]):
                for job in yielding[:count]:
                    self.remove(job, "evicted to make room")
                return True
        return False

    def _job_refusal(self, job: Job, staying: list[Job]) -> Refusal:
        if len(staying) >= self._limits.max_jobs:
            return self._later(
                f"It is running its limit of {self._limits.max_jobs} jobs. "
                "Try again later, or raise --max-jobs."
            )
        size = job.reserved_bytes + job.message_room
        if self._unclaimed([*staying, job]) < 0:
            return self._later(self._no_memory(f"A job of {job.columns:,} columns", size))
        return self._later(
            "This client is using its share of the worker. Try again later, or raise "
            "--client-jobs and --client-memory-gb."
        )

    def _later(self, text: str, seconds: int = _COME_BACK_SECONDS) -> Refusal:
        self.last_shortage = time.monotonic()
        return Refusal("busy", text, seconds)

    def _no_memory(self, what: str, size: int) -> str:
        free = max(0, self._unclaimed(list(self._jobs.values())))
        return (
            f"{what} needs {format_bytes(size)} of memory, and {format_bytes(free)} of its "
            f"{format_bytes(self._limits.max_memory_bytes)} is free. Use fewer nodes or smaller "
            "chunks, try again later, or raise --max-memory-gb."
        )
