"""Turning scores into logits, at the greatest likelihood of honest scores.

One factor serves classes of like sizes. A rare class has small scores, and needs a link of its own.
"""

import math

import torch
from torch import Tensor

from torch_bls.nn.readout import Link

_LEAST, _MOST = 1e-2, 1e4
_MOST_LINKS = 100
_BENDS = (100.0, 4.0, 1.0)  # a link's unit, over its class's variance: from a line to a logarithm
_PRIOR_SPREAD = 3.0  # of a logit's departure from the one factor


def class_sharpness(scores: Tensor, Y: Tensor, weight: Tensor) -> float:
    """For softmax. `Y` is one-hot."""
    # As in Platt's scaling: a sample without an error does not prove that there will be none.
    Y = Y + (1 / Y.shape[1] - Y) / (len(Y) + 2)
    low, high = math.log(_LEAST), math.log(_MOST)
    while high - low > 1e-9:  # the loss is convex, so bisect its slope
        middle = (low + high) / 2
        slopes = (((scores * math.exp(middle)).softmax(dim=1) - Y) * scores).sum(dim=1)
        low, high = (low, middle) if slopes @ weight > 0 else (middle, high)
    return math.exp(low)


def label_sharpness(scores: Tensor, Y: Tensor, weight: Tensor) -> float:
    """For a sigmoid about one half: each label of each row is a choice between two classes."""
    leads, applies = (scores - 0.5).reshape(-1, 1), Y.round().reshape(-1, 1)
    return class_sharpness(
        torch.cat([torch.zeros_like(leads), leads], dim=1),
        torch.cat([1 - applies, applies], dim=1),
        weight.repeat_interleave(Y.shape[1]),
    )


def class_link(scores: Tensor, Y: Tensor, weight: Tensor, sharpness: float) -> Link | None:
    """None unless the rows show more gain than the link has parameters to fit by chance."""
    if not 2 <= Y.shape[1] <= _MOST_LINKS:
        return None
    weight = weight / _unit_weight(Y, weight)
    shares = ((weight @ Y + 0.5) / (weight.sum() + 1)).clamp(max=1 - 1e-9)
    best, least = None, _loss(scores * sharpness, Y, weight)
    for bend in _BENDS:
        unit = bend * shares * (1 - shares)
        shapes = torch.asinh((scores - shares) / unit)
        spread = shapes.square().mean(dim=0).sqrt().clamp(min=1e-12)
        start = torch.cat([sharpness * unit * spread, sharpness * shares])
        (slope, bias), cost = _fit_logits(shapes / spread, Y, weight, start)
        if cost < least and bool((slope.sum() if len(slope) == 2 else slope.min()) > 0):
            parts = (shares, unit, slope / spread, bias)
            best, least = Link(*(tuple(part.tolist()) for part in parts)), cost
    return best


def label_link(scores: Tensor, Y: Tensor, weight: Tensor, sharpness: float) -> Link | None:
    """Each label by itself, as a choice between two classes."""
    if Y.shape[1] > _MOST_LINKS:
        return None
    links = []
    for own, applies in zip(scores.T, Y.round().T, strict=True):
        both = (torch.stack([1 - part, part], dim=1) for part in (own, applies))
        link = class_link(*both, weight, sharpness / 2)  # type: ignore[call-arg, arg-type]
        links.append(
            (0.5, _MOST, sharpness * _MOST, 0.0)
            if link is None
            else (link.centre[1], link.unit[1], sum(link.slope), link.bias[1] - link.bias[0])
        )
    return Link(*zip(*links, strict=True))


def _unit_weight(Y: Tensor, weight: Tensor) -> float:
    """The mean weight in the class whose rows weigh least, where the evidence is densest."""
    counts = Y.sum(dim=0)
    return float((weight @ Y / counts)[counts > 0].min())


def _loss(logits: Tensor, Y: Tensor, weight: Tensor) -> float:
    return -float((logits.log_softmax(dim=1) * Y).sum(dim=1) @ weight)


def _fit_logits(X: Tensor, Y: Tensor, weight: Tensor, start: Tensor) -> tuple[Tensor, float]:
    """Each class's slope and bias by Newton's method; and the loss plus the degrees of freedom."""
    terms, precision = torch.cat([X, torch.ones_like(X)], dim=1), _PRIOR_SPREAD**-2
    classes, same = X.shape[1], torch.eye(X.shape[1]).to(X).repeat(2, 2)

    def logits_at(point: Tensor) -> Tensor:
        return X * point[:classes] + point[classes:]

    def cost_at(point: Tensor) -> float:
        return (
            _loss(logits_at(point), Y, weight)
            + precision * float((point - start).square().sum()) / 2
        )

    point, cost = start, cost_at(start)
    for _ in range(30):
        P = logits_at(point).softmax(dim=1)
        gradient = weight @ (terms * (P - Y).repeat(1, 2)) + precision * (point - start)
        expected = terms * P.repeat(1, 2)
        weighted = expected.T * weight
        curvature = weighted @ terms * same - weighted @ expected
        inverse = torch.linalg.inv(curvature + precision * torch.eye(len(start)).to(X))
        step = inverse @ gradient
        while (new_cost := cost_at(point - step)) > cost and float(step.norm()) > 1e-9:
            step = step / 2
        point, cost, gain = point - step, new_cost, cost - new_cost
        if gain < 1e-8:
            break
    return point.view(2, -1), _loss(logits_at(point), Y, weight) + float(
        (inverse * curvature).sum()
    )
