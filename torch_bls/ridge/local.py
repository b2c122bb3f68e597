"""The system solved on this machine in float64."""

from typing import Self

import torch
from torch import Tensor

from torch_bls.errors import warn
from torch_bls.memory import require_square_matrices, zeros
from torch_bls.ridge.cholesky import Cholesky, factorise
from torch_bls.ridge.gram import add_gram, add_padded, enlarged, thin_products
from torch_bls.ridge.report import Meter
from torch_bls.ridge.singular import is_reliable, minimum_norm_solve
from torch_bls.ridge.system import RidgeSystem


class LocalSystem(RidgeSystem):
    protocol = "local"
    precision = "double"

    def __init__(self, columns: int, device: torch.device, meter: Meter) -> None:
        super().__init__(columns, meter)
        require_square_matrices(2, columns, device)
        self.device = device
        # Everything that adds up over rows; `rhs` is AᵀY.
        self.sums = {
            "gram": zeros(columns, columns, torch.float64, device),
            "rhs": zeros(columns, 0, torch.float64, device),
        }
        self._factor: Cholesky | None = None
        self._rows_since_factor: list[Tensor] = []
        self._known_columns = 0  # the leading block of the Gram matrix that is already summed

    def _add_rows(self, A: Tensor, Y: Tensor) -> None:
        with self.meter.phase("gram"):
            self._accumulate(A, Y)
        if self._factor is None or self._known_columns:
            return
        # Past this many rows, factorising afresh is faster than updating.
        new_rows = len(A) + sum(map(len, self._rows_since_factor))
        if self.device.type == "cpu" and new_rows <= self.columns // 16:
            self._rows_since_factor.append(A.to(self.device, copy=True))
        else:
            self._factor, self._rows_since_factor = None, []

    def _accumulate(self, A: Tensor, Y: Tensor) -> None:
        add_gram(self.sums["gram"], A, self._known_columns)
        _, rhs = thin_products(A, self.sums["rhs"][:, :0], Y)
        self.sums["rhs"] = add_padded(self.sums["rhs"], rhs)

    def _solve(self, ridge: float) -> Tensor:
        with self.meter.phase("solve"):
            return self._inverse_times(self.sums["rhs"], ridge)

    def _pseudoinverse(self, A: Tensor, ridge: float) -> Tensor:
        with self.meter.phase("solve"):
            return self._inverse_times(A.T, ridge)

    def _inverse_times(self, B: Tensor, ridge: float) -> Tensor:
        factor = self._factorise(ridge)
        if factor is not None and is_reliable(factor, self.sums["gram"]):
            return factor.solve(B)
        self._factor = factor = None  # the eigenvectors need the room
        solution, rank = minimum_norm_solve(self.sums["gram"], B, ridge)
        warn(
            f"At ridge={ridge:.3g} the problem is singular to working precision (rank {rank} of "
            f"{self.columns} columns), so Cholesky gave way to a slower eigendecomposition and the "
            "minimum-norm solution. A larger ridge avoids this."
        )
        return solution

    def _factorise(self, ridge: float) -> Cholesky | None:
        factor, self._factor = self._factor, None
        if factor is not None and factor.ridge != ridge:
            factor = None
        if factor is not None and self._rows_since_factor:
            factor = factor.with_rows(torch.cat(self._rows_since_factor))
        if factor is None or len(factor.lower) < self.columns:
            factor = factorise(self.sums["gram"], ridge, corner=factor)
        self._factor, self._rows_since_factor, self._known_columns = factor, [], 0
        return factor

    def fork(self, meter: Meter) -> Self:
        require_square_matrices(2, self.columns, self.device)
        twin = super().fork(meter)
        with meter.phase("gram"):
            twin.sums = {**self.sums, "gram": enlarged(self.sums["gram"], self.columns)}
        twin._rows_since_factor = []
        return twin

    def widen(self, columns: int, meter: Meter) -> Self:
        wider = type(self)(columns, self.device, meter)
        with meter.phase("gram"):
            wider.sums["gram"] = enlarged(self.sums["gram"], columns)
        wider._factor, wider._known_columns = self._factor, self.columns
        return wider
