"""A fit from nothing, in one process: calibrate, stream, choose the ridge, solve."""

from contextlib import nullcontext

import torch

from torch_bls.arrays import full_precision
from torch_bls.data.source import Source
from torch_bls.nn.frozen import Memo
from torch_bls.ridge.report import Meter
from torch_bls.ridge.system import RidgeSystem
from torch_bls.training import early_rows
from torch_bls.training.arguments import FitArguments
from torch_bls.training.balance import Balance
from torch_bls.training.calibration import Calibration, Plan, calibrate, plan_for
from torch_bls.training.fitted import (
    Fitted,
    History,
    Predictor,
    TrainingState,
    closed_on_failure,
    remembering,
)
from torch_bls.training.held_out import HeldOut
from torch_bls.training.settings import Settings
from torch_bls.training.solving import Solution, solve, with_probabilities
from torch_bls.training.streaming import Tally, require_classes, stream


@torch.no_grad()
@full_precision()
def first_fit(
    arguments: FitArguments, settings: Settings, meter: Meter, is_stream: bool, memo: Memo
) -> Fitted:
    """`is_stream` says that more rows will follow, and so that these may be a poor sample."""
    source, plan = arguments.source, plan_for(settings, arguments.source)
    with remembering(plan.backbone, memo):
        system, calibration = _open_and_calibrate(source, plan, meter, is_stream)
        nodes, targets = calibration.nodes, calibration.targets
        with closed_on_failure(system):
            tally = Tally.empty(source, early_rows.rows_to_keep(source, system, is_stream))
            stream(source, nodes, targets, system, tally, arguments.progress)
            if not is_stream:
                require_classes(targets, tally)

            held_out = HeldOut(tally.sample, nodes, targets, system)
            ridges = arguments.ridges or (held_out.best_ridge(),)

            solution = solve(system, ridges, nodes, targets, arguments.validation)
            solution = with_probabilities(solution, targets, held_out, system)

    early = early_rows.early_rows(tally.kept, plan.settings_to_repeat, targets, system, is_stream)
    state = TrainingState(
        system=system, sample=tally.sample, tuned_trace=system.trace, early=early, memo=memo
    )
    return first_fitted(arguments, settings, calibration, tally, solution, state)


def _open_and_calibrate(
    source: Source, plan: Plan, meter: Meter, is_stream: bool
) -> tuple[RidgeSystem, Calibration]:
    """The system comes first, so that a width that cannot be solved is refused at once."""
    system = plan.open_system(plan.columns, meter)
    threads = system.client_threads() if plan.backbone is None else nullcontext()
    with closed_on_failure(system), meter.phase("calibration"), threads:
        calibration = calibrate(source, plan, is_stream)
    if calibration.nodes.columns != system.columns:
        system.close()
        system = plan.open_system(calibration.nodes.columns, meter)
    return system, calibration


def first_fitted(
    arguments: FitArguments,
    settings: Settings,
    calibration: Calibration,
    tally: Tally,
    solution: Solution,
    state: TrainingState,
) -> Fitted:
    nodes, targets = calibration.nodes, calibration.targets
    form, report, balance = arguments.source.form, solution.report, None
    assert form is not None
    if settings.class_weight == "balanced":
        balance = Balance().after(tally.classes, getattr(targets, "class_weight", {}))
    return Fitted(
        predictor=Predictor(form=form, nodes=nodes, readout=solution.readout, ridge=report.ridge),
        history=History(
            recipe=calibration.recipe,
            targets=targets,
            rows=state.system.rows,
            fingerprint=tally.fingerprint,
            ridge_is_auto=arguments.ridges is None,
            balance=balance,
        ),
        report=report,
        state=state,
    )
