"""Activations by name, so that a saved model can state its own. They may work in place."""

from collections.abc import Callable

import torch
from torch import Tensor


def _tanh(x: Tensor) -> Tensor:
    if x.dtype != torch.float32 or x.device.type != "cpu":
        return x.tanh_()
    # tanh(x) = 2σ(2x) − 1. For float32 on the CPU, torch's sigmoid is about three times as fast as
    # its tanh, and the two agree to 2e-7.
    sigmoid = x.mul_(2).sigmoid_()
    doubled = sigmoid * 2  # not in place, since the sigmoid's gradient needs its result
    return doubled.sub_(1)


ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "linear": lambda x: x,
    "tanh": _tanh,
    "sigmoid": torch.sigmoid_,
    "relu": torch.relu_,
    "gelu": torch.nn.functional.gelu,
    "sin": torch.sin,
}
