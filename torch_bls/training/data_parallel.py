"""One fit on the shards of several ranks: the same stages, with an exchange at each seam."""

import dataclasses
from collections import Counter
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torch_bls.data.rows import Reservoir, Rows, concatenate
from torch_bls.data.source import Source
from torch_bls.data.targets import ClassTargets, Label, Targets
from torch_bls.errors import BLSError
from torch_bls.nn.nodes import Nodes
from torch_bls.nn.seeds import resolve_seed
from torch_bls.ridge.local import LocalSystem
from torch_bls.ridge.local_solver import LocalRidgeSolver
from torch_bls.ridge.report import Meter
from torch_bls.training import calibration, solving
from torch_bls.training.arguments import FitArguments
from torch_bls.training.fitted import Fitted, first_fitted
from torch_bls.training.ridge_choice import choose_ridge
from torch_bls.training.settings import Settings
from torch_bls.training.streaming import Tally, require_classes, stream

T = TypeVar("T")


@torch.no_grad()
def fit_on_ranks(check: Callable[[], FitArguments], settings: Settings, group: Any) -> Fitted:
    """`group` is a process group, or True for the default one."""
    ranks, meter = Ranks(group), Meter()
    arguments = ranks.own(check)
    source, progress = arguments.source, arguments.progress if ranks.rank == 0 else False
    source.shard = (ranks.rank, ranks.size)
    settings = _agreed(ranks, settings, arguments)
    plan = ranks.own(calibration.plan_for, settings, source)
    system = ranks.own(plan.solver.open_system, plan.columns, plan.device, meter)
    assert isinstance(system, LocalSystem)

    with meter.phase("calibration"):
        sample = _common_sample(ranks, source)
        counted = ranks.gather(calibration.class_totals, source, settings, sample)
        totals = sum(counted, Counter[Label]())
        nodes, targets = ranks.own(calibration.calibrate, sample, totals, settings, plan)
        _copy_first_rank(ranks, nodes)

    tally = _common_tally(ranks.gather(stream, source, nodes, targets, system, progress))
    with meter.phase("all-reduce"):
        _add_up(ranks, system, targets)
    require_classes(targets, tally)

    ridges = arguments.ridges
    if ridges is None:
        ridges = (ranks.gather(choose_ridge, tally.sample.rows, nodes, targets, system)[0],)

    readouts = ranks.own(solving.readouts_by_ridge, system, ridges, nodes, targets)
    scored = ranks.gather(solving.validation_totals, system, arguments.validation, nodes, readouts)
    solution = solving.best_solution(system, readouts, np.sum(scored, axis=0))
    return first_fitted(arguments, plan.recipe, nodes, targets, tally, solution, system)


class Ranks:
    """Runs a step on every rank. If it fails on one, all raise, and none is left waiting."""

    def __init__(self, group: Any) -> None:
        if not dist.is_available() or not dist.is_initialized():
            raise ValueError(
                "distributed= needs a process group. Launch the script with torchrun, and call "
                "torch.distributed.init_process_group() first."
            )
        self.group = None if group is True else group
        self.rank, self.size = dist.get_rank(self.group), dist.get_world_size(self.group)

    def own(self, step: Callable[..., T], *inputs: Any) -> T:
        """This rank's result."""
        try:
            result = step(*inputs)
        except Exception as error:
            self.exchange(f"{type(error).__name__}: {error}")
            raise
        for rank, failure in enumerate(self.exchange(None)):
            if failure is not None:
                raise BLSError(f"The fit failed on rank {rank}. {failure}")
        return result

    def gather(self, step: Callable[..., T], *inputs: Any) -> list[T]:
        """Every rank's result, in order."""
        return self.exchange(self.own(step, *inputs))

    def exchange(self, value: T) -> list[T]:
        values: list[Any] = [None] * self.size
        dist.all_gather_object(values, value, group=self.group)
        return values


def _agreed(ranks: Ranks, settings: Settings, arguments: FitArguments) -> Settings:
    """The settings with the first rank's seed. Ranks that differ otherwise would hang, or add up
    sums that do not belong together."""
    mine = {
        **{name: repr(value) for name, value in vars(settings).items()},
        "input shape": arguments.source.form,
        "target shape": arguments.source.first_row.y.shape[1:],
        "validation": arguments.validation is None,
    }
    del mine["seed"], mine["device"]
    everyone = ranks.exchange(mine)
    if differing := [name for name in mine if any(other[name] != mine[name] for other in everyone)]:
        raise ValueError(f"The ranks differ in {', '.join(differing)}. Give them all the same.")
    if not isinstance(settings.solver, LocalRidgeSolver | None):
        raise ValueError(
            "distributed= shares a local fit among ranks. To spread an outsourced fit, run it in "
            "one process and connect to several workers."
        )
    return dataclasses.replace(settings, seed=ranks.exchange(resolve_seed(settings.seed))[0])


def _common_sample(ranks: Ranks, source: Source) -> Rows:
    heads = ranks.gather(calibration.head_of, source)
    if calibration.needs_even_sample(source, heads, all(ranks.exchange(source.repeatable))):
        return _pooled(ranks.gather(calibration.even_sample, source)).rows.merged()
    # Dealt in turn, as a DistributedSampler deals them, the shards give back the data's own head.
    turns = np.concatenate([np.arange(len(head)) for head in heads]).argsort(kind="stable")
    return concatenate(heads)[turns[: source.fitting(calibration.CALIBRATION_ROWS)]].merged()


def _copy_first_rank(ranks: Ranks, nodes: Nodes) -> None:
    """Rounding, or a custom module's own initialisation, can differ from rank to rank."""
    state = {name: tensor.cpu() for name, tensor in nodes.state_dict().items()}
    nodes.load_state_dict(ranks.exchange(state if ranks.rank == 0 else {})[0])


def _common_tally(tallies: list[Tally]) -> Tally:
    return Tally(
        sample=_pooled([tally.sample for tally in tallies]),
        fingerprint=sum(tally.fingerprint for tally in tallies),
        labels=set().union(*(tally.labels for tally in tallies)),
    )


def _pooled(reservoirs: list[Reservoir]) -> Reservoir:
    for other in reservoirs[1:]:
        reservoirs[0].absorb(other)
    return reservoirs[0]


def _add_up(ranks: Ranks, system: LocalSystem, targets: Targets) -> None:
    """Leave every rank with the classes and the sums of all the shards."""
    if isinstance(targets, ClassTargets):
        system.sums["rhs"] = _on_common_classes(ranks, system.sums["rhs"], targets)
    for total in system.sums.values():
        dist.all_reduce(total, group=ranks.group)
    counts = ranks.exchange((system.rows, system.trace))
    system.rows, system.trace = (sum(column) for column in zip(*counts, strict=True))


def _on_common_classes(ranks: Ranks, rhs: Tensor, targets: ClassTargets) -> Tensor:
    own, targets.labels = targets.labels, []
    for labels in ranks.exchange(own):
        targets.include(labels)
    common = rhs.new_zeros(len(rhs), len(targets.labels))
    common[:, [targets.labels.index(label) for label in own]] = rhs
    return common
