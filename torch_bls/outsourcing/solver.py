"""The solver that hands the work to a cloud."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_bls import checks
from torch_bls.cloud.messages import Executor, Message
from torch_bls.errors import CloudError, PrivacyWarning, warn
from torch_bls.outsourcing.options import ProtocolOptions
from torch_bls.outsourcing.paper.system import PaperSystem
from torch_bls.outsourcing.rotation.system import RotationSystem
from torch_bls.outsourcing.sharing.system import SharingSystem
from torch_bls.outsourcing.system import OutsourcedSystem
from torch_bls.ridge.local_solver import LocalRidgeSolver
from torch_bls.ridge.report import Meter
from torch_bls.ridge.rounding_error import SPOILED
from torch_bls.ridge.solver import RidgeSolver
from torch_bls.ridge.sums import Sums
from torch_bls.ridge.system import Problem, RidgeSystem

_PROTOCOLS: dict[str, Callable[..., OutsourcedSystem]] = {
    "rotation": RotationSystem,
    "paper": PaperSystem,
    "sharing": SharingSystem,
}
_WIRE_BITS = {"rotation": (4, 8, 16, 32, 64), "paper": (64,), "sharing": (32,)}
# The earlier sums are zero along a new column, so a worker finds it, and the sum of its rows.
_SMALLEST_GROUP = 5


class OutsourcedRidgeSolver(RidgeSolver):
    """Blinds a ridge problem, has a cloud solve it, and verifies and recovers the answer.

    The rotation is masking, not encryption: the cloud learns shapes, the ridge and singular values,
    and more if it holds similar data. Sharing hides all but the sizes, unless two of its workers
    collude (docs/security.md). Over RPC a hostile worker can run code in this process, which voids
    both the privacy and the verification.

    Args:
        cloud: An executor, from `connect` or `spawn_cloud`.
        protocol: "rotation"; "sharing", which needs three workers; or "paper", which leaves every
            sample recognisable.
        tolerance: The largest certified ‖W − exact‖ / ‖W‖ to accept.
        retries: How often a rejected answer is asked for again before VerificationError.
        chunk_rows: Rows mixed together and sent at once. Fewer need less memory and hide less.
        min_increment_rows: `partial_fit` refuses fewer rows, which would hardly be mixed.
            It also sets the limits of the PrivacyWarning. Sharing hides any number.
        wire_bits: 4, 8 or 16 send the rotation's chunks as integers, 32 or 64 as floats. By
            default a float32 model's fit uses the fewest from 8 up that do it no harm, and
            everything else the precision of A.

    >>> with torch_bls.cloud.InProcessExecutor() as cloud:
    ...     solver = torch_bls.OutsourcedRidgeSolver(cloud)
    ...     W = solver.solve(torch.randn(300, 8), torch.randn(300), ridge=1.0)
    >>> W.shape, solver.report.error_bound < 1e-4
    (torch.Size([8]), True)
    """

    is_outsourced = True

    def __init__(
        self,
        cloud: Executor,
        *,
        protocol: str = "rotation",
        tolerance: float = 1e-4,
        retries: int = 2,
        chunk_rows: int = 4096,
        min_increment_rows: int = 256,
        wire_bits: int | None = None,
    ) -> None:
        if not callable(getattr(cloud, "call", None)):
            raise TypeError(
                f"cloud must be an executor, not {type(cloud).__name__}. "
                "Get one from torch_bls.connect(url) or torch_bls.spawn_cloud()."
            )
        if checks.real_number("tolerance", tolerance) >= 1:
            raise ValueError(f"tolerance is a relative error and must be below 1, not {tolerance}.")
        self.cloud = cloud
        self.protocol = checks.one_of("protocol", protocol, _PROTOCOLS)
        self._options = ProtocolOptions(
            tolerance=float(tolerance),
            retries=checks.whole_number("retries", retries),
            chunk_rows=checks.whole_number("chunk_rows", chunk_rows, minimum=2),
            min_increment_rows=checks.whole_number("min_increment_rows", min_increment_rows),
            wire_bits=_checked_bits(wire_bits, protocol),
        )
        if protocol == "paper":
            warn(
                "protocol='paper' reveals to the cloud how the rows relate to each other, which is "
                "enough to recognise and rebuild samples. Use protocol='rotation' for private "
                "data.",
                PrivacyWarning,
            )

    @property
    def min_increment_rows(self) -> int:
        return 0 if self.shows_only_sizes else self._options.min_increment_rows

    @property
    def min_new_column_rows(self) -> int:
        return min(_SMALLEST_GROUP, self.min_increment_rows)

    @property
    def shows_only_sizes(self) -> bool:
        return self.protocol == "sharing"

    @property
    def takes_sums(self) -> bool:
        return self.protocol != "paper"

    @property
    def takes_corrections(self) -> bool:
        return self.protocol != "paper"

    def solve(
        self, A: Any, Y: Any, *, ridge: float | Tensor, differentiable: bool = False
    ) -> Tensor:
        """W = (AᵀA + λI)⁻¹AᵀY, as `LocalRidgeSolver.solve` gives it, but blinded and verified."""
        return self._with_warning(super().solve(A, Y, ridge=ridge, differentiable=differentiable))

    def pinv(self, A: Any, *, ridge: float) -> Tensor:
        """(AᵀA + λI)⁻¹Aᵀ, for which the rows travel twice. Sharing cannot give it."""
        if self.protocol == "sharing":
            raise ValueError(
                "protocol='sharing' cannot serve pinv: the workers only sum AᵀA, and multiplying "
                "its inverse by Aᵀ here would cost more than that saves. Use solve, or "
                "LocalRidgeSolver."
            )
        return self._with_warning(super().pinv(A, ridge=ridge))

    def _with_warning(self, answer: Tensor) -> Tensor:
        assert self.report is not None
        error = self.report.rounding_error or 0.0
        if error > max(SPOILED, self._options.tolerance):
            finer = "LocalRidgeSolver"
            if self.protocol == "rotation" and self._options.wire_bits != 64:
                finer = "wire_bits=64"
            warn(
                f"Rounding A before it was sent may have moved the answer by up to {error:.1g} "
                f"times its size (report.rounding_error). Use a larger ridge, or {finer}."
            )
        return answer

    def open(self, problem: Problem, meter: Meter, start: Sums | None = None) -> OutsourcedSystem:
        system_type = _PROTOCOLS[self.protocol]
        if start is None:
            return system_type(self.cloud, problem, self._options, meter)
        if not self.takes_sums:
            raise ValueError(
                f"protocol={self.protocol!r} cannot go on from saved sums, since it needs the rows "
                "themselves. Load the model with another solver."
            )
        return system_type(self.cloud, problem, self._options, meter, start.in_double())

    def open_own_sums(self, problem: Problem, sums: Sums) -> RidgeSystem:
        return LocalRidgeSolver().open_own_sums(problem, sums)  # sharing's workers only ever sum

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds no connection, and so no token."""
        return {**vars(self), "cloud": _NoConnection()}

    def __copy__(self) -> "OutsourcedRidgeSolver":
        return self.__deepcopy__({})

    def __deepcopy__(self, memo: dict[int, object]) -> "OutsourcedRidgeSolver":
        """A connection cannot be copied, so copies share it. scikit-learn's `clone` needs this."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_terms" in state:  # as earlier releases named them
            self._options = vars(self).pop("_terms")

    def __repr__(self) -> str:
        return f"OutsourcedRidgeSolver(protocol={self.protocol!r})"


class _NoConnection(Executor):
    def call(self, request: Message) -> Message:
        raise CloudError(
            "This solver came from a pickle, which holds no connection. Set solver.cloud to one "
            "from torch_bls.connect or torch_bls.spawn_cloud, or pass another solver. "
            "scikit-learn pickles estimators for n_jobs above 1: use n_jobs=1, or run it inside "
            "joblib.parallel_config(backend='threading')."
        )


def _checked_bits(bits: int | None, protocol: str) -> int | None:
    if bits is None:
        return None
    if checks.whole_number("wire_bits", bits) not in _WIRE_BITS[protocol]:
        choices = ", ".join(map(str, _WIRE_BITS[protocol]))
        raise ValueError(
            f"With protocol={protocol!r}, wire_bits must be one of {choices}, not {bits}."
        )
    return int(bits)
