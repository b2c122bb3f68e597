"""Turning scores into logits, at the greatest likelihood of the unseen scores.

One factor serves classes of like sizes. Where the scores are nearly the classes' rates, as in a
table of categories, it must multiply their logarithm. A rare class has small scores, and needs a
link of its own.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bls.data.targets import ClassTargets, Targets
from torch_bls.judging.unseen import UnseenScores
from torch_bls.nn.readout import ClassReadout, Link, MultiLabelReadout

_LEAST_SHARPNESS = 1e-2
_MOST_SHARPNESS = 1e4
_TOLERANCE = 1e-9  # of the logarithm of a factor
_MOST_LINKS = 100  # a limit on the time that Newton's method takes
_BEND = 4.0  # over its class's variance, the score beyond which a link turns into a logarithm
_LOG_UNITS = (0.01, 0.04, 0.16)  # the score above which a link of all classes is a logarithm
_PRIOR_SPREAD = 3.0  # of a logit's departure from the one factor
_STRAIGHT_UNIT = 1e4  # of a link that is a line for any score
_MOST_NEWTON_STEPS = 30


class _Rival(NamedTuple):
    link: Link
    cost: float  # its log loss, plus its degrees of freedom


def calibrate_probabilities(
    readout: ClassReadout | MultiLabelReadout, unseen: UnseenScores, targets: Targets
) -> None:
    scores, Y, weight, observations, _ = unseen
    count = float(observations.sum())
    if isinstance(targets, ClassTargets):
        readout.sharpness = _class_sharpness(scores, Y, weight, count)
        link = _class_link(scores, Y, weight, observations, readout.sharpness)
        if link is not None:
            readout.link = link.of_outputs(targets.sorted_columns())
        return
    offset = Y.new_tensor(targets.offset)
    readout.sharpness = _label_sharpness(scores + offset, Y + offset, weight, count)
    readout.link = _label_link(scores + offset, Y + offset, weight, observations, readout.sharpness)


def calibrated_loss(scores: Tensor, Y: Tensor, weight: Tensor) -> float:
    """The log loss of some classes' scores, at their best factor."""
    return float(_log_losses(scores[:, None], Y, weight, len(Y)).sum())


def _log_losses(scores: Tensor, Y: Tensor, weight: Tensor, count: float) -> Tensor:
    """(rows, fits), weighted, of the scores (rows, fits, classes), each fit at its best factor."""
    Y = _softened(Y, count)
    sharpness = _sharpnesses(scores, Y, weight)
    log_chances = (scores * sharpness[:, None]).log_softmax(dim=2)
    return -(log_chances * Y[:, None]).sum(dim=2) * weight[:, None]


def _class_sharpness(scores: Tensor, Y: Tensor, weight: Tensor, count: float) -> float:
    """For softmax. `Y` is one-hot, and stands for `count` observations."""
    return float(_sharpnesses(scores[:, None], _softened(Y, count), weight))


def _softened(Y: Tensor, count: float) -> Tensor:
    """As in Platt's scaling: a sample without an error does not prove that there will be none."""
    return Y + (1 / Y.shape[1] - Y) / (count + 2)


def _sharpnesses(scores: Tensor, Y: Tensor, weight: Tensor) -> Tensor:
    """The best factor for each fit of (rows, fits, classes). The loss is convex in it."""
    # Classes come first, since a softmax along a short last axis is many times slower.
    scores = scores.permute(2, 1, 0).contiguous()
    true_scores = (scores * Y.T[:, None]).sum(dim=0) @ weight
    low = torch.full_like(true_scores, math.log(_LEAST_SHARPNESS))
    width = math.log(_MOST_SHARPNESS / _LEAST_SHARPNESS)
    while width > _TOLERANCE:
        width /= 2
        middle = low + width
        chances = (scores * middle.exp()[:, None]).softmax(dim=0)
        expected_scores = (chances * scores).sum(dim=0) @ weight
        low = torch.where(expected_scores > true_scores, low, middle)
    return low.exp()


def _label_sharpness(scores: Tensor, Y: Tensor, weight: Tensor, count: float) -> float:
    """For a sigmoid about one half: each label of each row is a choice between two classes."""
    leads = (scores - 0.5).reshape(-1, 1)
    applies = Y.round().reshape(-1, 1)
    return _class_sharpness(
        torch.cat([torch.zeros_like(leads), leads], dim=1),
        torch.cat([1 - applies, applies], dim=1),
        weight.repeat_interleave(Y.shape[1]),
        count * Y.shape[1],
    )


def _class_link(
    scores: Tensor, Y: Tensor, weight: Tensor, observations: Tensor, sharpness: float
) -> Link | None:
    if not 2 <= Y.shape[1] <= _MOST_LINKS:
        return None
    weight = weight / _unit_weight(Y, weight, observations)
    rivals = _links_by_class(scores, Y, weight, sharpness)
    rivals.append(_logarithmic_link(scores, Y, weight, float(observations.sum())))
    return _winner(rivals, _loss(scores * sharpness, Y, weight))


