"""The system solved on this machine in float64."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_bls.arrays import norm
from torch_bls.errors import warn
from torch_bls.memory import require_square_matrices, sized_for, zeros
from torch_bls.ridge import blas, rounding_error
from torch_bls.ridge.cholesky import Cholesky, factorise
from torch_bls.ridge.dual import FewRows
from torch_bls.ridge.gram import add_gram, add_padded, converted_blocks, enlarged
from torch_bls.ridge.report import Meter, Report
from torch_bls.ridge.singular import fixed_probes, is_reliable, minimum_norm_solve
from torch_bls.ridge.sums import Sums
from torch_bls.ridge.system import Problem, RidgeSystem

# Updating a factor is faster than making a new one, for up to one new row in so many columns.
_COLUMNS_PER_UPDATED_ROW = 16


class LocalSystem(RidgeSystem):
    """It holds the rows themselves while they are fewer than the columns, and then their sums."""

    protocol = "local"
    precision = "double"

    def __init__(self, problem: Problem, meter: Meter, start: Sums | None = None) -> None:
        super().__init__(problem, meter, start)
        self.device = problem.device
        self._few_rows: FewRows | None = FewRows(self.device)
        self._gram = zeros(0, 0, torch.float64, self.device)
        self._owns_gram = False  # one that came with `start` is copied before it is changed
        self._factor: Cholesky | None = None
        self._rows_since_factor: list[Tensor] = []
        self._known_columns = 0  # the leading block of the Gram matrix that is already summed
        if start is not None:
            self._few_rows = start.few_rows
            self._factor = start.factor
            if start.gram is not None:
                self._gram = start.gram

    def reuse_corner(self, narrower: Sums) -> None:
        """Before any row: the sums of the very rows that will come, over their first columns."""
        if narrower.gram is not None:
            self._few_rows = None
            self._gram = narrower.gram
            self._factor = narrower.factor
            self._known_columns = narrower.columns

    def make_room(self, other_bytes: int) -> None:
        require_square_matrices(2, self.columns, self.device, other_bytes)

    def solve(self, ridge: float) -> Tensor:
        with self.meter.phase("solve"):
            dual = self._dual(ridge)
            if dual is not None:
                return dual.solve(self.problem.sign_columns)
            W = self._inverse_times(self._target_rhs, ridge)
            if self.rounding.noise is not None:
                self._gauge_rounding(W, ridge, self.rounding.noise.to(W))
            return W

    def pseudoinverse(self, A: Tensor, ridge: float) -> Tensor:
        with self.meter.phase("solve"):
            dual = self._dual(ridge)
            if dual is not None:
                return dual.pseudoinverse()
            return self._inverse_times(A.T, ridge)

    def apply_inverse(self, X: Tensor, ridge: float) -> Tensor:
        with self.meter.phase("ridge"):
            dual = self._dual(ridge)
            if dual is not None:
                return dual.apply_inverse(X)
            return self._inverse_times(X, ridge)

    def leverages(self, X: Tensor, ridge: float) -> Tensor:
        """From one triangular solve, where the inverse would take two."""
        with self.meter.phase("ridge"):
            factor = None
            if self._dual(ridge) is None:
                factor = self._reliable_factor(ridge)
            if factor is None:
                return super().leverages(X, ridge)
            return factor.half_solve(X).square_().sum(dim=0)

    def replace_rhs(self, rhs: Tensor) -> None:
        if self._few_rows is not None:  # whose targets would no longer be those of `rhs`
            self._start_summing()
        self.rhs = rhs

    def sums(self) -> Sums:
        is_factor_current = not self._rows_since_factor and not self._known_columns
        return Sums(
            rows=self.rows,
            faded_rows=self.faded_rows,
            trace=self.trace,
            rhs=self.rhs,
            energy=self.energy,
            gram=self._gram if self._few_rows is None else None,
            few_rows=self._few_rows,
            precision=self.precision,
            rounding=self.rounding,
            factor=self._factor if is_factor_current else None,
            corrections=self.corrections,
        )

    def report(self, ridge: float) -> Report:
        """It has no certificate, so the error of fetched sums counts as rounding."""
        report = super().report(ridge)
        if not self.rounding.gram_error:
            return report
        from_fetches = self.rounding.gram_error / ridge if ridge else 1.0
        return replace(report, rounding_error=(report.rounding_error or 0.0) + from_fetches)

    def _add_rows(self, A: Tensor, Y: Tensor, weight: np.ndarray) -> None:
        with self.meter.phase("gram"):
            if self._few_rows is not None and self.rows + len(A) < self.columns:
                self._few_rows = self._few_rows.with_rows(A, Y)
                self._add_rhs(A, Y)
                return
            self._start_summing()
            self._accumulate(A, Y)
        if self._factor is not None and not self._known_columns:
            self._note_for_factor(A)

    def _start_summing(self) -> None:
        """Have a Gram matrix of this system's own, which covers every row so far."""
        if self._owns_gram:
            return
        self._gram = enlarged(self._gram, self.columns)
        self._owns_gram = True
        held = self._few_rows
        self._few_rows = None
        if held is not None and held.blocks:
            self.rhs = self.rhs[:, :0]
            for A, Y in held.blocks:
                self._accumulate(A, Y)

    def _accumulate(self, A: Tensor, Y: Tensor) -> None:
        for low, block in converted_blocks(A, self.rhs, self.block_rows, self._buffers):
            add_gram(self._gram, block, self._known_columns)
            self._add_rhs(block, Y[low : low + len(block)])

    def _add_rhs(self, A: Tensor, Y: Tensor) -> None:
        total = self.rhs.new_zeros(Y.shape[1], self.columns)
        Y = Y.to(self.rhs).contiguous()
        for low, block in converted_blocks(A, total, sized_for(self.device, 256)):
            blas.gemm(total, Y[low : low + len(block)].T, block)
        self.rhs = add_padded(self.rhs, total.T)

    def _note_for_factor(self, A: Tensor) -> None:
        new_rows = len(A) + sum(map(len, self._rows_since_factor))
        if self.device.type == "cpu" and new_rows <= self.columns // _COLUMNS_PER_UPDATED_ROW:
            self._rows_since_factor.append(A.to(self.device, copy=True))
        else:
            self._factor = None
            self._rows_since_factor = []

    def _dual(self, ridge: float) -> FewRows | None:
        """The factorised dual system, while rows are few and the ridge is safe for it."""
        if self._few_rows is None:
            return None
        if ridge >= self._least_float64_ridge() and self._few_rows.factorise(ridge):
            return self._few_rows
        self._start_summing()
        return None

    def _inverse_times(self, B: Tensor, ridge: float) -> Tensor:
        factor = self._reliable_factor(ridge)
        if factor is not None:
            return factor.solve(B)
        solution, rank = minimum_norm_solve(self._gram, B, ridge)
        warn(
            f"At ridge={ridge:.3g} the problem is singular to working precision (rank {rank} of "
            f"{self.columns} columns), so Cholesky gave way to a slower eigendecomposition and the "
            "minimum-norm solution. A larger ridge avoids this."
        )
        return solution

    def _reliable_factor(self, ridge: float) -> Cholesky | None:
        factor = self._factorise(ridge)
        if factor is not None and is_reliable(factor, self._gram):
            return factor
        self._factor = None  # the eigenvectors that replace it need the memory
        return None

    def _factorise(self, ridge: float) -> Cholesky | None:
        factor = self._factor
        self._factor = None
        if factor is not None and factor.ridge != ridge:
            factor = None
        if factor is not None and self._rows_since_factor:
            factor = factor.with_rows(torch.cat(self._rows_since_factor))
        if factor is None or len(factor.lower) < self.columns:
            factor = factorise(self._gram, ridge, corner=factor)
        self._factor = factor
        self._rows_since_factor = []
        self._known_columns = 0
        return factor

    def _gauge_rounding(self, W: Tensor, ridge: float, column_noise: Tensor) -> None:
        """Noise differs by column, so it is weighed by what it meets: W, and the inverse."""
        probes = fixed_probes(self.columns, rounding_error.GAIN_PROBES, self.device)
        both = torch.cat([probes, probes * column_noise[:, None]], dim=1)
        plain, noisy = self._inverse_times(both, ridge).chunk(2, dim=1)
        noise_in_inverse = norm(noisy) / norm(plain)
        noise_in_weights = norm(W * column_noise[:, None]) / (norm(W) or 1.0)
        B = self._target_rhs
        solve_error = min(1.0, self.solve_error(ridge))
        norms = rounding_error.Norms(
            targets=self._target_norm,
            rhs=norm(B),
            weights=norm(W),
            residual=rounding_error.residual_norm(self._target_norm, W, B, solve_error),
            inverse=norm(plain) / math.sqrt(plain.shape[1]),
        )
        self._record_rounding(ridge, max(noise_in_inverse, noise_in_weights), norms)

    def solve_error(self, ridge: float) -> float:
        """About the largest relative error from Cholesky's rounding, and from fetched sums."""
        if ridge == 0:
            return math.inf
        return (8 * self._float64_error(self.trace) + self.rounding.gram_error) / ridge
