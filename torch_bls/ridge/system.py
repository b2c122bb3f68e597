"""One ridge problem whose rows arrive in blocks: what every solver has to provide."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_bls.arrays import widest_float
from torch_bls.kernels import choice
from torch_bls.memory import Recycler
from torch_bls.ridge import rounding_error
from torch_bls.ridge.gram import add_padded
from torch_bls.ridge.report import Meter, Report
from torch_bls.ridge.rounding_error import Norms, RoundingEffect
from torch_bls.ridge.sums import Corrections, Rounding, Sums

# A fit's Y begins with so many columns of random signs, which measure the rows' leverage.
SIGN_COLUMNS = 8

# A row that is this much lighter than another hides it no better than a row of zeros does.
LIGHTEST = 1e-8

# Per unit of rounding error in the Gram matrix, the ridge at which an honest answer is certified
# at the default tolerance with a fourfold margin. Local fits keep to it too, so both choose alike.
_RIDGE_PER_ROUNDING = 4.5e5
_FLOOR_MARGIN = 1.5  # that a system's smallest ridge has to spare


@dataclass(frozen=True, kw_only=True)
class Problem:
    """What is known of a ridge problem before its rows come."""

    columns: int
    dtype: torch.dtype  # of A
    device: torch.device
    is_fit: bool = False
    rows: int | None = None
    outputs: int = 32  # or a guess, for the size of messages

    @classmethod
    def of_fit(cls, columns: int, template: Tensor) -> "Problem":
        """`template` has the dtype and device of A."""
        return cls(columns=columns, dtype=template.dtype, device=template.device, is_fit=True)

    @property
    def sign_columns(self) -> int:
        return SIGN_COLUMNS if self.is_fit else 0


class RidgeSystem(ABC):
    """Sums the rows of (AᵀA + λI)W = AᵀY, and then solves it."""

    protocol: str
    block_rows = 2048  # how many rows at a time suit `add_rows`

    def __init__(self, problem: Problem, meter: Meter, start: Sums | None = None) -> None:
        self.problem = problem
        self.columns = problem.columns
        self.meter = meter
        self.rows = 0
        self.faded_rows = 0.0  # by how many they count for less than their number
        self.trace = 0.0
        # AᵀY, in whatever orthonormal basis `apply_inverse` works in.
        self.rhs = torch.zeros(self.columns, 0, dtype=torch.float64, device=problem.device)
        self.energy = torch.zeros(0, dtype=torch.float64, device="cpu")  # ‖Y‖² of each column
        self.rounding = Rounding()
        self.corrections: Corrections | None = None
        if start is not None:
            self.rows = start.rows
            self.faded_rows = start.faded_rows
            self.trace = start.trace
            self.rhs = start.rhs.to(problem.device)
            self.energy = start.energy
            self.rounding = start.rounding
            self.corrections = start.corrections
        self._buffers = Recycler()
        self._rounding_effects: dict[float, RoundingEffect] = {}  # by ridge

    @property
    def summed_rows(self) -> int:
        return self.rows - (0 if self.corrections is None else self.corrections.rows)

    @property
    def row_energy(self) -> float:
        """‖a‖² of a usual row that has not faded."""
        return self.trace / (self.rows - self.faded_rows)

    def make_room(self, other_bytes: int) -> None:  # noqa: B027
        """Before any row: fit the memory that the caller's own buffers leave, or refuse."""

    def budget_noise(  # noqa: B027
        self, sample: Callable[[], tuple[Tensor, Tensor]], given_ridge: float | None
    ) -> None:
        """Before any row is added. `sample` gives A and Y of a few even rows, on demand."""

    def foresee_rare_columns(self) -> None:  # noqa: B027
        """Before rows that come in increments: some columns tell a few rows from all others."""

    def foresee_weights(self, weights: np.ndarray) -> None:  # noqa: B027
        """Before any row is added: those of the coming rows, as far as they are known."""

    def add_rows(self, A: Tensor, Y: Tensor, weight: np.ndarray | None = None) -> None:
        """Take in rows; the caller may reuse A afterwards. Y may gain columns between calls.

        If the rows have a `weight`, A and Y are multiplied by its root already.
        """
        if widest_float(A.device) != torch.float64:
            A = A.cpu()
        trace = float(row_lengths(A).square().sum())
        self._add_rows(A, Y, np.ones(len(A)) if weight is None else weight)
        self._count(Y, trace)

    def end_rows(self) -> None:
        """Complete the sums, and free the buffers that the rows went through."""
        self._end_rows()
        self._buffers.clear()

    def pause_rows(self) -> None:
        """Complete the sums so far. More rows follow, whether or not they are summed."""
        self.end_rows()

    @abstractmethod
    def solve(self, ridge: float) -> Tensor:
        """W, (columns, outputs), in float64."""

    @abstractmethod
    def pseudoinverse(self, A: Tensor, ridge: float) -> Tensor:
        """(AᵀA + λI)⁻¹Aᵀ in float64, where A is all the rows that were added."""

    @abstractmethod
    def apply_inverse(self, X: Tensor, ridge: float) -> Tensor:
        """(AᵀA + λI)⁻¹X, for a float64 X in the basis of `rhs`."""

    def leverages(self, X: Tensor, ridge: float) -> Tensor:
        """xᵀ(AᵀA + λI)⁻¹x for each column x of such an X."""
        return (X * self.apply_inverse(X, ridge)).sum(dim=0)

    def roughly_apply_inverse(self, X: Tensor, ridge: float) -> Tensor:
        """The same, but X may first be rounded to the precision of A."""
        return self.apply_inverse(X, ridge)

    def direction(self, gradient: Tensor, ridge: float) -> Tensor:
        """(AᵀA + λI)⁻¹ times a float64 gradient, which need keep only the precision of A."""
        return self.apply_inverse(gradient, ridge)

    def in_own_basis(self, X: Tensor) -> Tensor:
        """A matrix with a row for each column of A, in the basis of `rhs`."""
        return X

    def replace_rhs(self, rhs: Tensor) -> None:
        self.rhs = rhs

    @abstractmethod
    def sums(self) -> Sums:
        """Those of the rows so far, fetched from a worker if need be. No row may follow."""

    def park(self) -> "Sums | RemoteSystem":
        """Nothing more is asked for now. Returns what a later increment can go on from."""
        return self.sums()

    def close(self) -> None:  # noqa: B027
        """Release whatever is held outside this process."""

    def smallest_ridge(self) -> float:
        """The least ridge that is sure to be solvable, and certifiable."""
        return max(self._least_float64_ridge(), self.rounding.smallest_ridge)

    def report(self, ridge: float) -> Report:
        effect = self._rounding_effects.get(ridge, RoundingEffect())
        return Report(
            kernels=choice.path(),
            protocol=self.protocol,
            ridge=ridge,
            rows=self.rows,
            summed_rows=self.summed_rows,
            columns=self.columns,
            rounding_error=effect.error,
            prediction_change=effect.prediction_change,
            rounding_loss=effect.loss,
            wire_bits=self.rounding.wire_bits,
            retries=self.meter.retries,
            restarts=self.meter.restarts,
            bytes_sent=self.meter.bytes_sent,
            bytes_received=self.meter.bytes_received,
            client_seconds=dict(self.meter.seconds),
            cloud_seconds=self.meter.cloud_seconds,
        )

    @abstractmethod
    def _add_rows(self, A: Tensor, Y: Tensor, weight: np.ndarray) -> None: ...

    def _end_rows(self) -> None: ...  # noqa: B027

    def _count(self, Y: Tensor, trace: float) -> None:
        self.rows += len(Y)
        self.trace += trace
        self.energy = add_padded(self.energy[None], Y.cpu().double().square().sum(0)[None])[0]

    @property
    def _target_rhs(self) -> Tensor:
        return self.rhs[:, self.problem.sign_columns :]

    @property
    def _target_norm(self) -> float:
        return math.sqrt(float(self.energy[self.problem.sign_columns :].sum()))

    def _least_float64_ridge(self) -> float:
        return _RIDGE_PER_ROUNDING * self._float64_error(self.trace)

    def _float64_error(self, gram_norm: float) -> float:
        """The error to allow in G·x, per unit of ‖x‖, for a Gram matrix of that norm.

        Errors of a few dozen units per entry average out over the columns.
        """
        units = (64 + math.sqrt(self.rows) / 16) / math.sqrt(self.columns)
        return max(1.0, units) * 2.0**-53 * gram_norm

    def _record_rounding(self, ridge: float, noise: float, norms: Norms) -> None:
        """For the report: what noise of this standard deviation has done to the answer."""
        solved = rounding_error.Solved(ridge, self.rows, self.columns, self.trace, *norms)
        self._rounding_effects[ridge] = rounding_error.effect_of(
            solved, noise, self.rounding, self.problem.dtype, has_targets=self._target_norm > 0
        )


