"""The outcome of a fit or an increment."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch

from torch_bls.data.inputs import InputForm
from torch_bls.data.targets import Targets
from torch_bls.nn.nodes import Nodes
from torch_bls.nn.readout import Readout
from torch_bls.ridge.report import Report
from torch_bls.ridge.system import RidgeSystem
from torch_bls.training.building import Recipe


@dataclass(frozen=True, kw_only=True)
class Predictor:
    """All that prediction needs."""

    form: InputForm
    nodes: Nodes
    readout: Readout
    ridge: float

    def move_to(self, device: torch.device) -> None:
        self.nodes.to(device)
        self.readout.to(device)


@dataclass(frozen=True, kw_only=True)
class History:
    """The little that an increment must know about earlier fits."""

    recipe: Recipe
    targets: Targets
    rows: int
    fingerprint: int
    ridge_is_auto: bool


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """An increment makes a new one and changes nothing in the old, so a failure loses nothing."""

    predictor: Predictor
    history: History | None = None
    report: Report | None = None
    system: RidgeSystem | None = None  # the training state


@contextmanager
def closed_on_failure(system: RidgeSystem) -> Iterator[RidgeSystem]:
    try:
        yield system
    except BaseException:
        system.close()
        raise
