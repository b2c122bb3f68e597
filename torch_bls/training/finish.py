"""The finish: from the sums to a ridge, weights, probabilities and a report."""

from dataclasses import replace

from torch import Tensor

from torch_bls.arrays import widest_float
from torch_bls.data.ranks import Ranks
from torch_bls.data.targets import ClassTargets, Targets
from torch_bls.errors import IllConditionedError, warn
from torch_bls.judging.estimate import miss_quantiles, with_estimate, with_estimate_of
from torch_bls.judging.probabilities import calibrate_probabilities
from torch_bls.judging.ridge_choice import RidgeChoice, best_ridge
from torch_bls.judging.unseen import Sample, UnseenScores, unseen_scores
from torch_bls.judging.validation import best_scored, validation_scores
from torch_bls.nn.readout import ClassReadout, MultiLabelReadout, Readout, ValueReadout
from torch_bls.ridge.path import RidgePath
from torch_bls.ridge.system import RidgeSystem, round_ridge_up
from torch_bls.training.call import Call, RidgeRequest
from torch_bls.training.draft import Draft
from torch_bls.training.fitted import Fitted, History, Predictor, TrainingState, form_for
from torch_bls.training.rounding_cost import (
    standing_loss,
    warn_of_rounding,
    with_measured_loss,
)

# Less growth than this hardly moves the best ridge, and keeping it lets a few rows update a factor.
_GROWTH_TO_TUNE = 1 + 1 / 16
_FLOOR_MARGIN = 1.5  # that a system's smallest ridge has to spare


def finish(draft: Draft, system: RidgeSystem, call: Call, ranks: Ranks) -> Fitted:
    nodes = draft.nodes
    form = form_for(nodes, draft.source.form, draft.source.level_names)
    sample = Sample(draft, system.rows)
    standing = _standing_tuning(draft, system)

    ridges = call.ridge.given
    path: RidgePath | None = None
    if call.ridge.is_auto:
        choice = _automatic_ridge(draft, sample, system, call.ridge, is_due=standing is None)
        ridges = (ranks.first(choice.ridge),)
        path = choice.path

    weights = _weights_by_ridge(system, ridges)
    readouts = {ridge: _readout(W, draft.targets, nodes.template) for ridge, W in weights.items()}
    ridge = max(weights)
    scores: dict[float, float] = {}
    if call.validation is not None:
        with system.meter.phase("validation"):
            scores = validation_scores(call.validation, form, nodes, readouts, ranks)
        ridge = best_scored(scores, are_accuracies=isinstance(draft.targets, ClassTargets))
    readout = readouts[ridge]

    if standing is not None and standing.predictor.ridge == ridge:
        assert standing.state is not None and standing.report is not None
        _copy_calibration(standing.predictor.readout, readout)
        report = with_estimate_of(system.report(ridge), standing.report)
        tuned_trace = standing.state.tuned_trace
        loss = standing_loss(standing, system)
    else:
        unseen = unseen_scores(sample, system, ridge, weights[ridge], path)
        _calibrate(readout, unseen, draft.targets)
        report = with_estimate(system.report(ridge), unseen, draft.targets)
        tuned_trace = system.trace
        loss = None

    if loss is None:
        report = with_measured_loss(report, sample, system, weights[ridge], call.ridge.is_auto)
    else:
        report = replace(report, rounding_loss=loss)
    report = replace(report, validation=scores)
    warn_of_rounding(report)
    nodes.cache = None
    return Fitted(
        predictor=Predictor(form=form, nodes=nodes, readout=readout, ridge=ridge),
        history=_history(draft, system.rows, call.ridge),
        report=report,
        state=TrainingState(
            sums=system.park(),
            kept=draft.kept,
            tuned_trace=tuned_trace,
            young=draft.young,
            cache=draft.cache,
        ),
    )


def _standing_tuning(draft: Draft, system: RidgeSystem) -> Fitted | None:
    """The earlier model, if the problem has changed too little to tune it again."""
    earlier = draft.earlier
    if earlier is None or earlier.state is None or draft.nodes is not earlier.predictor.nodes:
        return None
    outputs_before = earlier.predictor.readout.weight.shape[1]
    if isinstance(draft.targets, ClassTargets) and len(draft.targets.labels) > outputs_before:
        return None
    if system.trace >= _GROWTH_TO_TUNE * earlier.state.tuned_trace:
        return None
    return earlier


def _automatic_ridge(
    draft: Draft, sample: Sample, system: RidgeSystem, request: RidgeRequest, is_due: bool
) -> RidgeChoice:
    if draft.earlier is None:
        return best_ridge(sample, system, draft.recipe)
    current = draft.earlier.predictor.ridge
    # A sample that lacks the earlier rows is too poor a reason to change a ridge unasked.
    if not request.may_stay or (is_due and sample.is_of_all_rows):
        return best_ridge(sample, system, draft.recipe, near=current)
    floor = system.smallest_ridge()
    if current < floor / _FLOOR_MARGIN:
        return RidgeChoice(round_ridge_up(floor))
    return RidgeChoice(current)


def _weights_by_ridge(system: RidgeSystem, ridges: tuple[float, ...]) -> dict[float, Tensor]:
    weights: dict[float, Tensor] = {}
    for ridge in reversed(ridges):
        try:
            weights[ridge] = system.solve(ridge)
        except IllConditionedError as error:
            if not weights:
                raise
            warn(f"Ridges of {ridge:.3g} and below were left out. {error}")
            break
    return dict(sorted(weights.items()))


def _readout(W: Tensor, targets: Targets, template: Tensor) -> Readout:
    W = W.to(template.dtype).to(template.device)
    if isinstance(targets, ClassTargets):
        return ClassReadout(W[:, targets.sorted_columns()].contiguous(), sorted(targets.labels))
    dtype = widest_float(template.device) if targets.is_double else template.dtype
    offset = template.new_tensor(targets.offset, dtype=dtype)
    scale = template.new_tensor(targets.scale, dtype=dtype)
    readout_type = MultiLabelReadout if targets.is_multilabel else ValueReadout
    return readout_type(W.contiguous(), offset, scale, targets.shape)


def _calibrate(readout: Readout, unseen: UnseenScores, targets: Targets) -> None:
    """Set what the readout needs for probabilities, or for intervals."""
    if isinstance(readout, ClassReadout | MultiLabelReadout):
        calibrate_probabilities(readout, unseen, targets)
    else:
        misses = miss_quantiles(unseen, targets)
        readout.misses = misses.to(readout.weight.dtype).to(readout.weight.device)


def _copy_calibration(earlier: Readout, readout: Readout) -> None:
    if isinstance(readout, ClassReadout | MultiLabelReadout):
        assert isinstance(earlier, ClassReadout | MultiLabelReadout)
        readout.sharpness = earlier.sharpness
        readout.link = earlier.link
    else:
        assert isinstance(earlier, ValueReadout)
        readout.misses = earlier.misses


def _history(draft: Draft, rows: int, ridge: RidgeRequest) -> History:
    balance = draft.balance
    if balance is not None and isinstance(draft.targets, ClassTargets):
        balance = balance.after(draft.class_totals, draft.targets.class_weight)
    return History(
        recipe=draft.recipe,
        targets=draft.targets,
        rows=rows,
        fingerprint=draft.fingerprint,
        ridge_is_auto=ridge.is_auto,
        balance=balance,
    )
