"""What the protocols share: the errors of each answer."""

import dataclasses
from typing import Self

import torch

from torch_bls.outsourcing import rounding
from torch_bls.ridge.report import Meter, Report
from torch_bls.ridge.system import Problem, RidgeSystem

FAILURE_PROBABILITY = 2.0**-40


class OutsourcedSystem(RidgeSystem):
    """Keeps the two errors of the answer at each ridge, for the report."""

    is_outsourced = True
    block_rows = 256

    def __init__(self, problem: Problem, meter: Meter) -> None:
        super().__init__(problem, meter)
        self._bounds: dict[float, float] = {}
        self._roundings: dict[float, float] = {}

    def fork(self, meter: Meter) -> Self:
        twin = super().fork(meter)
        twin._bounds, twin._roundings = {}, {}
        return twin

    def report(self, ridge: float) -> Report:
        return dataclasses.replace(
            super().report(ridge),
            error_bound=self._bounds[ridge],
            rounding_error=self._roundings[ridge],
            failure_probability=FAILURE_PROBABILITY,
        )

    def _record_bound(self, ridge: float, bound: float) -> None:
        self._bounds[ridge] = max(bound, self._bounds.get(ridge, 0.0))

    def _record_rounding(self, ridge: float, noise: float, *norms: float) -> None:
        """`norms` are the last five fields of `rounding.Solved`."""
        solved = rounding.Solved(ridge, self.rows, self.columns, self.trace, *norms)
        # The keys are orthogonal, and the answer is stored, only to the precision of A.
        own_precision = 8 * torch.finfo(self.problem.dtype).eps
        self._roundings[ridge] = rounding.relative_error(solved, noise) + own_precision
