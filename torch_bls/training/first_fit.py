"""A fit from nothing, in one process: calibrate, stream, choose the ridge, solve."""

import torch

from torch_bls.ridge.report import Meter
from torch_bls.training.arguments import FitArguments
from torch_bls.training.calibration import calibrate, calibration_sample, class_totals, plan_for
from torch_bls.training.fitted import Fitted, closed_on_failure, first_fitted
from torch_bls.training.ridge_choice import choose_ridge
from torch_bls.training.settings import Settings
from torch_bls.training.solving import solve
from torch_bls.training.streaming import require_classes, stream


@torch.no_grad()
def first_fit(arguments: FitArguments, settings: Settings, meter: Meter) -> Fitted:
    source, plan = arguments.source, plan_for(settings, arguments.source)
    # The system comes first, so that a width that cannot be solved is refused at once.
    with closed_on_failure(plan.solver.open_system(plan.columns, plan.device, meter)) as system:
        with meter.phase("calibration"):
            sample = calibration_sample(source)
            totals = class_totals(source, settings, sample)
            nodes, targets = calibrate(sample, totals, settings, plan)
        tally = stream(source, nodes, targets, system, arguments.progress)
        require_classes(targets, tally)
        ridges = arguments.ridges or (choose_ridge(tally.sample.rows, nodes, targets, system),)
        solution = solve(system, ridges, nodes, targets, arguments.validation)
    return first_fitted(arguments, plan.recipe, nodes, targets, tally, solution, system)
