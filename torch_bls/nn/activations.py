"""Activations by name, so that a saved model can state its own. They may work in place."""

from collections.abc import Callable

import torch
from torch import Tensor


def _tanh(x: Tensor) -> Tensor:
    if x.dtype != torch.float32 or x.device.type != "cpu":
        return x.tanh_()
    # There torch's sigmoid is about three times as fast as its tanh. They agree to 2e-7.
    return x.mul_(2).sigmoid_().mul(2).sub_(1)


ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "linear": lambda x: x,
    "tanh": _tanh,
    "sigmoid": torch.sigmoid_,
    "relu": torch.relu_,
    "gelu": torch.nn.functional.gelu,
    "sin": torch.sin,
}
