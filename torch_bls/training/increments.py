"""More rows or more nodes. Either gives the exact ridge solution of the enlarged problem."""

import copy
from collections import Counter
from dataclasses import replace

import torch

from torch_bls.arrays import full_precision
from torch_bls.data.targets import ClassTargets, Targets
from torch_bls.errors import CloudError, JobLostError
from torch_bls.nn.cache import FeatureCache
from torch_bls.nn.nodes import Nodes
from torch_bls.nn.readout import ClassReadout, MultiLabelReadout
from torch_bls.ridge.local_solver import LocalRidgeSolver
from torch_bls.ridge.report import Meter
from torch_bls.ridge.solver import Restarts, RidgeSolver
from torch_bls.ridge.system import Problem, RidgeSystem, closed_on_failure, round_ridge_up
from torch_bls.threads import one_core
from torch_bls.training import early_rows
from torch_bls.training.arguments import FitArguments
from torch_bls.training.balance import Balance, class_totals
from torch_bls.training.first_fit import first_fit
from torch_bls.training.fitted import Fitted, History, TrainingState, caching, form_for
from torch_bls.training.held_out import HeldOut
from torch_bls.training.layers import grown_nodes
from torch_bls.training.pass_summary import PassSummary
from torch_bls.training.sampling import calibration_sample, canonical, head_of
from torch_bls.training.solving import solve, warn_of_rounding, with_probabilities
from torch_bls.training.streaming import calibrate_system, stream

# Less growth than this hardly moves the best ridge, and keeping it lets a few rows update a factor.
_GROWTH_TO_TUNE = 1 + 1 / 16


@torch.no_grad()
@full_precision()
@one_core()
def add_rows(
    fitted: Fitted, arguments: FitArguments, keeps_ridge: bool, solver: RidgeSolver | None
) -> Fitted:
    history, state, source = _history_of(fitted), fitted.state, arguments.source
    if state is None:
        raise ValueError(
            "partial_fit needs the training state, which this model has dropped, or was saved or "
            "copied without. Fit again on all the data. A model keeps its state across "
            "save(path, training_state=True)."
        )
    arguments.require_rows_to_mix(solver, getattr(history.targets, "class_weight", None))
    fitted.predictor.warn_of_odd_inputs(source.require_rows(rows=64).x)
    early = state.early
    if early is not None and early.are_outgrown_by(head_of(source), history.targets):
        source.put_first(early.rows)
        arguments = (
            replace(arguments, ridges=None) if keeps_ridge and history.ridge_is_auto else arguments
        )
        return first_fit(
            arguments,
            replace(early.settings, solver=solver or early.settings.solver),
            early.is_stream,
            state.cache,
        )

    meter = Meter()
    if solver is not None and solver.is_outsourced and not state.system.is_outsourced:
        restarts = Restarts(meter, source.repeatable)
        while True:  # the sums are here, so a lost job costs only another upload
            with (
                restarts,
                closed_on_failure(solver.open_system(state.system.problem, meter)) as system,
            ):
                _hand_over(
                    system,
                    fitted,
                    None if keeps_ridge and history.ridge_is_auto else arguments.ridges,
                )
                return _with_rows(system, fitted, arguments, keeps_ridge, solver)
    try:
        with closed_on_failure(state.system.fork(meter)) as system:
            return _with_rows(system, fitted, arguments, keeps_ridge, solver)
    except JobLostError as error:
        raise CloudError(
            "The worker no longer holds this model's job: it was restarted, or the job expired or "
            "was evicted. partial_fit cannot go on from the new rows alone. Load a file that was "
            "saved with training_state=True, or fit again on all the data. The model is unchanged."
        ) from error


def _hand_over(system: RidgeSystem, fitted: Fitted, ridges: tuple[float, ...] | None) -> None:
    assert fitted.state is not None
    state, nodes = fitted.state, fitted.predictor.nodes
    system.take_over(state.system)
    if state.sample.next_position:
        rows = canonical(state.sample.rows.merged(), nodes.encoder)
        calibrate_system(system, rows, nodes, _history_of(fitted).targets, ridges)


def _with_rows(
    system: RidgeSystem,
    fitted: Fitted,
    arguments: FitArguments,
    keeps_ridge: bool,
    solver: RidgeSolver | None,
) -> Fitted:
    assert fitted.state is not None
    history, state, source = _history_of(fitted), fitted.state, arguments.source
    nodes, targets, early = fitted.predictor.nodes, copy.deepcopy(history.targets), state.early
    if history.balance is not None and isinstance(targets, ClassTargets):
        targets.class_weight = history.balance.weights_for(class_totals(source, may_estimate=True))
    summary = PassSummary(
        copy.copy(state.sample),
        history.fingerprint,
        room=early_rows.room_for(source) - len(early.rows) if early else 0,
        node_sample=copy.copy(state.node_sample),
        by_class=state.by_class
        and {label: copy.copy(rows) for label, rows in state.by_class.items()},
    )
    with caching(nodes.backbone, state.cache):
        solver = solver or LocalRidgeSolver()
        nodes, system = stream(source, nodes, targets, system, summary, arguments.progress, solver)
    with closed_on_failure(system), caching(nodes.backbone, state.cache):
        state = replace(state, system=system, early=early and early.with_rows(summary.kept))
        return _solved(
            fitted, arguments, keeps_ridge, nodes, targets, history.balance, state, summary
        )


