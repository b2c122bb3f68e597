"""What the protocols share: the errors of each answer."""

import dataclasses
from typing import Any, Self

import torch

from torch_bls.outsourcing import rounding
from torch_bls.ridge.report import Meter, Report
from torch_bls.ridge.system import Problem, RidgeSystem

FAILURE_PROBABILITY = 2.0**-40

_NEGLIGIBLE_ERROR = 2e-5  # of the targets' energy; a rise below this is no loss


class OutsourcedSystem(RidgeSystem):
    """Keeps the two errors of the answer at each ridge, for the report."""

    is_outsourced = True
    block_rows = 256
    _harmless_ridge = 0.0  # that rounding may add, and move the scores without making them worse

    def __init__(self, problem: Problem, meter: Meter) -> None:
        super().__init__(problem, meter)
        self._bounds: dict[float, float] = {}
        self._roundings: dict[float, dict[str, Any]] = {}

    def fork(self, meter: Meter) -> Self:
        twin = super().fork(meter)
        twin._bounds, twin._roundings = {}, {}
        return twin

    def report(self, ridge: float) -> Report:
        return dataclasses.replace(
            super().report(ridge),
            error_bound=self._bounds[ridge],
            failure_probability=FAILURE_PROBABILITY,
            **self._roundings[ridge],
        )

    def _record_bound(self, ridge: float, bound: float) -> None:
        self._bounds[ridge] = max(bound, self._bounds.get(ridge, 0.0))

    def _record_rounding(self, ridge: float, noise: float, *norms: float) -> None:
        """`norms` are the last five fields of `rounding.Solved`."""
        solved = rounding.Solved(ridge, self.rows, self.columns, self.trace, *norms)
        # The keys are orthogonal, and the answer is stored, only to the precision of A.
        own_precision = 8 * torch.finfo(self.problem.dtype).eps
        figures = {"rounding_error": rounding.relative_error(solved, noise) + own_precision}
        if self.target_norm:
            change, harm = (
                rounding.score_change(solved, noise, ridge) / self.target_norm
                for ridge in (0.0, self._harmless_ridge)
            )
            error = (solved.residual / self.target_norm) ** 2 + _NEGLIGIBLE_ERROR
            figures |= {"prediction_change": change, "rounding_loss": harm**2 / error}
        self._roundings[ridge] = figures
