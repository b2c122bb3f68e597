"""What a solve cost, and how far its answer can be trusted."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from torch_bls.kernels.choice import describe
from torch_bls.memory import format_bytes


@dataclass(frozen=True, kw_only=True)
class Report:
    """The record of one fit, increment or solve.

    Attributes:
        protocol: "local", "rotation", "paper" or "sharing".
        judged_on: In words, the rows that gave the estimate, the probabilities and the intervals.
        summed_rows: How many of the `rows` are in the Gram matrix. If that is not all, the others
            corrected the weights, which are then not the exact solution.
        error_bound: Certified bound on the relative error of the cloud's answers, which is
            ‖W − exact‖ / ‖W‖ if every row was summed. None for a local solve.
        rounding_error: An estimate from above, and not a bound, of what rounding A before it was
            sent adds to that. The sum covers the distance to the solution for the caller's own A.
        prediction_change: An estimate of how far that rounding moved the scores, as a share of
            the targets' root mean square.
        rounding_loss: An estimate of the share by which it raised the model's squared error. At
            four bits it can miss most of that.
        wire_bits: Of the widest chunk so far, under the rotation.
        restarts: How often a worker lost the job, so that every row was sent again.
        failure_probability: The chance that the bound is wrong, whatever the cloud does.
        retries: Answers that were rejected and asked for again.
        bytes_sent, bytes_received: Tensors and parameters, without the transport's framing.
        client_seconds: Elapsed time by phase.
        cloud_seconds: The workers' own account of their time, which nothing verifies.
        validation: Accuracy, or mean squared error for regression, by ridge.
        metric: Of the next three: "accuracy", "mean squared error" or "share of wrong labels".
        estimated_score: On new rows like the training rows. None for a bare solve.
        baseline_score: Of always giving the mean, or the commonest class.
        standard_error: Of `estimated_score`.
        kernels: The instruction set of the compiled kernels, or "torch" if there were none.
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
    metric: str | None = None
    estimated_score: float | None = None
    baseline_score: float | None = None
    standard_error: float | None = None
    kernels: str = "torch"
    summed_rows: int | None = None
    judged_on: str | None = None

    def __post_init__(self) -> None:
        if self.summed_rows is None:
            object.__setattr__(self, "summed_rows", self.rows)

    def __str__(self) -> str:
        lines = {
            **self._score_lines(),
            "problem": f"{self.rows:,} rows x {self.columns:,} columns, ridge {self.ridge:.3g}",
            **self._sampling_lines(),
            "protocol": self.protocol,
            "kernels": describe(self.kernels),
            "client time": self._client_time(),
            **self._cloud_lines(),
        }
        return "\n".join(f"{name:<14}{text}" for name, text in lines.items())

    def _score_lines(self) -> dict[str, str]:
        lines = {}
        score = self.estimated_score
        baseline = self.baseline_score
        if score is not None and baseline is not None:
            if self.metric == "mean squared error":
                estimate = f"{score:.4g} +/- {self.standard_error:.2g}"
                lines["on new rows"] = f"{self.metric} about {estimate}"
                lines["baseline"] = f"{baseline:.4g}, by always giving the mean"
                if baseline > 0:
                    lines["on new rows"] += f", or an R2 of {1 - score / baseline:.3f}"
            else:
                estimate = f"{score:.1%} +/- {self.standard_error:.1%}"
                lines["on new rows"] = f"{self.metric} about {estimate}"
                lines["baseline"] = f"{baseline:.1%}, by always giving the commonest answer"
        if self.judged_on is not None:
            lines["judged on"] = self.judged_on
        if self.validation:
            lines["validation"] = ", ".join(
                f"{value:.4g} at ridge {ridge:.3g}" for ridge, value in self.validation.items()
            )
        return lines

    def _sampling_lines(self) -> dict[str, str]:
        if self.summed_rows in (None, self.rows):
            return {}
        return {
            "summed": f"{self.summed_rows:,} rows; the others corrected the weights, which are an "
            "approximation"
        }

    def _client_time(self) -> str:
        phases = ", ".join(f"{name} {spent:.2f}" for name, spent in self.client_seconds.items())
        return f"{sum(self.client_seconds.values()):.2f} s ({phases})"

    def _cloud_lines(self) -> dict[str, str]:
        lines = {}
        if self.error_bound is not None:
            lines["cloud time"] = f"{self.cloud_seconds:.2f} s"
            lines["traffic"] = self._traffic()
            lines["verification"] = (
                f"passed: the cloud's answer is right to 1 part in {_parts(self.error_bound)}; a "
                f"wrong one passes with a chance of {self.failure_probability:.0e}"
            )
            if self.retries:
                lines["verification"] += f"; {self.retries} answer(s) were rejected first"
        # The weights can move far where no prediction depends on them, so they are the last resort.
        if self.prediction_change is not None:
            lines["rounding"] = (
                f"the rows were sent rounded, which moved predictions by about "
                f"{self.prediction_change:.1%} and adds about {self.rounding_loss:.1%} to their "
                "squared error (an estimate)"
            )
        elif self.rounding_error is not None:
            lines["rounding"] = (
                f"the rows were sent rounded, which moved the weights by at most "
                f"{self.rounding_error:.2g} times their size (an estimate)"
            )
        return lines

    def _traffic(self) -> str:
        text = f"{format_bytes(self.bytes_sent)} sent, {format_bytes(self.bytes_received)} received"
        if self.wire_bits:
            text += f", at up to {self.wire_bits} bits a value"
        if self.restarts:
            text += f"; every row was sent {1 + self.restarts} times"
        return text


def _parts(relative_error: float) -> str:
    """Rounded down to a power of ten, so that it claims no more than the bound does."""
    digits = math.floor(-math.log10(min(1.0, max(relative_error, 1e-15))))
    return f"{10**digits:,}"


class Meter:
    """Running totals for a report. Sender threads add traffic while the caller times phases."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self.retries = self.restarts = 0
        self.bytes_sent = 0
        self.bytes_received = 0
        self.cloud_seconds = 0.0
        self.has_warned_of_exposure = False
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
