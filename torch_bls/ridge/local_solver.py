"""The default solver."""

import dataclasses

import torch

from torch_bls import checks
from torch_bls.ridge.local import LocalSystem
from torch_bls.ridge.mixed import MixedSystem
from torch_bls.ridge.report import Meter
from torch_bls.ridge.solver import RidgeSolver
from torch_bls.ridge.system import Problem

_SYSTEMS = {system.precision: system for system in (LocalSystem, MixedSystem)}


class LocalRidgeSolver(RidgeSolver):
    """Sums the Gram matrix and solves by Cholesky, on the device that holds A.

    Args:
        precision: "double" works in float64. Where the ridge is too small for Cholesky, it warns
            and returns the minimum-norm solution. "mixed" multiplies in float32 and sums in
            float64, about twice as fast, and raises IllConditionedError for too small a ridge.
    """

    def __init__(self, precision: str = "double") -> None:
        self.precision = checks.one_of("precision", precision, _SYSTEMS)

    def open_system(self, problem: Problem, meter: Meter) -> LocalSystem:
        # Apple's GPUs have no float64.
        if problem.device.type == "mps":
            problem = dataclasses.replace(problem, device=torch.device("cpu"))
        return _SYSTEMS[self.precision](problem, meter)

    def __repr__(self) -> str:
        return f"LocalRidgeSolver(precision={self.precision!r})"