class RemoteSystem(RidgeSystem):
    """A system whose Gram matrix stays on a worker between increments."""

    can_fetch_sums = True

    @abstractmethod
    def fork(self, meter: Meter) -> "RemoteSystem":
        """A system that takes further rows, leaving this one as it is should that fail."""


def row_lengths(A: Tensor) -> Tensor:
    """In float64, on the CPU. Rows that cannot be summed are refused."""
    lengths = torch.linalg.vector_norm(A, dim=1).cpu().double()
    if not math.isfinite(lengths.square().sum()):
        raise ValueError(
            f"The matrix A holds NaN, infinity or values too large to square in {A.dtype}. "
            "Scale the data down, and check what any custom feature module returns."
        )
    return lengths


def raised_to_floor(ridge: float, floor: float) -> float:
    """A ridge that is in use stays, until a system's smallest has no margin left for it."""
    return round_ridge_up(floor) if ridge < floor / _FLOOR_MARGIN else ridge


def round_ridge_up(ridge: float) -> float:
    """The next of ..., 0.1, 0.3, 1, 3, 10, ...: coarse, so that rounding cannot sway a choice."""
    exponent = math.floor(math.log10(max(ridge, 1e-300)))
    steps = (float(f"{digit}e{exponent}") for digit in (1, 3, 10))
    return next(step for step in steps if step >= ridge * (1 - 1e-12))
