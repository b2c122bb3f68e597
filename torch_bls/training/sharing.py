"""What the ranks of a data-parallel fit hold in common: settings, layers, classes and sums."""

import torch

from torch_bls.data.targets import ClassTargets, Targets
from torch_bls.nn.nodes import Nodes
from torch_bls.ridge.local import LocalSystem
from torch_bls.ridge.local_solver import LocalRidgeSolver
from torch_bls.ridge.system import RidgeSystem
from torch_bls.training.request import Request
from torch_bls.training.settings import Settings
from torch_bls.training.team import Team


def require_agreement(team: Team, settings: Settings, request: Request) -> None:
    """Ranks that differ would hang in a collective, or add up sums that do not belong together."""
    if team.size == 1:
        return
    mine = {
        **{name: repr(value) for name, value in vars(settings).items()},
        "input shape": request.source.form,
        "target shape": request.first_row.y.shape[1:],
        "validation": request.validation is None,
    }
    del mine["seed"], mine["device"]
    everyone = team.gather(lambda: mine)
    if differing := [name for name in mine if any(other[name] != mine[name] for other in everyone)]:
        raise ValueError(f"The ranks differ in {', '.join(differing)}. Give them all the same.")
    if not isinstance(settings.solver, LocalRidgeSolver | None):
        raise ValueError(
            "distributed= shares a local fit among ranks. To spread an outsourced fit, run it in "
            "one process and connect to several workers."
        )


def copy_first_rank(team: Team, nodes: Nodes) -> None:
    """Rounding, or a custom module's own initialisation, can differ from rank to rank."""
    if team.size > 1:
        state = {name: tensor.cpu() for name, tensor in nodes.state_dict().items()}
        nodes.load_state_dict(team.gather(lambda: state if team.rank == 0 else {})[0])


def add_up(team: Team, system: RidgeSystem, targets: Targets) -> None:
    """Leave every rank with the classes and the sums of all the shards."""
    if team.size == 1:
        return
    assert isinstance(system, LocalSystem)
    with system.meter.phase("all-reduce"):
        if isinstance(targets, ClassTargets):
            system.sums["rhs"] = _on_common_classes(team, system.sums["rhs"], targets)
        for total in system.sums.values():
            team.add_up(total)
        counts = team.gather(lambda: (system.rows, system.trace))
        system.rows, system.trace = (sum(column) for column in zip(*counts, strict=True))


def _on_common_classes(team: Team, rhs: torch.Tensor, targets: ClassTargets) -> torch.Tensor:
    own, targets.labels = targets.labels, []
    for labels in team.gather(lambda: own):
        targets.include(labels)
    common = rhs.new_zeros(len(rhs), len(targets.labels))
    common[:, [targets.labels.index(label) for label in own]] = rhs
    return common
