"""The interface of every solver."""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_bls import checks
from torch_bls.arrays import (
    as_float_tensor,
    first_non_finite_row,
    full_precision,
    has_gradient,
    is_transformed,
    needs_graph,
)
from torch_bls.errors import CloudError, JobLostError, warn
from torch_bls.ridge.differentiable import solved_with_graph
from torch_bls.ridge.gram import spans
from torch_bls.ridge.report import Meter, Report
from torch_bls.ridge.sums import Sums
from torch_bls.ridge.system import Problem, RemoteSystem, RidgeSystem
from torch_bls.threads import one_core

Result = TypeVar("Result")

_MOST_GRADIENT_ERROR = 0.05

_RESTARTS = 2
_log = logging.getLogger(__name__)


class RidgeSolver(ABC):
    """Solves min ‖AW − Y‖² + λ‖W‖². `report` describes the latest `solve` or `pinv`."""

    report: Report | None = None
    is_outsourced = False

    @property
    def shows_only_sizes(self) -> bool:
        """If so, nothing but the sizes may decide what it is asked to do."""
        return False

    @property
    def takes_sums(self) -> bool:
        """Whether `open` can start from the sums of earlier rows."""
        return True

    @property
    def takes_corrections(self) -> bool:
        """Whether some rows may correct the weights, in place of being summed."""
        return True

    @property
    def min_increment_rows(self) -> int:
        """The fewest rows that `partial_fit` may be given."""
        return 0

    @property
    def min_new_column_rows(self) -> int:
        """The fewest that a column may be added for, once other rows are summed."""
        return 0

    def solve(
        self, A: Any, Y: Any, *, ridge: float | Tensor, differentiable: bool = False
    ) -> Tensor:
        """W = (AᵀA + λI)⁻¹AᵀY.

        Args:
            A: (rows, columns), a tensor or anything array-like.
            Y: (rows, outputs) or (rows,).
            ridge: λ, a number or a tensor of one value.
            differentiable: Let gradients reach A, Y and the ridge. The backward pass is one more
                solve by this solver, so its cloud must still be open then. Both are in float64.

        Returns:
            (columns, outputs) or (columns,), on A's device; float32 if A fits that, else float64.
        """
        A, Y = _as_matrix(A, "A", (2,)), _as_matrix(Y, "Y", (1, 2))
        if len(A) != len(Y):
            raise ValueError(f"A has {len(A)} rows but Y has {len(Y)}. They must match.")
        targets = Y.reshape(len(Y), -1)
        if not isinstance(ridge, Tensor):
            number = checks.real_number("ridge", ridge, allow_zero=True)
            ridge = torch.tensor(number, dtype=torch.float64, device="cpu")
        if ridge.numel() != 1:
            raise ValueError(f"ridge must be one number, not of shape {tuple(ridge.shape)}.")
        inputs = (A, targets, ridge.reshape(()))
        if differentiable and any(map(needs_graph, inputs)):
            W = solved_with_graph(KeptSystem(self), *inputs)
        elif is_transformed():  # whose tensors show their values only within a Function
            _warn_of_cut_gradient("Pass differentiable=True", *inputs)
            W = solved_with_graph(KeptSystem(self), *(each.detach() for each in inputs))
        else:
            _warn_of_cut_gradient("Pass differentiable=True", *inputs)
            W = self._run(A, targets, ridge.item(), lambda system, λ: system.solve(λ))
        return W.reshape(A.shape[1], *Y.shape[1:])

    def pinv(self, A: Any, *, ridge: float) -> Tensor:
        """(AᵀA + λI)⁻¹Aᵀ, (columns, rows), with the device and dtype that `solve` gives."""
        A = _as_matrix(A, "A", (2,))
        _warn_of_cut_gradient("Use solve with differentiable=True", A)
        return self._run(
            A,
            A[:, :0],
            ridge,
            lambda system, λ: system.pseudoinverse(A.detach().to(system.problem.device), λ),
        )

    @abstractmethod
    def open(self, problem: Problem, meter: Meter, start: Sums | None = None) -> RidgeSystem:
        """A system that is empty, or holds `start`. Refuses a width that cannot be solved."""

    def open_own_sums(self, problem: Problem, sums: Sums) -> RidgeSystem:
        """Only to solve again, from sums that this machine holds."""
        return self.open(problem, Meter(), sums)

    def open_wider(self, problem: Problem, meter: Meter, narrower: Sums) -> RidgeSystem:
        """An empty system for the rows of `narrower`, whose sums may save some of the work."""
        return self.open(problem, meter)

    @torch.no_grad()
    @full_precision()
    @one_core()
    def _run(
        self,
        A: Tensor,
        Y: Tensor,
        ridge: float,
        finish: Callable[[RidgeSystem, float], Tensor],
        kept: "KeptSystem | None" = None,
    ) -> Tensor:
        ridge = checks.real_number("ridge", ridge, allow_zero=True)
        A, Y = _finite(A, "A"), _finite(Y, "Y")
        meter = Meter()
        rows, columns = A.shape
        outputs = Y.shape[1] or rows  # the pseudoinverse solves for the rows themselves
        problem = Problem(
            columns=columns, rows=rows, outputs=outputs, dtype=A.dtype, device=A.device
        )

        def attempt() -> Tensor:
            with ExitStack() as stack:
                system = stack.enter_context(closing(self.open(problem, meter)))
                for low, high in spans(len(A), system.block_rows):
                    system.add_rows(A[low:high], Y[low:high])
                system.end_rows()
                result = finish(system, ridge)
                self.report = system.report(ridge)
                if kept is not None and kept.take(system):
                    stack.pop_all()
                return result.to(A.dtype).to(A.device)

        return with_restarts(attempt, meter)


