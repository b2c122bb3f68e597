"""The interface of every solver."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import closing
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_bls import checks
from torch_bls.arrays import as_float_tensor, first_non_finite_row, full_precision
from torch_bls.errors import CloudError, JobLostError
from torch_bls.ridge.gram import spans
from torch_bls.ridge.report import Meter, Report
from torch_bls.ridge.sums import Sums
from torch_bls.ridge.system import Problem, RidgeSystem
from torch_bls.threads import one_core

Result = TypeVar("Result")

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

    def solve(self, A: Any, Y: Any, *, ridge: float) -> Tensor:
        """W = (AᵀA + λI)⁻¹AᵀY.

        Args:
            A: (rows, columns), a tensor or anything array-like.
            Y: (rows, outputs) or (rows,).

        Returns:
            (columns, outputs) or (columns,), on A's device; float32 if A fits that, else float64.
        """
        A, Y = _checked(A, "A", (2,)), _checked(Y, "Y", (1, 2))
        if len(A) != len(Y):
            raise ValueError(f"A has {len(A)} rows but Y has {len(Y)}. They must match.")
        W = self._run(A, Y.reshape(len(Y), -1), ridge, lambda system, λ: system.solve(λ))
        return W.reshape(A.shape[1], *Y.shape[1:])

    def pinv(self, A: Any, *, ridge: float) -> Tensor:
        """(AᵀA + λI)⁻¹Aᵀ, (columns, rows), with the device and dtype that `solve` gives."""
        A = _checked(A, "A", (2,))
        return self._run(
            A,
            A[:, :0],
            ridge,
            lambda system, λ: system.pseudoinverse(A.to(system.problem.device), λ),
        )

    @abstractmethod
    def open(self, problem: Problem, meter: Meter, start: Sums | None = None) -> RidgeSystem:
        """A system that is empty, or holds `start`. Refuses a width that cannot be solved."""

    def open_wider(self, problem: Problem, meter: Meter, narrower: Sums) -> RidgeSystem:
        """An empty system for the rows of `narrower`, whose sums may save some of the work."""
        return self.open(problem, meter)

    @torch.no_grad()
    @full_precision()
    @one_core()
    def _run(
        self, A: Tensor, Y: Tensor, ridge: float, finish: Callable[[RidgeSystem, float], Tensor]
    ) -> Tensor:
        ridge = checks.real_number("ridge", ridge, allow_zero=True)
        meter = Meter()
        rows, columns = A.shape
        outputs = Y.shape[1] or rows  # the pseudoinverse solves for the rows themselves
        problem = Problem(
            columns=columns, rows=rows, outputs=outputs, dtype=A.dtype, device=A.device
        )

        def attempt() -> Tensor:
            with closing(self.open(problem, meter)) as system:
                for low, high in spans(len(A), system.block_rows):
                    system.add_rows(A[low:high], Y[low:high])
                system.end_rows()
                result = finish(system, ridge)
                self.report = system.report(ridge)
                return result.to(A.dtype).to(A.device)

        return with_restarts(attempt, meter)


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


def _checked(values: Any, name: str, ranks: tuple[int, ...]) -> Tensor:
    matrix = as_float_tensor(values, name).detach()
    if matrix.ndim not in ranks or matrix.numel() == 0:
        raise ValueError(f"{name} must be a non-empty matrix, not of shape {tuple(matrix.shape)}.")
    if (row := first_non_finite_row(matrix)) is not None:
        raise ValueError(f"{name} holds NaN or infinity in row {row}. Drop or fill in that row.")
    return matrix
