"""More rows or more nodes. Either gives the exact ridge solution of the enlarged problem."""

import copy
import dataclasses

import torch

from torch_bls.data.targets import Targets
from torch_bls.errors import CloudError, JobLostError
from torch_bls.nn.nodes import Nodes
from torch_bls.ridge.local_solver import LocalRidgeSolver
from torch_bls.ridge.report import Meter
from torch_bls.ridge.solver import RidgeSolver
from torch_bls.ridge.system import RidgeSystem, round_ridge_up
from torch_bls.training.arguments import FitArguments
from torch_bls.training.calibration import calibration_sample
from torch_bls.training.fitted import Fitted, History, closed_on_failure
from torch_bls.training.layers import grown_nodes
from torch_bls.training.ridge_choice import choose_ridge
from torch_bls.training.solving import solve
from torch_bls.training.streaming import Tally, stream


@torch.no_grad()
def add_rows(fitted: Fitted, arguments: FitArguments, keeps_ridge: bool) -> Fitted:
    history = _history_of(fitted)
    if fitted.system is None:
        raise ValueError(
            "partial_fit needs the training state, which this model has dropped, or was saved or "
            "copied without. Fit again on all the data. A local model keeps its state across "
            "save(path, training_state=True)."
        )
    nodes, targets = fitted.predictor.nodes, copy.deepcopy(history.targets)
    try:
        with closed_on_failure(fitted.system.fork(Meter())) as system:
            tally = stream(arguments.source, nodes, targets, system, arguments.progress)
            tally.fingerprint += history.fingerprint
            return _solved(fitted, arguments, keeps_ridge, nodes, targets, system, tally)
    except JobLostError as error:
        raise CloudError(
            "The worker no longer holds this model's job: it was restarted, or the job expired or "
            "was evicted. partial_fit cannot go on from the new rows alone; fit again on all the "
            "data. The model is unchanged."
        ) from error


@torch.no_grad()
def add_nodes(
    fitted: Fitted,
    arguments: FitArguments,
    keeps_ridge: bool,
    solver: RidgeSolver | None,
    feature_nodes: int,
    enhancement_nodes: int,
    meter: Meter,
) -> Fitted:
    """Widen the training state where that saves work, or else stream into `solver` afresh."""
    history, old_nodes = _history_of(fitted), fitted.predictor.nodes
    columns = old_nodes.columns + feature_nodes + enhancement_nodes
    system = fitted.system and fitted.system.widen(columns, meter)
    solver, source = solver or LocalRidgeSolver(), arguments.source
    system = system or solver.open_system(columns, old_nodes.like.device, meter)
    with closed_on_failure(system):
        with meter.phase("calibration"):
            sample = calibration_sample(source) if feature_nodes else None
            nodes = grown_nodes(old_nodes, history.recipe, sample, feature_nodes, enhancement_nodes)
        targets = copy.deepcopy(history.targets)
        tally = stream(source, nodes, targets, system, arguments.progress)
        if (system.rows, tally.fingerprint % 2**64) != (history.rows, history.fingerprint):
            raise _other_data_error(system.rows, history.rows)
        return _solved(fitted, arguments, keeps_ridge, nodes, targets, system, tally)


def _solved(
    old: Fitted,
    arguments: FitArguments,
    keeps_ridge: bool,
    nodes: Nodes,
    targets: Targets,
    system: RidgeSystem,
    tally: Tally,
) -> Fitted:
    history, ridges = _history_of(old), arguments.ridges
    if ridges is None:
        ridges = (choose_ridge(tally.sample.rows, nodes, targets, system),)
    elif keeps_ridge and history.ridge_is_auto and ridges[0] < system.smallest_ridge() / 1.5:
        # An automatic ridge must stay solvable and certifiable. The floor has that much margin.
        ridges = (round_ridge_up(system.smallest_ridge()),)
    solution = solve(system, ridges, nodes, targets, arguments.validation)
    return Fitted(
        predictor=dataclasses.replace(
            old.predictor, nodes=nodes, readout=solution.readout, ridge=solution.report.ridge
        ),
        history=dataclasses.replace(
            history,
            targets=targets,
            rows=system.rows,
            fingerprint=tally.fingerprint % 2**64,
            ridge_is_auto=history.ridge_is_auto if keeps_ridge else arguments.ridges is None,
        ),
        report=solution.report,
        system=system,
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
