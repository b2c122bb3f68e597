"""A system in which the rows that were summed stand for many more, which correct the weights.

The Gram matrix only says how to turn an error into a step, and a sample says that well enough.
The errors cost columns x outputs a row, where the Gram matrix costs columns² / 2.

The inner system keeps the sample's sums G and B, wherever they are. With ρ the sample's share of
all the weight, this one acts as if its own were (G + λI)/ρ − λI and B/ρ.

With H = G + λI for m summed rows, and t rows before a block B, its gradient is g = Bᵀ(Y − BW) and d
= H⁻¹g. Each output adds d times gᵀd / (gᵀd · t/m + ‖Bd‖²), the best step along d.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_bls.ridge.gram import add_padded, pad_columns
from torch_bls.ridge.scaled import ScaledSystem
from torch_bls.ridge.sums import Corrections, Sums
from torch_bls.ridge.system import RidgeSystem
from torch_bls.ridge.thin import rough_product, rough_transposed_product

# Of the whole direction. Rows like the sample take a tenth or more, and mostly over half.
_SHORTEST_STEP = 0.04


class CorrectedSystem(ScaledSystem):
    def __init__(self, inner: RidgeSystem, ridge: float) -> None:
        """For one whose rows are paused. `ridge` is that of the corrections."""
        super().__init__(inner)
        self.ridge = ridge
        self._inner_ridge = ridge  # which stands for `ridge`
        self._weights: Tensor | None = None  # the solution at `ridge`, while it is known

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

    def smallest_ridge(self) -> float:
        spare = self._inner_ridge - self._inner.smallest_ridge()
        return max(self._least_float64_ridge(), self.ridge - spare / self._share)

    def _add_rows(self, A: Tensor, Y: Tensor, weight: np.ndarray) -> None:
        super()._add_rows(A, Y, weight)
        self._weights = None

    def _inner_ridge_for(self, ridge: float) -> float:
        return self._inner_ridge + self._share * (ridge - self.ridge)

    def _for_all_rows(self, sums: Sums) -> Sums:
        if self._share < 1:
            sums = sums.scaled(1 / self._share, self._inner_ridge / self._share - self.ridge)
        return replace(
            sums, rows=self.rows, trace=self.trace, energy=self.energy, corrections=self.corrections
        )