def add_nodes(
    fitted: Fitted,
    arguments: FitArguments,
    keeps_ridge: bool,
    solver: RidgeSolver | None,
    counts: tuple[int, int],
) -> Fitted:
    """`counts` are those of the new feature nodes and enhancement nodes."""
    restarts = Restarts(meter := Meter(), arguments.source.repeatable)
    while True:
        with restarts:
            return _widened(fitted, arguments, keeps_ridge, solver, *counts, meter)


@torch.no_grad()
@full_precision()
@one_core()
def _widened(
    fitted: Fitted,
    arguments: FitArguments,
    keeps_ridge: bool,
    solver: RidgeSolver | None,
    feature_nodes: int,
    enhancement_nodes: int,
    meter: Meter,
) -> Fitted:
    """Widen the training state where that saves work, or else stream into `solver` afresh."""
    history, old_nodes, source = _history_of(fitted), fitted.predictor.nodes, arguments.source
    targets, old, like = copy.deepcopy(history.targets), fitted.state, old_nodes.like
    cache, balance = old.cache if old else FeatureCache(), None
    if history.balance is not None and isinstance(targets, ClassTargets):
        # With every row at hand the weights can be exact, but then no old sum is of use.
        balance = Balance()
        targets.class_weight = balance.weights_for(Counter(history.balance.counted))
        old = old if history.balance.is_summed_with(targets.class_weight) else None
    if old_nodes.late_levels:  # a few rows of such a level may have come before its column
        old = None
    columns = old_nodes.columns + feature_nodes + enhancement_nodes
    problem = Problem.of_fit(columns, like)
    system = (
        None
        if old is None or (solver and solver.is_outsourced)
        else old.system.widen(columns, meter)
    )
    system = system or (solver or LocalRidgeSolver()).open_system(problem, meter)
    with closed_on_failure(system), caching(old_nodes.backbone, cache):
        with meter.phase("calibration"):
            rows = canonical(calibration_sample(source).merged(), old_nodes.encoder)
            nodes = grown_nodes(old_nodes, history.recipe, rows.x, feature_nodes, enhancement_nodes)
        is_auto = history.ridge_is_auto and keeps_ridge
        calibrate_system(system, rows, nodes, targets, None if is_auto else arguments.ridges)
        stream(
            source, nodes, targets, system, summary := PassSummary.empty(source), arguments.progress
        )
        if (system.rows, summary.fingerprint) != (history.rows, history.fingerprint):
            raise _other_data_error(system.rows, history.rows)
        state = TrainingState(system=system, sample=summary.sample, tuned_trace=0.0, cache=cache)
        return _solved(fitted, arguments, keeps_ridge, nodes, targets, balance, state, summary)


def _solved(
    old: Fitted,
    arguments: FitArguments,
    keeps_ridge: bool,
    nodes: Nodes,
    targets: Targets,
    balance: Balance | None,
    state: TrainingState,
    summary: PassSummary,
) -> Fitted:
    history, system, ridges = _history_of(old), state.system, arguments.ridges
    held_out = HeldOut(summary, nodes, targets, system, state.knows_all_rows)
    has_new_class = getattr(targets, "labels", None) != getattr(history.targets, "labels", None)
    is_due = (
        has_new_class
        or nodes is not old.predictor.nodes
        or system.trace >= _GROWTH_TO_TUNE * state.tuned_trace
    )
    is_auto = history.ridge_is_auto if keeps_ridge else ridges is None
    if ridges is None or (is_auto and is_due and state.knows_all_rows):
        ridges = (held_out.best_ridge(history.recipe, near=old.predictor.ridge),)
    elif is_auto and ridges[0] < system.smallest_ridge() / 1.5:
        # An automatic ridge must stay solvable and certifiable. The floor has that much margin.
        ridges = (round_ridge_up(system.smallest_ridge()),)

    solution = solve(system, ridges, nodes, targets, arguments.validation)
    if is_due or solution.report.ridge != old.predictor.ridge:
        solution = with_probabilities(solution, targets, held_out, system)
        state = replace(state, tuned_trace=system.trace)
    elif isinstance(solution.readout, ClassReadout | MultiLabelReadout):
        solution.readout.sharpness = getattr(old.predictor.readout, "sharpness", None)
        solution.readout.link = getattr(old.predictor.readout, "link", None)
    warn_of_rounding(solution.report)
    return Fitted(
        predictor=replace(
            old.predictor,
            form=form_for(nodes, old.predictor.form, arguments.source.level_names),
            nodes=nodes,
            readout=solution.readout,
            ridge=solution.report.ridge,
        ),
        history=replace(
            history,
            targets=targets,
            rows=system.rows,
            fingerprint=summary.fingerprint,
            ridge_is_auto=is_auto,
            balance=balance
            and balance.after(summary.classes, getattr(targets, "class_weight", {})),
        ),
        report=solution.report,
        state=replace(
            state, sample=summary.sample, node_sample=summary.node_sample, by_class=summary.by_class
        ),
    )


def _history_of(fitted: Fitted) -> History:
    if fitted.history is None:
        raise ValueError(
            "This model came from a state_dict, which holds only what prediction needs. To go on "
            "learning, use model.save and torch_bls.load."
        )
    return fitted.history


def _other_data_error(rows: int, fitted_rows: int) -> ValueError:
    difference = (
        "their inputs, targets or weights differ"
        if rows == fitted_rows
        else f"it has {rows:,} rows, not {fitted_rows:,}"
    )
    return ValueError(
        f"add_nodes got other data than the model was fitted on: {difference}. Pass every row "
        "given to fit and partial_fit, in any order, with the same sample_weight and no random "
        "augmentation. The model is unchanged."
    )
