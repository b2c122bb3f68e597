"""A system in which the rows that were summed stand for many more, which correct the weights.

The Gram matrix only says how to turn an error into a step, and a sample says that well enough.
The errors cost columns x outputs a row, where the Gram matrix costs columns² / 2.

The inner system keeps the sample's sums G and B, wherever they are. With ρ the sample's share of
all the weight, this one acts as if its own were (G + λI)/ρ − λI and B/ρ.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torch_bls.ridge.gram import add_padded, pad_columns
from torch_bls.ridge.report import Meter, Report
from torch_bls.ridge.sums import Corrections, Sums
from torch_bls.ridge.system import RemoteSystem, RidgeSystem
from torch_bls.ridge.thin import rough_product, rough_transposed_product

# Of the whole direction. Rows like the sample take a tenth or more, and mostly over half.
_SHORTEST_STEP = 0.04


class CorrectedSystem(RemoteSystem):
    """It is parked as itself only if the inner system is on a worker."""

    def __init__(self, inner: RidgeSystem, ridge: float) -> None:
        """For one whose rows are paused. `ridge` is that of the corrections."""
        super().__init__(inner.problem, inner.meter)
        self.protocol = inner.protocol
        self.block_rows = inner.block_rows
        self.rows = inner.rows
        self.faded_rows = inner.faded_rows
        self.trace = inner.trace
        self.energy = inner.energy
        self.corrections = inner.corrections
        self.ridge = ridge
        self._inner = inner
        self._inner_ridge = ridge  # which stands for `ridge`
        self._share = 1.0
        self._weights: Tensor | None = None  # the solution at `ridge`, while it is known
        self._follow_inner()

    def raise_ridge(self, ridge: float) -> None:
        self._inner_ridge = self._inner_ridge_for(ridge)
        self.ridge = ridge
        self._weights = None

    def scores(self, A: Tensor, outputs: int) -> Tensor:
        """AW at `ridge`, in float64 on the CPU. An output that no row has had so far is zero."""
        if self._weights is None:
            self._weights = self.solve(self.ridge)
        self._weights = pad_columns(self._weights, outputs)
        with self.meter.phase("corrections"):
            return rough_product(A, self._weights)

    def correct(self, A: Tensor, Y: Tensor, errors: Tensor, trace: float, growth: float) -> bool:
        """Learn rows without summing them. They multiply the weight of all rows by `growth`.

        Each output takes the best step along one direction, so no rows can make it diverge. False
        if the sums know so little of these rows that a step would hardly learn them.
        """
        assert self._weights is not None
        signs = self.problem.sign_columns
        with self.meter.phase("corrections"):
            gradient = rough_transposed_product(A, errors).to(self.rhs)
        direction = self.direction(gradient, self.ridge)
        with self.meter.phase("corrections"):
            slope = (gradient * direction).sum(dim=0)
            curvature = slope + rough_product(A, direction).square().sum(dim=0).to(slope)
            if (slope.clamp(min=0) < _SHORTEST_STEP * curvature).any():
                return False
            lengths = torch.where(slope > 0, slope / curvature, 0.0)
            self._weights = self._weights + direction * lengths

            rhs = self._inner.rhs
            change = self._inner.in_own_basis(gradient * lengths * self._share)
            # The sums of random signs grow only as the root of the weight.
            parts = [rhs[:, :signs] / math.sqrt(growth), add_padded(rhs[:, signs:], change)]
            self._inner.replace_rhs(torch.cat(parts, dim=1))
        self._share /= growth
        self.corrections = Corrections(self.rows - self.summed_rows + len(A), self.ridge)
        self._count(Y, trace)
        self._follow_inner()
        return True

    def make_room(self, other_bytes: int) -> None:
        self._inner.make_room(other_bytes)

    def budget_noise(
        self, sample: Callable[[], tuple[Tensor, Tensor]], given_ridge: float | None
    ) -> None:
        self._inner.budget_noise(sample, given_ridge)

    def foresee_rare_columns(self) -> None:
        self._inner.foresee_rare_columns()

    def foresee_weights(self, weights: np.ndarray) -> None:
        self._inner.foresee_weights(weights)

    def pause_rows(self) -> None:
        self._inner.pause_rows()
        self._follow_inner()

    def solve(self, ridge: float) -> Tensor:
        W = self._inner.solve(self._inner_ridge_for(ridge))
        self._follow_inner()
        return W

    def pseudoinverse(self, A: Tensor, ridge: float) -> Tensor:
        raise ValueError("A pseudoinverse needs every row to be summed.")

    def apply_inverse(self, X: Tensor, ridge: float) -> Tensor:
        return self._share * self._inner.apply_inverse(X, self._inner_ridge_for(ridge))

    def direction(self, gradient: Tensor, ridge: float) -> Tensor:
        return self._share * self._inner.direction(gradient, self._inner_ridge_for(ridge))

    def sums(self) -> Sums:
        return self._for_all_rows(self._inner.sums())

    def park(self) -> Sums | RemoteSystem:
        parked = self._inner.park()
        return self._for_all_rows(parked) if isinstance(parked, Sums) else self

    def fork(self, meter: Meter) -> Self:
        assert isinstance(self._inner, RemoteSystem)
        twin = copy.copy(self)
        twin.meter = meter
        twin._inner = self._inner.fork(meter)
        return twin

    def close(self) -> None:
        self._inner.close()

    def smallest_ridge(self) -> float:
        spare = self._inner_ridge - self._inner.smallest_ridge()
        return max(self._least_float64_ridge(), self.ridge - spare / self._share)

    def report(self, ridge: float) -> Report:
        report = self._inner.report(self._inner_ridge_for(ridge))
        if report.rounding_loss is not None:  # the other rows were not rounded
            report = replace(report, rounding_loss=self._share * report.rounding_loss)
        return replace(report, ridge=ridge, rows=self.rows, summed_rows=self.summed_rows)

    def _add_rows(self, A: Tensor, Y: Tensor, weight: np.ndarray) -> None:
        root = math.sqrt(self._share)
        self._inner.add_rows(A * root, Y * root, weight)
        self._weights = None
        self._follow_inner()

    def _end_rows(self) -> None:
        self._inner.end_rows()
        self._follow_inner()

    def _follow_inner(self) -> None:
        self.rhs = self._inner.rhs / self._share
        self.rounding = self._inner.rounding

    def _inner_ridge_for(self, ridge: float) -> float:
        return self._inner_ridge + self._share * (ridge - self.ridge)

    def _for_all_rows(self, sums: Sums) -> Sums:
        if self._share < 1:
            sums = sums.scaled(1 / self._share, self._inner_ridge / self._share - self.ridge)
        return replace(
            sums, rows=self.rows, trace=self.trace, energy=self.energy, corrections=self.corrections
        )
