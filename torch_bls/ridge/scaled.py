"""A system whose sums are a multiple of an inner one's, which may stay on a worker as they are."""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import numpy as np
from torch import Tensor

from torch_bls.ridge.report import Meter, Report
from torch_bls.ridge.sums import Sums
from torch_bls.ridge.system import RemoteSystem, RidgeSystem


class ScaledSystem(RemoteSystem):
    """It is parked as itself only if the inner system is on a worker."""

    def __init__(self, inner: RidgeSystem) -> None:
        super().__init__(inner.problem, inner.meter)
        self.protocol = inner.protocol
        self.block_rows = inner.block_rows
        self.rows = inner.rows
        self.faded_rows = inner.faded_rows
        self.trace = inner.trace
        self.energy = inner.energy
        self.corrections = inner.corrections
        self.can_fetch_sums = not isinstance(inner, RemoteSystem) or inner.can_fetch_sums
        self._inner = inner
        self._share = 1.0  # of this system's weight, that the inner one has
        self._follow_inner()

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
        raise ValueError("A pseudoinverse needs every row to be summed as it is.")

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

    def report(self, ridge: float) -> Report:
        report = self._inner.report(self._inner_ridge_for(ridge))
        if report.rounding_loss is not None:  # the other rows were not rounded
            report = replace(report, rounding_loss=min(1.0, self._share) * report.rounding_loss)
        return replace(report, ridge=ridge, rows=self.rows, summed_rows=self.summed_rows)

    def _add_rows(self, A: Tensor, Y: Tensor, weight: np.ndarray) -> None:
        root = math.sqrt(self._share)
        self._inner.add_rows(A * root, Y * root, weight)
        self._follow_inner()

    def _end_rows(self) -> None:
        self._inner.end_rows()
        self._follow_inner()

    def _follow_inner(self) -> None:
        self.rhs = self._inner.rhs / self._share
        self.rounding = self._inner.rounding

    @abstractmethod
    def _inner_ridge_for(self, ridge: float) -> float: ...

    @abstractmethod
    def _for_all_rows(self, sums: Sums) -> Sums:
        """This system's own, given the inner one's."""
