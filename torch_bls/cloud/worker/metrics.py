"""What /metrics reports. No figure names a client, since every client may read them."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest

from torch_bls.cloud.messages import Message
from torch_bls.cloud.worker.operations import Worker

_SOLVE_SECONDS = (0.01, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000)


class Metrics:
    def __init__(self, worker: Worker) -> None:
        self._registry, jobs = CollectorRegistry(), worker.jobs
        ours: dict = {"namespace": "torch_bls", "registry": self._registry}
        states = Gauge("jobs", "Jobs that the worker holds", ["state"], **ours)
        states.labels("running").set_function(lambda: len(jobs) - jobs.parked_count)
        states.labels("parked").set_function(lambda: jobs.parked_count)
        for name, meaning, read in (
            ("jobs_limit", "The most jobs at a time", lambda: worker.limits.max_jobs),
            ("memory_bytes", "Memory that jobs and messages hold", lambda: jobs.used_bytes),
            ("memory_limit_bytes", "The budget for that", lambda: worker.limits.max_memory_bytes),
            ("draining", "1 once the worker takes no new jobs", lambda: jobs.is_draining),
        ):
            Gauge(name, meaning, **ours).set_function(read)
        self.received = Counter("received_bytes", "Bodies of requests", **ours)
        self.sent = Counter("sent_bytes", "Bodies of replies", **ours)
        self.refusals = Counter("refusals", "Refused requests", ["code"], **ours)
        self._solves = Histogram("solve_seconds", "Solves", buckets=_SOLVE_SECONDS, **ours)

    def note(self, request: Message, reply: Message) -> None:
        if request.op in ("solve", "apply_inverse") and reply.op == "ok":
            self._solves.observe(reply.params["seconds"])

    def text(self) -> bytes:
        return generate_latest(self._registry)
