"""The default solver."""

import dataclasses

from torch_bls import checks
from torch_bls.memory import CPU, require_square_matrices
from torch_bls.ridge.local import LocalSystem
from torch_bls.ridge.mixed import MixedSystem
from torch_bls.ridge.report import Meter
from torch_bls.ridge.solver import RidgeSolver
from torch_bls.ridge.sums import Sums
from torch_bls.ridge.system import Problem

_SYSTEMS = {system.precision: system for system in (LocalSystem, MixedSystem)}


class LocalRidgeSolver(RidgeSolver):
    """Sums the Gram matrix and solves by Cholesky, on the device that holds A.

    Args:
        precision: "double" works in float64. Where the ridge is too small for Cholesky, it warns
            and returns the minimum-norm solution. "mixed" multiplies in float32 and sums in
            float64, about twice as fast, and raises IllConditionedError for too small a ridge.

    >>> torch_bls.LocalRidgeSolver().solve(torch.eye(2), torch.ones(2), ridge=1.0)
    tensor([0.5000, 0.5000])
    """

    def __init__(self, precision: str = "double") -> None:
        self.precision = checks.one_of("precision", precision, _SYSTEMS)

    def open(self, problem: Problem, meter: Meter, start: Sums | None = None) -> LocalSystem:
        precision = self.precision
        if start is not None:  # sums go on as they began, and where they are
            precision = start.precision
            problem = dataclasses.replace(problem, device=start.rhs.device)
        if problem.device.type == "mps":  # Apple's GPUs have no float64
            problem = dataclasses.replace(problem, device=CPU)
        require_square_matrices(2, problem.columns, problem.device)
        return _SYSTEMS[precision](problem, meter, start)

    def open_wider(self, problem: Problem, meter: Meter, narrower: Sums) -> LocalSystem:
        # New columns are exact, so beside rounded ones they would not make a Gram matrix.
        if not narrower.rounding.is_exact:
            return self.open(problem, meter)
        problem = dataclasses.replace(problem, device=narrower.rhs.device)
        system = LocalRidgeSolver(narrower.precision).open(problem, meter)
        system.reuse_corner(narrower)
        return system

    def __repr__(self) -> str:
        return f"LocalRidgeSolver(precision={self.precision!r})"
