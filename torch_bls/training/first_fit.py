"""A fit from nothing, in one process: calibrate, stream, choose the ridge, solve."""

from collections import Counter
from contextlib import ExitStack, nullcontext
from dataclasses import replace

import torch

from torch_bls.arrays import full_precision
from torch_bls.data.rows import Rows
from torch_bls.data.source import Source
from torch_bls.data.targets import Label, Targets, infer_targets
from torch_bls.nn.frozen import Memo
from torch_bls.nn.nodes import Nodes
from torch_bls.ridge.report import Meter
from torch_bls.ridge.system import RidgeSystem
from torch_bls.training import early_rows
from torch_bls.training.arguments import FitArguments
from torch_bls.training.balance import Balance, class_totals
from torch_bls.training.calibration import Plan, build_nodes, choose_recipe, plan_for, prepare
from torch_bls.training.fitted import (
    Fitted,
    History,
    Predictor,
    TrainingState,
    closed_on_failure,
    remembering,
)
from torch_bls.training.held_out import HeldOut
from torch_bls.training.recipe import Recipe
from torch_bls.training.sampling import calibration_sample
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
    with ExitStack() as stack:
        stack.enter_context(remembering(plan.backbone, memo))
        # The system comes first, so that a width that cannot be solved is refused at once.
        system = stack.enter_context(closed_on_failure(_open(plan, plan.columns, meter)))

        with (
            meter.phase("calibration"),
            system.client_threads() if plan.backbone is None else nullcontext(),
        ):
            sample = calibration_sample(source)
            prepared = prepare(
                sample, source, totals_to_balance(source, sample, plan, is_stream), plan, is_stream
            )
            choice = choose_recipe(prepared, plan)
            nodes, targets = build_nodes(prepared, choice, plan), prepared.targets
            del sample, prepared
        if nodes.columns != system.columns:
            system.close()
            system = stack.enter_context(closed_on_failure(_open(plan, nodes.columns, meter)))

        tally = Tally.empty(source, early_rows.rows_to_keep(source, system, is_stream))
        stream(source, nodes, targets, system, tally, arguments.progress)
        if not is_stream:
            require_classes(targets, tally)

        held_out = HeldOut(tally.sample, nodes, targets, system)
        ridges = arguments.ridges or (held_out.best_ridge(),)

        solution = solve(system, ridges, nodes, targets, arguments.validation)
        solution = with_probabilities(solution, targets, held_out, system)
    fitted = first_fitted(
        arguments, settings, choice.recipe, nodes, targets, tally, solution, system
    )
    again = replace(settings, seed=plan.seed)
    if plan.backbone is not None:
        again = replace(again, features=plan.backbone.module)
    early = early_rows.early_rows(tally.kept, again, targets, system, is_stream)
    assert fitted.state is not None
    return replace(fitted, state=replace(fitted.state, early=early, memo=memo))


def totals_to_balance(source: Source, sample: Rows, plan: Plan, is_stream: bool) -> Counter[Label]:
    if plan.settings.class_weight != "balanced":
        return Counter()
    infer_targets(sample, plan.settings.task, {})  # refuses a regression before the pass
    return class_totals(source, may_estimate=is_stream or source.has_earlier_rows)


def first_fitted(
    arguments: FitArguments,
    settings: Settings,
    recipe: Recipe,
    nodes: Nodes,
    targets: Targets,
    tally: Tally,
    solution: Solution,
    system: RidgeSystem,
) -> Fitted:
    form, report, balance = arguments.source.form, solution.report, None
    assert form is not None
    if settings.class_weight == "balanced":
        balance = Balance().after(tally.classes, getattr(targets, "class_weight", {}))
    return Fitted(
        predictor=Predictor(form=form, nodes=nodes, readout=solution.readout, ridge=report.ridge),
        history=History(
            recipe=recipe,
            targets=targets,
            rows=system.rows,
            fingerprint=tally.fingerprint,
            ridge_is_auto=arguments.ridges is None,
            balance=balance,
        ),
        report=report,
        state=TrainingState(system=system, sample=tally.sample, tuned_trace=system.trace),
    )


def _open(plan: Plan, columns: int, meter: Meter) -> RidgeSystem:
    return plan.solver.open_system(plan.problem(columns), meter)
