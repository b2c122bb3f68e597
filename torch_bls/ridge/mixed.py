"""The local system with float32 products summed in float64, and a measure of what that loses."""

import math
from typing import Self

import torch
from torch import Tensor

from torch_bls.errors import IllConditionedError
from torch_bls.ridge.gram import (
    add_gram,
    add_padded,
    pad_columns,
    spans,
    symmetric_product,
    thin_products,
)
from torch_bls.ridge.local import LocalSystem
from torch_bls.ridge.report import Meter
from torch_bls.ridge.singular import fixed_probes
from torch_bls.ridge.system import Problem, round_ridge_up

_PROBES = 4
_CENTRED_ROWS = 1024
_LARGEST_WEIGHT_ERROR = 0.05  # relative, along a typical direction


class MixedSystem(LocalSystem):
    precision = "mixed"
    block_rows = 4096

    def __init__(self, problem: Problem, meter: Meter) -> None:
        super().__init__(problem, meter)
        self._probes = fixed_probes(self.columns, _PROBES, self.device)
        self.sums["sketch"] = torch.zeros_like(self._probes)  # Aᵀ(AΓ), in float64 throughout
        self._found_sound: tuple[float, int] | None = None  # a ridge, and for how many rows

    def _accumulate(self, A: Tensor, Y: Tensor) -> None:
        Y = Y.to(self._probes)
        sketch, rhs = thin_products(A, self._probes, torch.cat([Y, Y.new_ones(len(Y), 1)], dim=1))
        self.sums["sketch"] = self.sums["sketch"] + sketch
        self.rhs = add_padded(self.rhs, rhs[:, :-1])

        # Column means would dominate the rounding error, so they are added back in float64.
        mean = rhs[:, -1] / len(A)
        shift = mean.float()
        height = self.columns + _CENTRED_ROWS
        scratch = self._buffers.take(height, self.columns, torch.float32, self.device)
        products, centred = scratch[: self.columns], scratch[self.columns :]
        for low, high in spans(self.columns, 128, self._known_columns):
            products[low:high, :high] = 0
        for block in A.split(_CENTRED_ROWS):
            torch.sub(block.to(centred), shift, out=centred[: len(block)])
            add_gram(products, centred[: len(block)], self._known_columns)
        left = len(A) * torch.stack([shift.double(), mean - shift], dim=1)
        right = torch.stack([mean, shift.double()])
        for low, high in spans(self.columns, 128, self._known_columns):
            rows = self.sums["gram"][low:high, :high]
            rows.add_(products[low:high, :high]).addmm_(left[low:high], right[:, :high])

    def _inverse_times(self, B: Tensor, ridge: float) -> Tensor:
        if self._factor and self._factor.ridge == ridge and self._found_sound == (ridge, self.rows):
            return self._factor.solve(B)
        gram_error = self._gram_error()  # before the factor takes its memory
        factor = self._factorise(ridge)
        if factor is not None:
            error = float(factor.solve(gram_error).norm() / self._probes.norm())
            if error <= _LARGEST_WEIGHT_ERROR:
                self._found_sound = (ridge, self.rows)
                return factor.solve(B)
        suggested = round_ridge_up(max(self.smallest_ridge(), 2 * ridge))
        raise IllConditionedError(
            f"ridge={ridge:.3g} is too small for precision='mixed': float32 rounding would swamp "
            f"the weights. Use ridge={suggested:g} or more, ridge='auto', or precision='double'.",
            suggested,
        )

    def padded(self, columns: int) -> Self:
        wider, totals = super().padded(columns), self.totals()
        # The probes are new, so the sketch is made to show the same error as before.
        error = symmetric_product(totals["gram"], self._probes) - totals["sketch"]
        exact = symmetric_product(wider.sums["gram"], wider._probes)
        wider.sums["sketch"] = exact - pad_columns(error.T, columns).T
        return wider

    def smallest_ridge(self) -> float:
        if self._few is not None:  # the dual system is in float64
            return super().smallest_ridge()
        noise = float(self._gram_error().norm() / self._probes.norm())
        if not math.isfinite(noise):
            raise ValueError("The values are too large for float32. Use precision='double'.")
        # Few columns can gather all the error in one direction; many spread it.
        margin = 1.5 + 8 / math.sqrt(self.columns)
        return max(super().smallest_ridge(), margin * noise / _LARGEST_WEIGHT_ERROR)

    def _gram_error(self) -> Tensor:
        return symmetric_product(self.sums["gram"], self._probes) - self.sums["sketch"]
