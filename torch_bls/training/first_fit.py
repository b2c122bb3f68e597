"""A fit from nothing, in one process: calibrate, stream, choose the ridge, solve."""

from dataclasses import replace

import torch

from torch_bls.arrays import full_precision
from torch_bls.data.source import Source
from torch_bls.nn.cache import FeatureCache
from torch_bls.ridge.report import Meter
from torch_bls.ridge.solver import Restarts
from torch_bls.ridge.system import RidgeSystem, closed_on_failure
from torch_bls.threads import one_core
from torch_bls.training import early_rows
from torch_bls.training.arguments import FitArguments
from torch_bls.training.balance import Balance
from torch_bls.training.calibration import Calibration, FitSetup, calibrate, set_up
from torch_bls.training.coverage import warn_of_unused_columns
from torch_bls.training.fitted import (
    Fitted,
    History,
    Predictor,
    TrainingState,
    caching,
    form_for,
)
from torch_bls.training.held_out import HeldOut
from torch_bls.training.pass_summary import PassSummary
from torch_bls.training.settings import Settings
from torch_bls.training.solving import Solution, solve, warn_of_rounding, with_probabilities
from torch_bls.training.streaming import calibrate_system, require_classes, stream


def first_fit(
    arguments: FitArguments, settings: Settings, is_stream: bool, cache: FeatureCache | None = None
) -> Fitted:
    """`is_stream` says that more rows will follow, and so that these may be a poor sample."""
    restarts = Restarts(meter := Meter(), arguments.source.repeatable)
    cache = FeatureCache() if cache is None else cache
    while True:
        with restarts:
            return _fit_once(arguments, settings, meter, is_stream, cache)


@torch.no_grad()
@full_precision()
@one_core()
def _fit_once(
    arguments: FitArguments, settings: Settings, meter: Meter, is_stream: bool, cache: FeatureCache
) -> Fitted:
    source, setup = arguments.source, set_up(settings, arguments.source)
    with caching(setup.backbone, cache):
        system, calibration = _open_and_calibrate(source, setup, meter, is_stream)
        nodes, targets = calibration.nodes, calibration.targets
        with closed_on_failure(system):
            summary = PassSummary.empty(source, early_rows.rows_to_keep(source, system, is_stream))
            calibrate_system(system, calibration.rows, nodes, targets, arguments.ridges)
            nodes, system = stream(
                source, nodes, targets, system, summary, arguments.progress, setup.solver
            )
        with closed_on_failure(system):
            if not is_stream:
                require_classes(targets, summary)

            held_out = HeldOut(summary, nodes, targets, system)
            ridges = arguments.ridges or (held_out.best_ridge(calibration.recipe),)

            solution = solve(system, ridges, nodes, targets, arguments.validation)
            solution = with_probabilities(solution, targets, held_out, system)

    warn_of_rounding(solution.report)
    early = early_rows.early_rows(
        summary.kept, setup.settings_to_repeat, targets, system, is_stream
    )
    state = TrainingState(
        system=system,
        sample=summary.sample,
        node_sample=summary.node_sample,
        by_class=summary.by_class,
        tuned_trace=system.trace,
        early=early,
        cache=cache,
    )
    return first_fitted(
        arguments, settings, replace(calibration, nodes=nodes), summary, solution, state
    )


def _open_and_calibrate(
    source: Source, setup: FitSetup, meter: Meter, is_stream: bool
) -> tuple[RidgeSystem, Calibration]:
    """The system comes first, so that a width that cannot be solved is refused at once."""
    system = setup.open_system(setup.columns, meter)
    with closed_on_failure(system), meter.phase("calibration"):
        calibration = calibrate(source, setup, is_stream)
    source.form = calibration.form
    if calibration.nodes.columns != system.columns:
        system.close()
        system = setup.open_system(calibration.nodes.columns, meter)
    return system, calibration


def first_fitted(
    arguments: FitArguments,
    settings: Settings,
    calibration: Calibration,
    summary: PassSummary,
    solution: Solution,
    state: TrainingState,
) -> Fitted:
    nodes, targets = calibration.nodes, calibration.targets
    report, balance = solution.report, None
    form = form_for(nodes, calibration.form, arguments.source.level_names)
    if state.early is None or not state.early.is_stream:
        warn_of_unused_columns(form)
    nodes.cache = None
    if settings.class_weight == "balanced":
        balance = Balance().after(summary.classes, getattr(targets, "class_weight", {}))
    return Fitted(
        predictor=Predictor(form=form, nodes=nodes, readout=solution.readout, ridge=report.ridge),
        history=History(
            recipe=calibration.recipe.for_later_nodes(),
            targets=targets,
            rows=state.system.rows,
            fingerprint=summary.fingerprint,
            ridge_is_auto=arguments.ridges is None,
            balance=balance,
        ),
        report=report,
        state=state,
    )
