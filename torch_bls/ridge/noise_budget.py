"""How much rounding a problem can bear.

Independent noise of variance σ² in N rows acts as a further ridge of Nσ². So the calibration rows'
leave-one-out error, as a function of the ridge, tells what a narrow wire would cost.
"""

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from torch_bls.ridge.leave_one_out import LeaveOneOut

_RIDGES = np.logspace(-9, 5, 57)  # in units of a row's energy
_HARMLESS_RISE = 0.005  # as a share of the least error
NEGLIGIBLE_RISE = 1e-7  # as a share of the targets' energy
_MARGIN = 8.0  # since classes can do best with that much less ridge than squared error does


@dataclass(frozen=True, kw_only=True)
class NoiseBudget:
    rows: int  # on which it was measured
    ridges: tuple[float, ...]
    rises: tuple[float, ...]  # of the error at each ridge, as a share of the least error
    given_ridge: float | None  # the least that the user asked for
    least_error: float = 0.0  # of left-out rows, as a share of the targets' energy

    @classmethod
    def measured(cls, A: Tensor, Y: Tensor, given_ridge: float | None) -> "NoiseBudget":
        left_out = LeaveOneOut(A, Y)
        ridges = (left_out.row_energy or 1.0) * _RIDGES
        errors = left_out.errors(ridges.tolist()).sum(dim=0).numpy()
        is_above_best = np.arange(len(ridges)) > errors.argmin()
        rises = np.maximum.accumulate(np.where(is_above_best, errors - errors.min(), 0))
        energy = float(Y.square().sum()) + 1e-290  # so that targets of zero can be divided by
        floor = NEGLIGIBLE_RISE / _HARMLESS_RISE * energy
        return cls(
            rows=len(A),
            ridges=tuple(ridges.tolist()),
            rises=tuple((rises / (errors.min() + floor)).tolist()),
            given_ridge=given_ridge,
            least_error=float(errors.min()) / energy,
        )

    @property
    def harmless_ridge(self) -> float:
        """What noise may add to the ridge, however many rows come: the best one hardly moves."""
        pairs = zip(self.ridges, self.rises, strict=True)
        return max(ridge for ridge, rise in pairs if rise <= _HARMLESS_RISE)

    def limits(self) -> tuple[float, float]:
        """The further ridge up to which the narrowest wire is used, and the next wider one."""
        allowed = self.harmless_ridge / _MARGIN
        narrowest = allowed
        if self.given_ridge:
            narrowest = min(allowed, self.given_ridge / 4)
        # The wider one has a budget of its own on top, or a long stream would end up in floats.
        return narrowest, 2 * allowed

    def scaled(self, factor: float) -> "NoiseBudget":
        """For sums whose ridge has grown by this factor."""
        ridges = tuple(factor * ridge for ridge in self.ridges)
        given_ridge = None if self.given_ridge is None else factor * self.given_ridge
        return replace(self, ridges=ridges, given_ridge=given_ridge)

    def unseen_error(self, rows: int) -> float:
        """The least error that a fit on so many rows makes on new ones, in `least_error`'s unit."""
        return self.least_error * min(1, self.rows / rows)

    def harm(self, noise_ridge: float, rows: int) -> float:
        """The share by which so much noise raises the error at least, through what it drowns."""
        on_own_rows = noise_ridge * min(1, self.rows / rows)
        return float(np.interp(on_own_rows, self.ridges, self.rises))
