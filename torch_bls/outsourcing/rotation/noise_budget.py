"""How much rounding a problem can bear.

Independent noise of variance σ² in N rows acts as a further ridge of Nσ². So the calibration rows'
leave-one-out error, as a function of the ridge, tells what a wire would cost.
"""

import numpy as np
from torch import Tensor

from torch_bls.ridge.leave_one_out import LeaveOneOut

_HARMLESS, _NEGLIGIBLE = 0.005, 1e-7  # a rise in error: of the least, and of the targets' energy
_MARGIN = 8.0  # since a choice among classes does best with so much less than squared error does


class NoiseBudget:
    def __init__(self, A: Tensor, Y: Tensor) -> None:
        left_out, self._rows = LeaveOneOut(A, Y), len(A)
        self._ridges = (left_out.row_energy or 1.0) * np.logspace(-9, 5, 57)
        errors = left_out.errors(self._ridges.tolist()).sum(dim=0).numpy()
        floor = _NEGLIGIBLE / _HARMLESS * float(Y.square().sum()) + 1e-300
        self._rises = np.where(np.arange(57) > errors.argmin(), errors - errors.min(), 0)
        self._rises = np.maximum.accumulate(self._rises) / (errors.min() + floor)
        # What the wire may add to the ridge, however many rows come: the best one hardly moves.
        self.harmless_ridge = float(self._ridges[self._rises <= _HARMLESS][-1])
        self.ridge = self.harmless_ridge / _MARGIN

    def harm(self, noise_ridge: float, rows: int) -> float:
        """The share by which so much noise raises the error at least, through what it drowns."""
        return float(np.interp(noise_ridge * min(1, self._rows / rows), self._ridges, self._rises))
