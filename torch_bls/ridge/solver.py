"""The interface of every solver."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import closing
from typing import Any

import torch
from torch import Tensor

from torch_bls import checks
from torch_bls.arrays import as_float_tensor, first_non_finite_row, full_precision
from torch_bls.errors import CloudError, JobLostError
from torch_bls.ridge.gram import spans
from torch_bls.ridge.report import Meter, Report
from torch_bls.ridge.system import Problem, RidgeSystem
from torch_bls.threads import one_core

_RESTARTS = 2
_log = logging.getLogger(__name__)


class RidgeSolver(ABC):
    """Solves min ‖AW − Y‖² + λ‖W‖². `report` describes the latest `solve` or `pinv`."""

    report: Report | None = None
    is_outsourced = False

    @property
    def min_increment_rows(self) -> int:
        """The fewest rows that `partial_fit` may be given."""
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
    def open_system(self, problem: Problem, meter: Meter) -> RidgeSystem:
        """An empty system. Refuses at once a width that cannot be solved."""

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

        restarts = Restarts(meter)
        while True:
            with restarts, closing(self.open_system(problem, meter)) as system:
                for low, high in spans(len(A), system.block_rows):
                    system.add_rows(A[low:high], Y[low:high])
                system.end_rows()
                result = finish(system, ridge)
                self.report = system.report(ridge)
                return result.to(A.dtype).to(A.device)


class Restarts:
    """In a loop, `with restarts:` swallows the loss of a worker's job a bounded number of times."""

    def __init__(self, meter: Meter, is_repeatable: bool = True) -> None:
        self._meter, self._is_repeatable = meter, is_repeatable

    def __enter__(self) -> None: ...

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        if not isinstance(error, JobLostError) or self._meter.restarts == _RESTARTS:
            return False
        if not self._is_repeatable:
            raise CloudError(
                f"{error} The fit could not start again by itself, because its data can be read "
                "only once; a DataLoader or a list can be read again."
            ) from error
        self._meter.restarts += 1
        _log.warning("Sending every row again, under new keys. %s", error)
        return True


def _checked(values: Any, name: str, ranks: tuple[int, ...]) -> Tensor:
    matrix = as_float_tensor(values, name).detach()
    if matrix.ndim not in ranks or matrix.numel() == 0:
        raise ValueError(f"{name} must be a non-empty matrix, not of shape {tuple(matrix.shape)}.")
    if (row := first_non_finite_row(matrix)) is not None:
        raise ValueError(f"{name} holds NaN or infinity in row {row}. Drop or fill in that row.")
    return matrix
