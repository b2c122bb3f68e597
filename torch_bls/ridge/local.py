"""The system solved on this machine in float64."""

import copy
import dataclasses
from typing import Self

import torch
from torch import Tensor

from torch_bls.errors import warn
from torch_bls.memory import require_square_matrices, zeros
from torch_bls.ridge import blas
from torch_bls.ridge.cholesky import Cholesky, factorise
from torch_bls.ridge.dual import FewRows
from torch_bls.ridge.gram import add_gram, add_padded, converted_blocks, enlarged, pad_columns
from torch_bls.ridge.report import Meter
from torch_bls.ridge.singular import is_reliable, minimum_norm_solve
from torch_bls.ridge.system import Problem, RidgeSystem


class LocalSystem(RidgeSystem):
    protocol = "local"
    precision = "double"

    def __init__(self, problem: Problem, meter: Meter) -> None:
        super().__init__(problem, meter)
        self.device = problem.device
        require_square_matrices(2, self.columns, self.device)
        # What adds up over rows, beside `rhs`. It stays zero while the rows are few.
        self.sums = {"gram": zeros(self.columns, self.columns, torch.float64, self.device)}
        self._few: FewRows | None = FewRows(self.device)
        self._factor: Cholesky | None = None
        self._rows_since_factor: list[Tensor] = []
        self._known_columns = 0  # the leading block of the Gram matrix that is already summed

    def _add_rows(self, A: Tensor, Y: Tensor) -> None:
        if self._few is not None and self.rows + len(A) < self.columns:
            with self.meter.phase("gram"):
                self._few = self._few.with_rows(A, Y)
                self._add_rhs(A, Y)
            return
        self.sum_held_rows()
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

    def sum_held_rows(self) -> None:
        """Leave the dual form for good, so that `sums` covers every row."""
        few, self._few = self._few, None
        if few is not None and few.blocks:
            with self.meter.phase("gram"):
                # New matrices, since a fork or a copy may share the empty ones.
                self.sums = {
                    k: zeros(len(v), v.shape[1], v.dtype, v.device) for k, v in self.sums.items()
                }
                self.rhs = self.rhs[:, :0]
                for A, Y in few.blocks:
                    self._accumulate(A, Y)

    def _accumulate(self, A: Tensor, Y: Tensor) -> None:
        for low, block in converted_blocks(A, self.rhs, self.block_rows, self._buffers):
            add_gram(self.sums["gram"], block, self._known_columns)
            self._add_rhs(block, Y[low : low + len(block)])

    def _add_rhs(self, A: Tensor, Y: Tensor) -> None:
        total, Y = self.rhs.new_zeros(Y.shape[1], self.columns), Y.to(self.rhs).contiguous()
        for low, block in converted_blocks(A, total, 256):
            blas.gemm(total, Y[low : low + len(block)].T, block)
        self.rhs = add_padded(self.rhs, total.T)

    def _solve(self, ridge: float) -> Tensor:
        with self.meter.phase("solve"):
            if few := self._dual(ridge):
                return few.solve(self.noise_columns)
            return self._inverse_times(self.rhs[:, self.noise_columns :], ridge)

    def _pseudoinverse(self, A: Tensor, ridge: float) -> Tensor:
        with self.meter.phase("solve"):
            few = self._dual(ridge)
            return few.pseudoinverse() if few else self._inverse_times(A.T, ridge)

    def _apply_inverse(self, X: Tensor, ridge: float) -> Tensor:
        with self.meter.phase("ridge"):
            few = self._dual(ridge)
            return few.apply_inverse(X) if few else self._inverse_times(X, ridge)

    def _dual(self, ridge: float) -> FewRows | None:
        """The factorised dual system, while rows are few and the ridge is safe for it."""
        if self._few is not None:
            if ridge >= super().smallest_ridge() and self._few.factorise(ridge):
                return self._few
            self.sum_held_rows()
        return None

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
        twin._few, twin._rows_since_factor = copy.copy(self._few), []
        if self._few is None:
            with meter.phase("gram"):
                twin.sums = {**self.sums, "gram": enlarged(self.sums["gram"], self.columns)}
        return twin

    def widen(self, columns: int, meter: Meter) -> Self | None:
        wider = type(self)(dataclasses.replace(self.problem, columns=columns), meter)
        if self._few is None:
            with meter.phase("gram"):
                wider.sums["gram"] = enlarged(self.sums["gram"], columns)
            wider._few, wider._factor, wider._known_columns = None, self._factor, self.columns
        return wider

    def padded(self, columns: int) -> Self:
        """The sums of the same rows, with zeros in the further columns."""
        wider, totals = (
            type(self)(dataclasses.replace(self.problem, columns=columns), self.meter),
            self.totals(),
        )
        gram, rhs = enlarged(totals["gram"], columns), pad_columns(totals["rhs"].T, columns).T
        wider.restore(
            {**wider.sums, "gram": gram, "rhs": rhs, "energy": self.energy}, self.rows, self.trace
        )
        wider.wire_noise, wider.noise_ridge = self.wire_noise, self.noise_ridge
        return wider

    def local_state(self) -> "LocalSystem":
        return self  # increments never change it in place

    def totals(self) -> dict[str, Tensor]:
        """Everything that adds up over rows, for a file or for other ranks."""
        whole = self
        if self._few is not None:
            whole = self.fork(Meter())
            whole.sum_held_rows()
        return {**whole.sums, "rhs": whole.rhs, "energy": whole.energy}

    def restore(self, totals: dict[str, Tensor], rows: int, trace: float) -> None:
        self.sums = {name: totals[name].to(self.device) for name in self.sums}
        self.rhs, self.energy = totals["rhs"].to(self.device), totals["energy"].cpu()
        self.rows, self.trace, self._few, self._factor = rows, trace, None, None