def _winner(rivals: list[_Rival], plain_loss: float) -> Link | None:
    """None unless the rows show more gain than a link has parameters to fit by chance."""
    winners = [rival for rival in rivals if rival.cost < plain_loss]
    if not winners:
        return None
    return min(winners, key=lambda rival: rival.cost).link


def _links_by_class(scores: Tensor, Y: Tensor, weight: Tensor, sharpness: float) -> list[_Rival]:
    """One rival; or none, if a higher score would mean a lower probability."""
    shares = ((weight @ Y + 0.5) / (weight.sum() + 1)).clamp(max=1 - 1e-9)
    unit = _BEND * shares * (1 - shares)
    shapes = torch.asinh((scores - shares) / unit)
    spread = shapes.square().mean(dim=0).sqrt().clamp(min=1e-12)
    start = torch.cat([sharpness * unit * spread, sharpness * shares])
    (slope, bias), cost = _fit_logits(shapes / spread, Y, weight, start)
    if not _is_rising(slope):
        return []
    parts = (shares, unit, slope / spread, bias)
    return [_Rival(Link(*(tuple(part.tolist()) for part in parts)), cost)]


def _logarithmic_link(scores: Tensor, Y: Tensor, weight: Tensor, count: float) -> _Rival:
    """The same for all classes, so that its unit is its only further parameter."""
    shapes = torch.asinh(scores[:, None] / scores.new_tensor(_LOG_UNITS)[:, None])
    best = int(_log_losses(shapes, Y, weight, count).sum(dim=0).argmin())
    slope = _class_sharpness(shapes[:, best], Y, weight, count)
    classes = Y.shape[1]
    zeros = (0.0,) * classes
    link = Link(zeros, (_LOG_UNITS[best],) * classes, (slope,) * classes, zeros)
    return _Rival(link, _loss(link.logits(scores), Y, weight) + 1)


def _is_rising(slope: Tensor) -> bool:
    """Whether a higher score means a higher probability. Two classes' scores mirror each other."""
    if len(slope) == 2:
        return bool(slope.sum() > 0)
    return bool(slope.min() > 0)


def _label_link(
    scores: Tensor, Y: Tensor, weight: Tensor, observations: Tensor, sharpness: float
) -> Link | None:
    """Each label by itself, as a choice between two classes."""
    if Y.shape[1] > _MOST_LINKS:
        return None
    links = []
    for score, applies in zip(scores.T, Y.round().T, strict=True):
        two_scores = torch.stack([1 - score, score], dim=1)
        two_classes = torch.stack([1 - applies, applies], dim=1)
        own_weight = weight / _unit_weight(two_classes, weight, observations)
        rivals = _links_by_class(two_scores, two_classes, own_weight, sharpness / 2)
        link = _winner(rivals, _loss(two_scores * sharpness / 2, two_classes, own_weight))
        if link is None:
            links.append((0.5, _STRAIGHT_UNIT, sharpness * _STRAIGHT_UNIT, 0.0))
        else:
            bias = link.bias[1] - link.bias[0]
            links.append((link.centre[1], link.unit[1], sum(link.slope), bias))
    return Link(*zip(*links, strict=True))


def _unit_weight(Y: Tensor, weight: Tensor, observations: Tensor) -> float:
    """The mean weight in the class whose rows weigh least, where the evidence is densest."""
    counts = observations @ Y
    return float((weight @ Y / counts)[counts > 0].min())


def _loss(logits: Tensor, Y: Tensor, weight: Tensor) -> float:
    return -float((logits.log_softmax(dim=1) * Y).sum(dim=1) @ weight)


def _fit_logits(X: Tensor, Y: Tensor, weight: Tensor, start: Tensor) -> tuple[Tensor, float]:
    """Each class's slope and bias by Newton's method; and the loss plus the degrees of freedom."""
    classes = X.shape[1]
    terms = torch.cat([X, torch.ones_like(X)], dim=1)
    is_same_class = torch.eye(classes).to(X).repeat(2, 2)
    prior_precision = _PRIOR_SPREAD**-2

    def logits_at(point: Tensor) -> Tensor:
        return X * point[:classes] + point[classes:]

    def cost_at(point: Tensor) -> float:
        penalty = prior_precision * float((point - start).square().sum()) / 2
        return _loss(logits_at(point), Y, weight) + penalty

    point = start
    cost = cost_at(start)
    for _ in range(_MOST_NEWTON_STEPS):
        P = logits_at(point).softmax(dim=1)
        gradient = weight @ (terms * (P - Y).repeat(1, 2)) + prior_precision * (point - start)
        expected = terms * P.repeat(1, 2)
        weighted = expected.T * weight
        curvature = weighted @ terms * is_same_class - weighted @ expected
        inverse = torch.linalg.inv(curvature + prior_precision * torch.eye(len(start)).to(X))
        step = inverse @ gradient
        new_cost = cost_at(point - step)
        while new_cost > cost and float(step.norm()) > 1e-9:
            step = step / 2
            new_cost = cost_at(point - step)
        gain = cost - new_cost
        point = point - step
        cost = new_cost
        if gain < 1e-8:
            break
    degrees_of_freedom = float((inverse * curvature).sum())
    return point.view(2, -1), _loss(logits_at(point), Y, weight) + degrees_of_freedom
