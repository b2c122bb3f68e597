"""One ridge problem whose rows arrive in blocks: what every solver has to provide."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torch_bls.arrays import widest_float
from torch_bls.memory import Recycler
from torch_bls.ridge.gram import add_padded
from torch_bls.ridge.report import Meter, Report

# Per unit of rounding error in the Gram matrix, the ridge at which an honest answer is certified
# at the default tolerance with a fourfold margin. Local fits keep to it too, so both choose alike.
_RIDGE_PER_ROUNDING = 4.5e5


NOISE_COLUMNS = 8


@dataclass(frozen=True, kw_only=True)
class Problem:
    """What is known of a ridge problem before its rows come."""

    columns: int
    dtype: torch.dtype  # of A
    device: torch.device
    is_fit: bool = False  # then the first columns of Y are random signs, for choosing the ridge
    rows: int | None = None
    outputs: int = 32  # or a guess, for the size of messages

    @classmethod
    def of_fit(cls, columns: int, like: Tensor) -> "Problem":
        """`like` has the dtype and device of A."""
        return cls(columns=columns, dtype=like.dtype, device=like.device, is_fit=True)


class RidgeSystem(ABC):
    """The sums behind (AᵀA + λI)W = AᵀY.

    The public methods look after threads and buffers, so that subclasses hold only mathematics.
    """

    protocol: str
    is_outsourced = False
    shows_only_sizes = False  # then nothing else may decide what it is asked to do
    wants_calibration = False
    block_rows = 2048  # how many rows at a time suit `add_rows`

    def __init__(self, problem: Problem, meter: Meter) -> None:
        self.problem, self.columns = problem, problem.columns
        self.noise_columns = NOISE_COLUMNS if problem.is_fit else 0
        # AᵀY, in whatever orthonormal basis `apply_inverse` works in; and each column's ‖Y‖².
        self.rhs = torch.zeros(self.columns, 0, dtype=torch.float64, device=problem.device)
        self.energy = torch.zeros(0, dtype=torch.float64, device="cpu")
        self.meter = meter
        self.rows = 0
        self.trace = 0.0
        # Rounding that the sums hold: an entry's standard deviation in the worst chunk, and the
        # further ridge that all of it acts as.
        self.wire_noise = self.noise_ridge = 0.0
        self._buffers = Recycler()

    def calibrate(self, A: Tensor, Y: Tensor, ridge: float | None) -> None:  # noqa: B027
        """Before any row: a small, even sample of them, and the least ridge that the user gave."""

    def calibrate_like(self, other: Any) -> None:  # noqa: B027
        """As a system of the same solver was."""

    def may_gain_columns(self, is_under_way: bool) -> bool:
        """Whether a wider system can take over its sums: between two calls, or even in one."""
        return not (is_under_way and self.shows_only_sizes)

    def add_rows(self, A: Tensor, Y: Tensor) -> None:
        """Take in rows; the caller may reuse A afterwards. Y may gain columns between calls."""
        A = A if widest_float(A.device) == torch.float64 else A.cpu()
        trace = float(torch.linalg.vector_norm(A, dim=1).cpu().double().square().sum())
        if not math.isfinite(trace):
            raise ValueError(
                f"The matrix A holds NaN, infinity or values too large to square in {A.dtype}. "
                "Scale the data down, and check what any custom feature module returns."
            )
        self._add_rows(A, Y)
        self.rows += len(A)
        self.trace += trace
        self.energy = add_padded(self.energy[None], Y.cpu().double().square().sum(0)[None])[0]

    @property
    def target_norm(self) -> float:
        return math.sqrt(float(self.energy[self.noise_columns :].sum()))

    def end_rows(self) -> None:
        """Complete the sums, and free what was kept for further rows."""
        self._end_rows()
        self._buffers.clear()

    def solve(self, ridge: float) -> Tensor:
        """W, (columns, outputs), in float64."""
        return self._solve(ridge)

    def pseudoinverse(self, A: Tensor, ridge: float) -> Tensor:
        """(AᵀA + λI)⁻¹Aᵀ in float64, where A is all the rows that were added."""
        return self._pseudoinverse(A, ridge)

    def apply_inverse(self, X: Tensor, ridge: float) -> Tensor:
        """(AᵀA + λI)⁻¹X, for a float64 X in the basis of `rhs`."""
        return self._apply_inverse(X, ridge)

    @abstractmethod
    def _add_rows(self, A: Tensor, Y: Tensor) -> None: ...

    def _end_rows(self) -> None: ...  # noqa: B027

    @abstractmethod
    def _solve(self, ridge: float) -> Tensor: ...

    @abstractmethod
    def _pseudoinverse(self, A: Tensor, ridge: float) -> Tensor: ...

    @abstractmethod
    def _apply_inverse(self, X: Tensor, ridge: float) -> Tensor: ...

    def fork(self, meter: Meter) -> Self:
        """A system that takes further rows, leaving this one as it is should that fail."""
        twin = copy.copy(self)
        twin.meter, twin._buffers = meter, Recycler()
        return twin

    def widen(self, columns: int, meter: Meter) -> "RidgeSystem | None":
        """A system to be given the same rows with more columns, if that saves any work."""
        return None

    def local_state(self) -> "RidgeSystem | None":
        """The sums with no connection attached, if they are in this process."""
        return None

    def fetched_state(self) -> "RidgeSystem | None":
        """The same, from wherever they are."""
        return self.local_state()

    def take_over(self, saved: Any) -> None:
        """Begin with the sums of a local system, which stays as it is."""
        raise ValueError(
            f"protocol={self.protocol!r} cannot go on from saved sums, since it needs the rows "
            "themselves. Load the model with another solver."
        )

    def park(self) -> None:  # noqa: B027
        """Nothing more is asked for now, but a fork may follow."""

    def close(self) -> None:  # noqa: B027
        """Release whatever is held outside this process."""

    def rounding(self, gram_norm: float) -> float:
        """The rounding error to allow in G·x, per unit of ‖x‖, for a Gram matrix of that norm.

        Errors of a few dozen units per entry average out over the columns.
        """
        units = (64 + math.sqrt(self.rows) / 16) / math.sqrt(self.columns)
        return max(1.0, units) * 2.0**-53 * gram_norm

    def smallest_ridge(self) -> float:
        """The least ridge that is sure to be solvable, and certifiable."""
        return _RIDGE_PER_ROUNDING * self.rounding(self.trace)

    def report(self, ridge: float) -> Report:
        return Report(
            protocol=self.protocol,
            ridge=ridge,
            rows=self.rows,
            columns=self.columns,
            retries=self.meter.retries,
            restarts=self.meter.restarts,
            bytes_sent=self.meter.bytes_sent,
            bytes_received=self.meter.bytes_received,
            client_seconds=dict(self.meter.seconds),
            cloud_seconds=self.meter.cloud_seconds,
        )


@contextmanager
def closed_on_failure(system: RidgeSystem) -> Iterator[RidgeSystem]:
    try:
        yield system
    except BaseException:
        system.close()
        raise


def round_ridge_up(ridge: float) -> float:
    """The next of ..., 0.1, 0.3, 1, 3, 10, ...: coarse, so that rounding cannot sway a choice."""
    exponent = math.floor(math.log10(max(ridge, 1e-300)))
    steps = (float(f"{digit}e{exponent}") for digit in (1, 3, 10))
    return next(step for step in steps if step >= ridge * (1 - 1e-12))
