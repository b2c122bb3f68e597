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
from torch_bls.training.arguments import FitArguments
from torch_bls.training.layers import Recipe
from torch_bls.training.solving import Solution
from torch_bls.training.streaming import Tally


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


def first_fitted(
    arguments: FitArguments,
    recipe: Recipe,
    nodes: Nodes,
    targets: Targets,
    tally: Tally,
    solution: Solution,
    system: RidgeSystem,
) -> Fitted:
    form, report = arguments.source.form, solution.report
    assert form is not None
    return Fitted(
        predictor=Predictor(form=form, nodes=nodes, readout=solution.readout, ridge=report.ridge),
        history=History(
            recipe=recipe,
            targets=targets,
            rows=system.rows,
            fingerprint=tally.fingerprint % 2**64,
            ridge_is_auto=arguments.ridges is None,
        ),
        report=report,
        system=system,
    )


@contextmanager
def closed_on_failure(system: RidgeSystem) -> Iterator[RidgeSystem]:
    try:
        yield system
    except BaseException:
        system.close()
        raise
