"""One fit on the shards of several ranks: the same stages, with an exchange at each seam."""

import dataclasses
from collections import Counter
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn

from torch_bls.arrays import full_precision
from torch_bls.data.rows import Reservoir, Rows, concatenate
from torch_bls.data.source import Source
from torch_bls.data.targets import ClassTargets, Label, Targets
from torch_bls.errors import BLSError
from torch_bls.nn.cache import FeatureCache
from torch_bls.nn.seeds import resolve_seed
from torch_bls.ridge.local import LocalSystem
from torch_bls.ridge.local_solver import LocalRidgeSolver
from torch_bls.ridge.report import Meter
from torch_bls.selection.recipe import Recipe
from torch_bls.threads import one_core
from torch_bls.training import calibration, sampling, solving
from torch_bls.training.arguments import FitArguments, FitCall
from torch_bls.training.calibration import Calibration, FitSetup
from torch_bls.training.first_fit import first_fitted
from torch_bls.training.fitted import Fitted, TrainingState, caching
from torch_bls.training.held_out import HeldOut
from torch_bls.training.pass_summary import PassSummary
from torch_bls.training.settings import Settings
from torch_bls.training.streaming import require_classes, stream

T = TypeVar("T")


@torch.no_grad()
@full_precision()
@one_core()
def fit_on_ranks(call: FitCall, settings: Settings, group: Any) -> Fitted:
    """`group` is a process group, or True for the default one."""
    ranks, meter = Ranks(group), Meter()
    arguments = ranks.own(FitArguments.of_first_fit, call, settings)
    source, progress = arguments.source, arguments.progress if ranks.rank == 0 else False
    source.shard = (ranks.rank, ranks.size)
    settings = _agreed(ranks, settings, arguments)
    setup = ranks.own(calibration.set_up, settings, source)
    system = ranks.own(setup.open_system, setup.columns, meter)
    if setup.backbone is not None:
        _copy_first_rank(ranks, setup.backbone)

    with caching(setup.backbone, FeatureCache()):
        with meter.phase("calibration"):
            calibrated = _common_calibration(ranks, source, setup)
        nodes, targets, source.form = calibrated.nodes, calibrated.targets, calibrated.form
        if nodes.columns != system.columns:
            system = ranks.own(setup.open_system, nodes.columns, meter)
        assert isinstance(system, LocalSystem)

        summary = PassSummary.empty(source)
        ranks.own(stream, source, nodes, targets, system, summary, progress)
        summary = _common_summary(ranks.exchange(summary))
        for names in ranks.exchange(source.level_names):
            for column, spellings in names.items():
                source.level_names.setdefault(column, {}).update(spellings)
        with meter.phase("all-reduce"):
            _add_up(ranks, system, targets)
        require_classes(targets, summary)

        held_out = HeldOut(summary, nodes, targets, system)
        ridges = arguments.ridges or (ranks.gather(held_out.best_ridge, calibrated.recipe)[0],)

        weights = ranks.own(solving.weights_by_ridge, system, ridges)
        scored = ranks.gather(
            solving.validation_totals, system, arguments.validation, nodes, targets, weights
        )
        solution = solving.best_solution(system, weights, np.sum(scored, axis=0), nodes, targets)
        solution = ranks.own(solving.with_probabilities, solution, targets, held_out, system)
    state = TrainingState(system=system, sample=summary.sample, tuned_trace=system.trace)
    return first_fitted(arguments, settings, calibrated, summary, solution, state)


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
        "input shape": arguments.source.form and arguments.source.form.of_any_length(),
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


def _common_calibration(ranks: Ranks, source: Source, setup: FitSetup) -> Calibration:
    sample = _common_sample(ranks, source)
    totals = ranks.gather(calibration.totals_to_balance, source, sample, setup, False)
    prepared = ranks.own(
        calibration.prepare, sample, source, sum(totals, Counter[Label]()), setup, False
    )
    recipe = _first_ranks_recipe(ranks, ranks.own(calibration.recipe_for, prepared, setup), setup)
    prepared = dataclasses.replace(prepared, form=ranks.exchange(prepared.form)[0])
    calibrated = ranks.own(calibration.build, prepared, recipe, setup)
    _copy_first_rank(ranks, calibrated.nodes)
    return calibrated


def _common_sample(ranks: Ranks, source: Source) -> Rows:
    heads = ranks.gather(sampling.head_of, source)
    repeatable = all(ranks.exchange(source.repeatable))
    if any(ranks.gather(sampling.needs_even_sample, source, heads, repeatable)):
        return _pooled(ranks.gather(sampling.even_sample, source)).rows
    # Dealt in turn, as a DistributedSampler deals them, the shards give back the data's own head.
    turns = np.concatenate([np.arange(len(head)) for head in heads]).argsort(kind="stable")
    return concatenate(heads)[turns[: source.fitting(sampling.CALIBRATION_ROWS)]]


def _first_ranks_recipe(ranks: Ranks, recipe: Recipe, setup: FitSetup) -> Recipe:
    """Rounding can tip a close comparison on one rank and not on another."""
    if setup.backbone is None:
        return ranks.exchange(recipe)[0]
    first = ranks.exchange(dataclasses.replace(recipe, features="custom"))[0]
    return dataclasses.replace(first, features=setup.backbone)


def _copy_first_rank(ranks: Ranks, module: nn.Module) -> None:
    """Rounding, or a custom module's own initialisation, can differ from rank to rank."""
    state = {name: tensor.cpu() for name, tensor in module.state_dict().items()}
    module.load_state_dict(ranks.exchange(state if ranks.rank == 0 else {})[0])


def _common_summary(summaries: list[PassSummary]) -> PassSummary:
    return PassSummary(
        sample=_pooled([summary.sample for summary in summaries]),
        fingerprint=sum(summary.fingerprint for summary in summaries) % 2**64,
        classes=sum((summary.classes for summary in summaries), Counter[Label]()),
    )


def _pooled(reservoirs: list[Reservoir]) -> Reservoir:
    for other in reservoirs[1:]:
        reservoirs[0].absorb(other)
    return reservoirs[0]


def _add_up(ranks: Ranks, system: LocalSystem, targets: Targets) -> None:
    """Leave every rank with the classes and the sums of all the shards."""
    totals = system.totals()
    if isinstance(targets, ClassTargets):
        own, targets.labels = targets.labels, []
        for labels in ranks.exchange(own):
            targets.include(labels)
        noise = system.noise_columns
        places = [*range(noise), *(noise + targets.labels.index(label) for label in own)]
        for name in ("rhs", "energy"):
            totals[name] = _spread(totals[name], places, noise + len(targets.labels))
    totals = {name: total.to(system.device).contiguous() for name, total in totals.items()}
    for total in totals.values():
        dist.all_reduce(total, group=ranks.group)
    counts = ranks.exchange((system.rows, system.trace))
    system.restore(totals, *(sum(column) for column in zip(*counts, strict=True)))


def _spread(total: Tensor, places: list[int], width: int) -> Tensor:
    common = total.new_zeros(*total.shape[:-1], width)
    common[..., places] = total
    return common
