"""What both protocols share: a job, a verifier, and asking until an answer passes."""

import contextlib
import dataclasses
import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, TypeVar

from torch_bls.cloud.messages import Executor
from torch_bls.errors import CloudError, VerificationError
from torch_bls.outsourcing.certificate import FAILURE_PROBABILITY, Rejected, Verifier
from torch_bls.outsourcing.job_handle import JobHandle
from torch_bls.outsourcing.uploader import Uploader
from torch_bls.ridge.report import Meter, Report
from torch_bls.ridge.system import RidgeSystem

T = TypeVar("T")

_log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class ProtocolOptions:
    tolerance: float
    retries: int
    chunk_rows: int
    min_increment_rows: int


class OutsourcedSystem(RidgeSystem):
    is_outsourced = True
    block_rows = 256

    def __init__(
        self, cloud: Executor, columns: int, options: ProtocolOptions, meter: Meter
    ) -> None:
        super().__init__(columns, meter)
        self._options = options
        # The job comes first: a worker refuses an absurd width before anything is drawn for it.
        self._attach(JobHandle(cloud, columns, meter))
        with meter.phase("blinding"):
            self._verifier = Verifier(columns, options.tolerance)
        self._rows_before_fork = 0

    def _attach(self, job: JobHandle) -> None:
        self._job = job
        self._uploader = Uploader(job)
        self._bounds: dict[float, float] = {}

    def fork(self, meter: Meter) -> Self:
        twin = super().fork(meter)
        twin._attach(JobHandle(self._job.cloud, self.columns, meter, parent=self._job))
        twin._verifier = self._verifier.fork()
        twin._rows_before_fork = self.rows
        return twin

    def park(self) -> None:
        # The answer is already verified, so a worker that vanishes now does not undo the fit.
        with contextlib.suppress(CloudError):
            self._job.send("park", {})

    def close(self) -> None:
        self._uploader.close()

    def smallest_ridge(self) -> float:
        certifiable = self._verifier.smallest_ridge(self.rounding(self.trace))
        return max(super().smallest_ridge(), certifiable)

    def report(self, ridge: float) -> Report:
        return dataclasses.replace(
            super().report(ridge),
            error_bound=self._bounds[ridge],
            failure_probability=FAILURE_PROBABILITY,
        )

    def _refuse_small_increment(self) -> None:
        new_rows, minimum = self.rows - self._rows_before_fork, self._options.min_increment_rows
        if self._rows_before_fork and new_rows < minimum:
            raise ValueError(
                f"An increment of {new_rows} rows is too few to hide among each other; nothing was "
                f"sent. Gather at least {minimum}, or accept the exposure by lowering "
                "OutsourcedRidgeSolver's min_increment_rows."
            )

    def _finish_upload(self, ridge: float) -> None:
        with self.meter.phase("waiting"):
            try:
                self._uploader.finish()
            except Rejected as reason:
                raise VerificationError(f"A worker's partial sum was rejected: {reason}.") from None
        self._verifier.require_certifiable(ridge, self.rounding)

    def _record_bound(self, ridge: float, bound: float) -> None:
        self._bounds[ridge] = max(bound, self._bounds.get(ridge, 0.0))

    def _until_verified(self, ask: Callable[[bool], T]) -> T:
        """`ask(afresh)` fetches and checks an answer; `afresh` asks the worker to recompute it."""
        for attempt in range(1 + self._options.retries):
            self.meter.retries += attempt > 0
            try:
                return ask(attempt > 0)
            except Rejected as rejection:
                reason = str(rejection)
                _log.info("Rejected the cloud's answer: %s.", reason)
        raise VerificationError(
            f"The cloud's answer failed verification {attempt + 1} time(s): {reason}. "
            "Nothing from it was used. The worker is faulty or dishonest: try another, or "
            "LocalRidgeSolver."
        )
