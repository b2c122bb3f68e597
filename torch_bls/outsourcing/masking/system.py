"""A system whose masked Gram matrix is on a worker."""

import contextlib
import copy
import logging
from collections.abc import Callable
from typing import Self, TypeVar

from torch_bls.cloud.messages import Executor
from torch_bls.errors import CloudError, VerificationError
from torch_bls.memory import Recycler
from torch_bls.outsourcing.job_handle import JobHandle, Rejected
from torch_bls.outsourcing.masking.certificate import Verifier
from torch_bls.outsourcing.masking.uploader import Uploader
from torch_bls.outsourcing.options import ProtocolOptions
from torch_bls.outsourcing.system import OutsourcedSystem
from torch_bls.ridge.report import Meter
from torch_bls.ridge.sums import Sums
from torch_bls.ridge.system import Problem, RemoteSystem

T = TypeVar("T")

_log = logging.getLogger(__name__)


class MaskedSystem(OutsourcedSystem, RemoteSystem):
    """The cloud holds a masked Gram matrix, solves with it, and is asked until an answer passes."""

    def __init__(
        self,
        cloud: Executor,
        problem: Problem,
        options: ProtocolOptions,
        meter: Meter,
        message_bytes_per_column: int,
        start: Sums | None = None,
    ) -> None:
        super().__init__(problem, meter, start)
        self._options = options
        # The job comes first: a worker refuses an absurd width before anything is drawn for it.
        message_bytes = message_bytes_per_column * self.columns
        self._attach(JobHandle(cloud, self.columns, meter, message_bytes))
        with meter.phase("blinding"):
            self._verifier = Verifier(self.columns, options.tolerance, self.rounding.gram_error)

    def _attach(self, job: JobHandle) -> None:
        self._job = job
        self._uploader = Uploader(job)

    def fork(self, meter: Meter) -> Self:
        twin = copy.copy(self)
        twin.meter = meter
        twin._buffers = Recycler()
        twin._bounds = {}
        twin._rounding_effects = {}
        twin._attach(self._job.fork(meter))
        twin._verifier = self._verifier.fork()
        return twin

    def park(self) -> Self:
        # The answer is already verified, so a worker that vanishes now does not undo the fit.
        with contextlib.suppress(CloudError):
            self._job.park()
        return self

    def close(self) -> None:
        self._uploader.close()

    def smallest_ridge(self) -> float:
        certifiable = self._verifier.smallest_ridge(self._float64_error(self.trace))
        return max(super().smallest_ridge(), certifiable)

    def _finish_upload(self) -> None:
        with self.meter.phase("waiting"):
            try:
                self._uploader.finish()
            except Rejected as reason:
                raise VerificationError(f"A worker's partial sum was rejected: {reason}.") from None

    def _until_verified(self, ask: Callable[[bool], T]) -> T:
        """`ask(afresh)` fetches and checks an answer; `afresh` asks the worker to recompute it."""
        for attempt in range(1 + self._options.retries):
            is_retry = attempt > 0
            if is_retry:
                self.meter.retries += 1
            try:
                return ask(is_retry)
            except Rejected as rejection:
                reason = str(rejection)
                _log.info("Rejected the cloud's answer: %s.", reason)
        raise VerificationError(
            f"The cloud's answer failed verification {attempt + 1} time(s): {reason}. "
            "Nothing from it was used. The worker is faulty or dishonest: try another, or "
            "LocalRidgeSolver."
        )
