"""Fading sums that a worker holds: they stay as they are, and later rows are enlarged instead."""

from dataclasses import replace

from torch import Tensor

from torch_bls.ridge.scaled import ScaledSystem
from torch_bls.ridge.sums import Sums
from torch_bls.ridge.system import RidgeSystem

# Of a row's weight. Beyond it the sums are fetched and faded here, lest float32 overflow.
MOST_ENLARGEMENT = 1e12


class FadedSystem(ScaledSystem):
    @classmethod
    def of(cls, system: RidgeSystem, decay: float) -> "FadedSystem":
        """Takes over a system that no other has a use for."""
        faded = system if isinstance(system, cls) else cls(system)
        faded._fade(decay)
        return faded

    @property
    def enlargement(self) -> float:
        return self._share

    def roughly_apply_inverse(self, X: Tensor, ridge: float) -> Tensor:
        return self._share * self._inner.roughly_apply_inverse(X, self._inner_ridge_for(ridge))

    def smallest_ridge(self) -> float:
        return self._inner.smallest_ridge() / self._share

    def _fade(self, decay: float) -> None:
        self._share /= decay
        self.faded_rows = self.rows - decay * (self.rows - self.faded_rows)
        self.trace *= decay
        self.energy = decay * self.energy
        self._follow_inner()

    def _follow_inner(self) -> None:
        super()._follow_inner()
        self.rounding = self.rounding.faded(1 / self._share)

    def _inner_ridge_for(self, ridge: float) -> float:
        return self._share * ridge

    def _for_all_rows(self, sums: Sums) -> Sums:
        return replace(sums.faded(1 / self._share), faded_rows=self.faded_rows)
