"""What the protocols share: the certified error of each answer."""

import dataclasses

from torch_bls.memory import CPU
from torch_bls.ridge.report import Meter, Report
from torch_bls.ridge.sums import Sums
from torch_bls.ridge.system import Problem, RidgeSystem

FAILURE_PROBABILITY = 2.0**-40


class OutsourcedSystem(RidgeSystem):
    """Its client works on the CPU, wherever the rows come from."""

    block_rows = 256

    def __init__(self, problem: Problem, meter: Meter, start: Sums | None = None) -> None:
        super().__init__(dataclasses.replace(problem, device=CPU), meter, start)
        self._bounds: dict[float, float] = {}  # by ridge

    def report(self, ridge: float) -> Report:
        return dataclasses.replace(
            super().report(ridge),
            error_bound=self._bounds[ridge],
            failure_probability=(1 + self.rounding.fetches) * FAILURE_PROBABILITY,
        )

    def _record_bound(self, ridge: float, bound: float) -> None:
        self._bounds[ridge] = max(bound, self._bounds.get(ridge, 0.0))
