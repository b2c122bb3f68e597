"""The one factor that turns scores into logits, at the greatest likelihood of honest scores."""

import math

import torch
from torch import Tensor

_LEAST, _MOST = 1e-2, 1e4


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
