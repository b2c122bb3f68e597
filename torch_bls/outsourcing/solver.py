"""The solver that hands the work to a cloud."""

from typing import Any

import torch

from torch_bls import checks
from torch_bls.cloud.messages import Executor
from torch_bls.errors import warn
from torch_bls.outsourcing.paper import PaperSystem
from torch_bls.outsourcing.rotation import RotationSystem
from torch_bls.outsourcing.system import OutsourcedSystem, ProtocolOptions
from torch_bls.ridge.report import Meter
from torch_bls.ridge.solver import RidgeSolver

_PROTOCOLS: dict[str, type[OutsourcedSystem]] = {"rotation": RotationSystem, "paper": PaperSystem}


class OutsourcedRidgeSolver(RidgeSolver):
    """Blinds a ridge problem, has a cloud solve it, and verifies and recovers the answer.

    This is masking, not encryption: the cloud learns shapes, the ridge and singular values, and
    more if it holds similar data (docs/security.md). Over RPC a hostile worker can run code in
    this process, which voids both the masking and the verification.

    Args:
        cloud: An executor, from `connect` or `spawn_cloud`.
        protocol: "rotation", or "paper", which leaves every sample recognisable.
        tolerance: The largest certified ‖W − exact‖ / ‖W‖ to accept.
        retries: How often a rejected answer is asked for again before VerificationError.
        chunk_rows: Rows mixed together and sent at once. Fewer need less memory and hide less.
        min_increment_rows: `partial_fit` refuses fewer rows, which would hardly be mixed.
    """

    def __init__(
        self,
        cloud: Executor,
        *,
        protocol: str = "rotation",
        tolerance: float = 1e-4,
        retries: int = 2,
        chunk_rows: int = 4096,
        min_increment_rows: int = 256,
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
        )
        if protocol == "paper":
            warn(
                "protocol='paper' reveals to the cloud how the rows relate to each other, which is "
                "enough to recognise and rebuild samples. Use protocol='rotation' for private data."
            )

    def open_system(self, columns: int, device: torch.device, meter: Meter) -> OutsourcedSystem:
        return _PROTOCOLS[self.protocol](self.cloud, columns, self._options, meter)

    def __deepcopy__(self, memo: dict[int, object]) -> "OutsourcedRidgeSolver":
        """A connection cannot be copied, so copies share it. scikit-learn's `clone` needs this."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({("_options" if k == "_terms" else k): v for k, v in state.items()})

    def __repr__(self) -> str:
        return f"OutsourcedRidgeSolver(protocol={self.protocol!r})"
