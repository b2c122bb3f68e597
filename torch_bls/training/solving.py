"""Solving: from a summary to a ridge, weights, probabilities and a report.

The weights need only the sums. All that is said of new rows comes from the kept rows, or
from the scores that rows got before they corrected the weights.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from torch_bls.arrays import widest_float
from torch_bls.auto.copies import sameness_for
from torch_bls.data.feed import Feed
from torch_bls.data.ranks import ALONE, Ranks
from torch_bls.data.reservoir import Reservoir
from torch_bls.data.source import rows_that_fit
from torch_bls.data.targets import ClassTargets, Targets
from torch_bls.errors import IllConditionedError, warn
from torch_bls.judging.estimate import with_estimate, with_estimate_of
from torch_bls.judging.ridge_choice import RidgeChoice, best_ridge
from torch_bls.judging.trends import horizon_of
from torch_bls.judging.unseen import Sample, UnseenScores, unseen_scores
from torch_bls.judging.validation import best_scored, validation_scores
from torch_bls.judging.verdict import JUDGING_ROWS, Verdict
from torch_bls.nn.horizon import Horizon, matrix_within
from torch_bls.nn.readout import ClassReadout, MultiLabelReadout, Readout, ValueReadout
from torch_bls.ridge.local_solver import LocalRidgeSolver
from torch_bls.ridge.report import Meter, Report
from torch_bls.ridge.system import Problem, RidgeSystem, raised_to_floor
from torch_bls.training.basis import Basis
from torch_bls.training.calibration import calibrated, calibrated_like
from torch_bls.training.call import RidgeRequest
from torch_bls.training.fitted import Fitted, Predictor
from torch_bls.training.summary import Summary
from torch_bls.training.without_rows import judged_without_rows

# Less growth than this hardly moves the best ridge, and keeping it lets a few rows update a factor.
_GROWTH_TO_TUNE = 1 + 1 / 16
_LIKE_ITS_OWN = "rows like those that were learnt; pass groups or time if new ones will differ"


class Solution(NamedTuple):
    predictor: Predictor
    report: Report
    tuned_trace: float  # of the Gram matrix, when the ridge and the probabilities were last set
    verdict: Verdict | None


def solve(
    summary: Summary,
    request: RidgeRequest,
    validation: Feed | None = None,
    earlier: Fitted | None = None,
    ranks: Ranks = ALONE,
) -> Solution:
    """`earlier` is a model of some of these rows, whose tuning may still stand."""
    basis = summary.basis
    nodes = basis.nodes
    system = _system_of(summary)
    sample = _sample_of(summary)
    standing = _standing_tuning(earlier, basis, system)
    gathered = _verdict_of_increments(summary, earlier)
    verdict = gathered if gathered and gathered.is_enough_for(summary.rows) else None
    ridges = request.given
    path = None
    if request.is_auto:
        choice = _judged_ridge(summary, system, earlier if verdict else None)
        if choice is None:
            choice = _automatic_ridge(summary, sample, system, request, earlier, standing is None)
        ridges = (ranks.first(choice.ridge),)
        path = choice.path
    weights = _weights_by_ridge(system, ridges)
    readouts = {ridge: _readout(W, basis.targets, nodes.template) for ridge, W in weights.items()}

    horizon = _horizon(summary, earlier, system.meter)
    ridge = max(weights)
    scores: dict[float, float] = {}
    validation_rows = Reservoir(rows_that_fit(JUDGING_ROWS, basis.form))
    if validation is not None:
        with system.meter.phase("validation"):
            matrix = functools.partial(matrix_within, horizon, nodes)
            kept = validation_rows if sample is None else None
            scores = validation_scores(validation, basis.form, matrix, readouts, ranks, kept)
        ridge = best_scored(scores, are_accuracies=isinstance(basis.targets, ClassTargets))
    predictor = Predictor(
        form=basis.form, nodes=nodes, readout=readouts[ridge], ridge=ridge, horizon=horizon
    )

    if summary.verdicts:
        verdict = gathered = summary.verdicts.get(ridge) or next(iter(summary.verdicts.values()))
    elif earlier is not None and request.given and ridge != earlier.predictor.ridge:
        verdict = gathered = None  # it was on other weights
    tuned_trace = system.trace
    has_new_judges = verdict is not None and summary.later_verdict is not None
    is_standing = standing is not None and standing.predictor.ridge == ridge
    if sample is None:
        with system.meter.phase("ridge"):
            predictor, report = judged_without_rows(
                predictor,
                system.report(ridge),
                basis,
                weights[ridge],
                validation_rows,
                verdict,
                earlier,
            )
        if standing is not None and standing.state is not None and is_standing:
            tuned_trace = standing.state.tuned_trace
    elif standing is not None and is_standing and not has_new_judges:
        assert standing.state is not None and standing.report is not None
        predictor = calibrated_like(predictor, standing.predictor)
        report = with_estimate_of(system.report(ridge), standing.report)
        tuned_trace = standing.state.tuned_trace
    else:
        if verdict is not None:
            unseen = verdict.unseen(outputs=weights[ridge].shape[1])
        else:
            foreseen = _foreseen(summary, system, ridge)
            unseen = foreseen or unseen_scores(sample, system, ridge, weights[ridge], path)
        with system.meter.phase("ridge"):
            predictor = calibrated(predictor, unseen, sample, verdict, earlier)
        judged_on = _LIKE_ITS_OWN if verdict is None else verdict.description
        report = with_estimate(system.report(ridge), unseen, basis.targets, judged_on)
    return Solution(predictor, replace(report, validation=scores), tuned_trace, gathered)


def _verdict_of_increments(summary: Summary, earlier: Fitted | None) -> Verdict | None:
    """What groups or the time have said so far, if this pass only added rows."""
    if earlier is None or earlier.state is None or summary.rows == earlier.require_history().rows:
        return None
    before = earlier.state.verdict
    later = summary.later_verdict
    verdict = before.followed_by(later) if before and later else before or later
    if verdict and len(summary.basis.labels) > earlier.predictor.readout.weight.shape[1]:
        warn(
            f"The rows that {verdict.by}= held out could not judge the new classes, so the model "
            f"is judged on rows like its own until further rows come with {verdict.by}=."
        )
        return None
    return verdict


def _judged_ridge(
    summary: Summary, system: RidgeSystem, judged: Fitted | None
) -> RidgeChoice | None:
    """The one that held-out rows chose, now or for the `judged` model. Others would undo that."""
    ridges = list(summary.verdicts) if judged is None else [judged.predictor.ridge]
    if not ridges:
        return None
    return RidgeChoice(raised_to_floor(ridges[0], system.smallest_ridge()))


def _system_of(summary: Summary) -> RidgeSystem:
    if isinstance(summary.sums, RidgeSystem):
        return summary.sums
    nodes = summary.basis.nodes
    problem = Problem.of_fit(nodes.columns, nodes.template)
    return LocalRidgeSolver().open(problem, Meter(), start=summary.sums)


def _sample_of(summary: Summary) -> Sample | None:
    if summary.kept is None or not summary.kept.can_judge:
        return None
    basis = summary.basis
    are_chance = basis.recipe.repeats_are_chance
    # A column that has gained levels since the calibration tells rows apart again.
    unread = sorted(set(basis.recipe.unread_columns) & set(basis.nodes.unused_columns))
    sameness = sameness_for(basis.nodes, basis.form, unread)
    return Sample(summary.kept, basis.nodes, basis.targets, are_chance, sameness, summary.rows)


def _horizon(summary: Summary, earlier: Fitted | None, meter: Meter) -> Horizon | None:
    known = None if earlier is None else earlier.predictor.horizon
    if summary.kept is None or not summary.basis.recipe.time_columns:
        return known
    if not summary.kept.can_judge:
        extremes = summary.kept.extremes
        if known is None or extremes is None:
            return known
        return known.over(extremes, summary.basis.nodes.columns)
    with meter.phase("ridge"):
        basis = summary.basis
        has_faded = summary.sums.faded_rows > summary.rows / 2
        return horizon_of(basis.nodes, basis.recipe.time_columns, summary.kept, known, has_faded)


def _foreseen(summary: Summary, system: RidgeSystem, ridge: float) -> UnseenScores | None:
    """A larger ridge than theirs gives other scores. A smaller one hardly changes the weights."""
    if system.corrections is None or ridge > system.corrections.ridge:
        return None
    return summary.foreseen


def _standing_tuning(earlier: Fitted | None, basis: Basis, system: RidgeSystem) -> Fitted | None:
    """The earlier model, if the problem has changed too little to tune it again."""
    if earlier is None or earlier.state is None or basis.nodes is not earlier.predictor.nodes:
        return None
    if len(basis.labels) > earlier.predictor.readout.weight.shape[1]:
        return None
    if system.trace >= _GROWTH_TO_TUNE * earlier.state.tuned_trace:
        return None
    return earlier


def _automatic_ridge(
    summary: Summary,
    sample: Sample | None,
    system: RidgeSystem,
    request: RidgeRequest,
    earlier: Fitted | None,
    is_due: bool,
) -> RidgeChoice:
    if system.corrections is not None:  # estimated sums cannot show how large the residuals are
        return RidgeChoice(raised_to_floor(system.corrections.ridge, system.smallest_ridge()))
    may_discount = bool(summary.basis.labels)
    recipe = summary.basis.recipe
    if recipe.held_out_ridge is not None and summary.balance is not None:
        # It was chosen under other weights. Rows that weigh more need as much more of a ridge.
        ridge = recipe.held_out_ridge * summary.balance.gained_imbalance
        recipe = replace(recipe, held_out_ridge=ridge)
    if earlier is None:
        return best_ridge(sample, system, recipe, may_discount)
    current = earlier.predictor.ridge
    # A sample that lacks the earlier rows is too poor a reason to change a ridge unasked.
    may_judge = sample is None or sample.is_of_all_rows
    if not request.may_stay or (is_due and may_judge):
        return best_ridge(sample, system, recipe, may_discount, near=current)
    return RidgeChoice(raised_to_floor(current, system.smallest_ridge()))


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
