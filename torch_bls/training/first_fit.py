"""A fit from nothing: calibrate, stream, choose the ridge, solve."""

import copy
import functools

import torch

from torch_bls.data.targets import ClassTargets, Label, Targets, infer_targets
from torch_bls.errors import warn
from torch_bls.nn.nodes import Nodes
from torch_bls.nn.seeds import resolve_seed
from torch_bls.ridge.local_solver import LocalRidgeSolver
from torch_bls.ridge.report import Meter
from torch_bls.training import building, selection, sharing
from torch_bls.training.auto_ridge import choose_ridge
from torch_bls.training.calibration import balanced_class_weights, calibration_sample, pooled
from torch_bls.training.fitted import Fitted, History, Predictor, closed_on_failure
from torch_bls.training.request import Request
from torch_bls.training.settings import Settings
from torch_bls.training.streaming import stream
from torch_bls.training.team import Team


@torch.no_grad()
def first_fit(request: Request, settings: Settings, team: Team) -> Fitted:
    source, x, meter = request.source, request.first_row.x, Meter()
    solver = settings.solver or LocalRidgeSolver()
    device = torch.device(settings.device or source.device)
    sharing.require_agreement(team, settings, request)
    recipe = building.recipe_for(settings, x, team.gather(lambda: resolve_seed(settings.seed))[0])
    columns = building.count_feature_nodes(settings, x) + settings.enhancement_nodes + 1

    @functools.cache
    def calibrated() -> tuple[Nodes, Targets]:
        with meter.phase("calibration"):
            return _calibrate(request, settings, recipe, device, team)

    def attempt() -> Fitted:
        # The system comes first, so that a width that cannot be solved is refused at once.
        system = team.together(lambda: solver._start(columns, device, meter))
        with closed_on_failure(system):
            nodes, targets = calibrated()
            targets = copy.deepcopy(targets)
            tallies = team.gather(
                lambda: stream(source, nodes, targets, system, team, request.progress)
            )
            sharing.add_up(team, system, targets)
            if isinstance(targets, ClassTargets):
                _check_classes(targets, set().union(*(tally.labels for tally in tallies)))
            ridges = request.ridges
            if ridges is None:
                sample = pooled([tally.sample for tally in tallies])
                ridges = (team.gather(lambda: choose_ridge(sample, nodes, targets, system))[0],)
            solution = selection.solve(system, ridges, nodes, targets, request.validation, team)
        assert source.form is not None
        return Fitted(
            predictor=Predictor(
                form=source.form, nodes=nodes, readout=solution.readout, ridge=solution.report.ridge
            ),
            history=History(
                recipe=recipe,
                targets=targets,
                rows=system.rows,
                fingerprint=sum(tally.fingerprint for tally in tallies) % 2**64,
                ridge_is_auto=request.ridges is None,
            ),
            report=solution.report,
            system=system,
        )

    return request.run(attempt)


def _calibrate(
    request: Request, settings: Settings, recipe: building.Recipe, device: torch.device, team: Team
) -> tuple[Nodes, Targets]:
    sample = calibration_sample(request.source, team)
    weights = settings.class_weight
    targets = infer_targets(sample, settings.task, {} if isinstance(weights, str) else weights)
    if isinstance(weights, str) and isinstance(targets, ClassTargets):
        targets.class_weight = balanced_class_weights(request.source, team)
    nodes = building.first_nodes(settings, recipe, sample, targets, device)
    sharing.copy_first_rank(team, nodes)
    return nodes, targets


def _check_classes(targets: ClassTargets, seen: set[Label]) -> None:
    if len(seen) < 2:
        raise ValueError(
            f"The data has only one class with any weight, {list(seen)}, and classification needs "
            "at least two. Check the labels, or pass task='regression' if they are values."
        )
    unused = targets.class_weight.keys() - set(targets.labels)
    if unused and seen - targets.class_weight.keys():
        warn(f"class_weight names {list(unused)}, which the data's classes do not include.")
