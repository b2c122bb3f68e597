"""The local system with float32 products summed in float64, and a measure of what that loses."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_bls.errors import IllConditionedError
from torch_bls.memory import sized_for
from torch_bls.ridge.cholesky import Cholesky
from torch_bls.ridge.gram import add_gram, add_padded, spans
from torch_bls.ridge.local import LocalSystem
from torch_bls.ridge.report import Meter
from torch_bls.ridge.singular import fixed_probes
from torch_bls.ridge.sums import (
    LARGEST_WEIGHT_ERROR,
    SKETCH_PROBES,
    Sums,
    least_mixed_ridge,
    mixed_error,
)
from torch_bls.ridge.system import Problem, round_ridge_up
from torch_bls.ridge.thin import thin_products

_CENTRED_ROWS = 1024
_PANEL_ROWS = 128  # of the Gram matrix, so that a panel stays in the cache


class MixedSystem(LocalSystem):
    precision = "mixed"
    block_rows = 4096

    def __init__(self, problem: Problem, meter: Meter, start: Sums | None = None) -> None:
        super().__init__(problem, meter, start)
        self._probes = fixed_probes(self.columns, SKETCH_PROBES, self.device)
        self._sketch = torch.zeros_like(self._probes)  # Aᵀ(AΓ), in float64 throughout
        if start is not None and start.sketch is not None:
            self._sketch = start.sketch
        self._found_sound: tuple[float, int] | None = None  # a ridge, and for how many rows

    def sums(self) -> Sums:
        sums = super().sums()
        if sums.gram is None:
            return sums
        return replace(sums, sketch=self._sketch)

    def smallest_ridge(self) -> float:
        if self._few_rows is not None:  # the dual system is in float64
            return super().smallest_ridge()
        return max(super().smallest_ridge(), least_mixed_ridge(self._gram, self._sketch))

    def _accumulate(self, A: Tensor, Y: Tensor) -> None:
        Y = Y.to(self._probes)
        sketch, rhs = thin_products(A, self._probes, torch.cat([Y, Y.new_ones(len(Y), 1)], dim=1))
        self._sketch = self._sketch + sketch
        self.rhs = add_padded(self.rhs, rhs[:, :-1])

        # Column means would dominate the rounding error, so they are added back in float64.
        mean = rhs[:, -1] / len(A)
        shift = mean.float()
        height = self.columns + _CENTRED_ROWS
        scratch = self._buffers.take(height, self.columns, torch.float32, self.device)
        products = scratch[: self.columns]
        centred = scratch[self.columns :]
        panel_rows = sized_for(self.device, _PANEL_ROWS)
        for low, high in spans(self.columns, panel_rows, self._known_columns):
            products[low:high, :high] = 0
        for block in A.split(_CENTRED_ROWS):
            torch.sub(block.to(centred), shift, out=centred[: len(block)])
            add_gram(products, centred[: len(block)], self._known_columns)
        left = len(A) * torch.stack([shift.double(), mean - shift], dim=1)
        right = torch.stack([mean, shift.double()])
        for low, high in spans(self.columns, panel_rows, self._known_columns):
            rows = self._gram[low:high, :high]
            rows.add_(products[low:high, :high]).addmm_(left[low:high], right[:, :high])

    def _reliable_factor(self, ridge: float) -> Cholesky:
        if self._factor and self._factor.ridge == ridge and self._found_sound == (ridge, self.rows):
            return self._factor
        gram_error = mixed_error(self._gram, self._sketch)  # before the factor takes its memory
        factor = self._factorise(ridge)
        if factor is not None:
            error = float(factor.solve(gram_error).norm() / self._probes.norm())
            if error <= LARGEST_WEIGHT_ERROR:
                self._found_sound = (ridge, self.rows)
                return factor
        suggested = round_ridge_up(max(self.smallest_ridge(), 2 * ridge))
        raise IllConditionedError(
            f"ridge={ridge:.3g} is too small for precision='mixed': float32 rounding would swamp "
            f"the weights. Use ridge={suggested:g} or more, ridge='auto', or precision='double'.",
            suggested,
        )