class KeptSystem:
    """The sums of one matrix, from a solve until its backward pass."""

    def __init__(self, solver: RidgeSolver) -> None:
        self._solver = solver
        self._parked: Sums | RemoteSystem | None = None

    def for_other_rows(self) -> "KeptSystem":
        return KeptSystem(self._solver)

    def take(self, system: RidgeSystem) -> bool:
        """Whether it must stay open. A worker may still evict its job."""
        self._parked = system.park()
        return isinstance(self._parked, RemoteSystem)

    def release(self) -> None:
        """A loss that is kept for a log must not hold a job. A further pass sums the rows again."""
        parked, self._parked = self._parked, None
        if isinstance(parked, RemoteSystem):
            parked.close()

    def solve(self, A: Tensor, Y: Tensor, ridge: float) -> Tensor:
        return self._solver._run(A, Y, ridge, lambda system, λ: system.solve(λ), self)

    @torch.no_grad()
    @full_precision()
    @one_core()
    def inverse_times(self, A: Tensor, B: Tensor, ridge: float) -> Tensor:
        if not B.isfinite().all():  # as under a GradScaler, which looks for just that
            return torch.full_like(B, math.nan)

        def finish(system: RidgeSystem, ridge: float) -> Tensor:
            Z = system.direction(B.detach().to(system.rhs.device).double(), ridge)
            _warn_of_rounded_gradient(A.detach(), B.detach(), Z.to(A), ridge)
            return Z

        if self._parked is not None:
            try:
                with closing(self._reopened(self._parked, A)) as system:
                    system.end_rows()
                    result = finish(system, ridge)
                    self._solver.report = system.report(ridge)
                return result.to(A.dtype).to(A.device)
            except JobLostError as error:
                _log.warning("Sending every row again, under new keys. %s", str(error))
        no_targets = A.new_zeros(len(A), B.shape[1])
        return self._solver._run(A, no_targets, ridge, finish, self)

    def _reopened(self, parked: Sums | RemoteSystem, A: Tensor) -> RidgeSystem:
        if isinstance(parked, RemoteSystem):
            return parked.fork(Meter())
        problem = Problem(columns=A.shape[1], dtype=A.dtype, device=A.device)
        return self._solver.open_own_sums(problem, parked)


def with_restarts(
    attempt: Callable[[], Result], meter: Meter, can_repeat: Callable[[], bool] = lambda: True
) -> Result:
    """Begin again, a bounded number of times, when a worker loses its job."""
    while True:
        try:
            return attempt()
        except JobLostError as error:
            if meter.restarts == _RESTARTS:
                raise
            if not can_repeat():
                raise CloudError(
                    f"{error} The fit could not start again by itself, because its data can be "
                    "read only once; a DataLoader or a list can be read again."
                ) from error
            meter.restarts += 1
            _log.warning("Sending every row again, under new keys. %s", str(error))


def _as_matrix(values: Any, name: str, ranks: tuple[int, ...]) -> Tensor:
    with one_core():
        matrix = as_float_tensor(values, name)
    if matrix.ndim not in ranks or matrix.numel() == 0:
        raise ValueError(f"{name} must be a non-empty matrix, not of shape {tuple(matrix.shape)}.")
    return matrix


def _finite(matrix: Tensor, name: str) -> Tensor:
    if (row := first_non_finite_row(matrix)) is not None:
        raise ValueError(f"{name} holds NaN or infinity in row {row}. Drop or fill in that row.")
    return matrix.detach()


def _warn_of_rounded_gradient(A: Tensor, B: Tensor, Z: Tensor, ridge: float) -> None:
    """With few rows and a small ridge, rounding moves a gradient far more than it does W."""
    residual = A.T @ (A @ Z) + ridge * Z - B
    if residual.norm() > _MOST_GRADIENT_ERROR * B.norm():
        warn(
            "The solver rounds A too coarsely for this gradient, which may be far off. Use a "
            "larger ridge, or a solver that works in float64: the default ones do."
        )


def _warn_of_cut_gradient(fix: str, *inputs: Tensor) -> None:
    if any(map(has_gradient, inputs)):
        warn(
            "An input requires gradients, but none will flow through this answer, so a gradient "
            f"that depends on it will be wrong. {fix}, or detach the inputs."
        )
