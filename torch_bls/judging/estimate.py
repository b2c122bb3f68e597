"""What the unseen scores say of a model: how well it will do, and how far off it may be."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_bls.data.targets import ClassTargets, Targets, ValueTargets
from torch_bls.judging.unseen import UnseenScores
from torch_bls.nn.readout import LABEL_CUT, MISS_LEVELS
from torch_bls.ridge.report import Report


def with_estimate(report: Report, unseen: UnseenScores, targets: Targets, judged_on: str) -> Report:
    """The report with the score of the model on new rows, and that of the best constant."""
    if unseen.observations.sum() < 2:  # one row has no others to be predicted from
        return report
    shares = shares_of(unseen, targets)
    own_shares = shares / unseen.observations  # of one observation
    constant = (shares @ unseen.Y).expand_as(unseen.Y)
    if isinstance(targets, ClassTargets):
        metric = "accuracy"
        scores, row_effect = _with_own_class_restored(unseen, constant, own_shares)
        row_scores = _hits(scores, unseen.Y, tie=row_effect)
        baseline_scores = _hits(constant, unseen.Y, tie=0.0)
    else:
        scores = unseen.scores
        metric, row_scores = _row_errors(scores, unseen.Y, targets)
        _, baseline_scores = _row_errors(constant, unseen.Y, targets)

    score = float(shares @ row_scores)
    variance = float((shares * own_shares) @ (row_scores - score).square())
    if unseen.groups is not None:
        variance = _variance_by_groups(row_scores - score, shares, unseen.groups)
    if isinstance(targets, ClassTargets):
        variance += float(shares @ own_shares) ** 2  # no mistake so far does not rule one out
        variance += float((shares / 2).square() @ _lose_by_one(scores, unseen))
    return replace(
        report,
        metric=metric,
        estimated_score=score,
        baseline_score=float(shares @ baseline_scores),
        standard_error=math.sqrt(variance),
        judged_on=judged_on,
    )


def with_estimate_of(report: Report, earlier: Report) -> Report:
    return replace(
        report,
        metric=earlier.metric,
        estimated_score=earlier.estimated_score,
        baseline_score=earlier.baseline_score,
        standard_error=earlier.standard_error,
        judged_on=earlier.judged_on,
    )


def _variance_by_groups(deviations: Tensor, shares: Tensor, groups: np.ndarray) -> float:
    """Of a mean over whole groups.

    A few groups may all have gone well by chance. So one more is imagined, which differs from the
    others as much as one row does.
    """
    numbers = torch.from_numpy(np.unique(groups, return_inverse=True)[1])
    group_shares = numbers.bincount(shares)
    concentration = float(group_shares.square().sum())  # one over the groups that count
    observed = float(numbers.bincount(shares * deviations).square().sum())
    imagined = float(shares @ deviations.square()) * concentration**2
    return observed / max(1 - concentration, 0.5) + imagined


def judging_rows(unseen: UnseenScores, targets: Targets) -> float:
    """How many equal rows the scores are worth."""
    return 1 / float((shares_of(unseen, targets).square() / unseen.observations).sum())


def miss_quantiles(unseen: UnseenScores, targets: Targets) -> Tensor:
    """(MISS_LEVELS, outputs): the sizes of the residuals, at even steps of coverage from 0 to 1."""
    shares = shares_of(unseen, targets)
    observations = judging_rows(unseen, targets)
    # As in conformal prediction, a new row is one more among these, and may miss by the most.
    levels = np.linspace(0, 1, MISS_LEVELS) * (observations + 1) / observations
    quantiles = []
    for misses in (unseen.Y - unseen.scores).abs().T:
        misses, order = misses.sort()
        covered = shares[order].cumsum(dim=0)
        places = torch.searchsorted(covered, torch.from_numpy(levels - 1e-9))
        quantiles.append(misses[places.clamp(max=len(misses) - 1)])
    return torch.stack(quantiles, dim=1) * _widening(unseen, shares)


def _widening(unseen: UnseenScores, shares: Tensor) -> Tensor | float:
    """For each output. Rows that miss together show the size of a miss no better than one does.

    With n misses in effect, 1 + 1/n + 1/n² is about what Student's t adds to a 90% interval.
    """
    if unseen.groups is None:
        return 1.0
    residuals = unseen.Y - unseen.scores
    numbers = torch.from_numpy(np.unique(unseen.groups, return_inverse=True)[1])
    by_group = residuals.new_zeros(int(numbers.max()) + 1, residuals.shape[1])
    by_group.index_add_(0, numbers, residuals * shares[:, None])
    together = by_group.square().sum(dim=0).maximum(by_group.sum(dim=0).square())
    one_over_n = together / (shares @ residuals.square()).clamp(min=1e-300)
    return 1 + one_over_n + one_over_n.square()


def _with_own_class_restored(
    unseen: UnseenScores, constant: Tensor, own_shares: Tensor
) -> tuple[Tensor, Tensor]:
    """The scores, and how far one observation moves them through the classes' shares alone.

    Leaving a row out makes its class the rarer one, which would decide every tie against it.
    """
    # The scores would add up to one, but a ridge shrinks them, and that effect with them.
    shrinkage = unseen.scores.sum(dim=1, keepdim=True)
    row_effect = shrinkage * (own_shares / (1 - own_shares).clamp(min=0.5))[:, None]
    return unseen.scores + row_effect * (unseen.Y - constant), row_effect.abs()


def _hits(scores: Tensor, Y: Tensor, tie: Tensor | float) -> Tensor:
    """Each row's chance of being right, where a lead of no more than `tie` is a coin's toss."""
    is_leading = scores >= scores.amax(dim=1, keepdim=True) - tie
    return (is_leading * Y).sum(dim=1) / is_leading.sum(dim=1)


def _lose_by_one(scores: Tensor, unseen: UnseenScores) -> Tensor:
    """Which rows lose for want of the one observation. All of theirs then do, on a coin's toss."""
    deficit = scores.amax(dim=1) - (scores * unseen.Y).sum(dim=1)
    is_close = (deficit > 0) & (deficit < 1 / unseen.observations)
    return (is_close & (unseen.observations > 1)).double()


def shares_of(unseen: UnseenScores, targets: Targets) -> Tensor:
    """Of new rows, which no class weight makes any more common."""
    weight = unseen.weight
    if isinstance(targets, ClassTargets):
        class_weights = [targets.class_weight.get(label, 1.0) for label in targets.labels]
        weight = weight / (unseen.Y @ weight.new_tensor(class_weights))
    return weight / weight.sum()


def _row_errors(scores: Tensor, Y: Tensor, targets: ValueTargets) -> tuple[str, Tensor]:
    """The name of the metric that validation uses too, and its value for each row."""
    if targets.is_multilabel:
        cut = LABEL_CUT - Y.new_tensor(targets.offset)
        return "share of wrong labels", ((scores > cut) != (cut < Y)).double().mean(dim=1)
    errors = (scores - Y) * Y.new_tensor(targets.scale)
    return "mean squared error", errors.square().mean(dim=1)
