"""What a solve cost, and how far its answer can be trusted."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from torch_bls.memory import format_bytes


@dataclass(frozen=True, kw_only=True)
class Report:
    """The record of one fit, increment or solve.

    Attributes:
        protocol: "local", "rotation", "paper" or "sharing".
        error_bound: Certified bound on ‖W − exact‖ / ‖W‖; None for a local solve.
        rounding_error: An estimate from above, and not a bound, of what rounding A before it was
            sent adds to that. The sum covers the distance to the solution for the caller's own A.
        prediction_change: An estimate of how far that rounding moved the scores, as a share of
            the targets' root mean square.
        rounding_loss: An estimate of the share by which it raised the model's squared error.
        wire_bits: Of the widest chunk so far, under the rotation.
        restarts: How often a worker lost the job, so that every row was sent again.
        failure_probability: The chance that the bound is wrong, whatever the cloud does.
        retries: Answers that were rejected and asked for again.
        bytes_sent, bytes_received: Tensors and parameters, without the transport's framing.
        client_seconds: Elapsed time by phase.
        cloud_seconds: The workers' own account of their time, which nothing verifies.
        validation: Accuracy, or mean squared error for regression, by ridge.
    """

    protocol: str
    ridge: float
    rows: int
    columns: int
    error_bound: float | None = None
    rounding_error: float | None = None
    failure_probability: float | None = None
    retries: int = 0
    bytes_sent: int = 0
    bytes_received: int = 0
    client_seconds: dict[str, float] = field(default_factory=dict)
    cloud_seconds: float = 0.0
    validation: dict[float, float] = field(default_factory=dict)
    prediction_change: float | None = None
    rounding_loss: float | None = None
    wire_bits: int | None = None
    restarts: int = 0

    def __str__(self) -> str:
        phases = ", ".join(f"{name} {spent:.2f}" for name, spent in self.client_seconds.items())
        lines = {
            "protocol": self.protocol,
            "problem": f"{self.rows:,} rows x {self.columns:,} columns, ridge {self.ridge:.3g}",
            "client time": f"{sum(self.client_seconds.values()):.2f} s ({phases})",
        }
        if self.error_bound is not None:
            lines["cloud time"] = f"{self.cloud_seconds:.2f} s"
            lines["verification"] = (
                f"passed: relative error at most {self.error_bound:.1e}, failure probability "
                f"{self.failure_probability:.0e}, {self.retries} retries"
            )
        if self.rounding_error is not None:
            lines["rounding"] = (
                f"before sending adds at most about {self.rounding_error:.1e} (an estimate)"
            )
        if self.prediction_change is not None:
            lines["predictions"] = (
                f"moved by about {self.prediction_change:.2%} of the targets' size, for about "
                f"{self.rounding_loss:.2%} more squared error"
            )
        if self.error_bound is not None:
            lines["traffic"] = (
                f"{format_bytes(self.bytes_sent)} sent, "
                f"{format_bytes(self.bytes_received)} received"
                + (f", at up to {self.wire_bits} bits a value" if self.wire_bits else "")
                + (f"; every row was sent {1 + self.restarts} times" if self.restarts else "")
            )
        if self.validation:
            lines["validation"] = ", ".join(
                f"{score:.4g} at ridge {ridge:.3g}" for ridge, score in self.validation.items()
            )
        return "\n".join(f"{name:<14}{text}" for name, text in lines.items())


class Meter:
    """Running totals for a report. Sender threads add traffic while the caller times phases."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self.retries = self.restarts = 0
        self.bytes_sent = 0
        self.bytes_received = 0
        self.cloud_seconds = 0.0
        self._lock = threading.Lock()

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - start

    def add_exchange(self, sent: int, received: int, cloud_seconds: float) -> None:
        with self._lock:
            self.bytes_sent += sent
            self.bytes_received += received
            self.cloud_seconds += cloud_seconds
