"""What feature and enhancement nodes share: a fixed affine map and an activation."""

from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from torch_bls import checks
from torch_bls.nn.activations import ACTIVATIONS


class FixedDense(nn.Module):
    weight: Tensor
    bias: Tensor

    def __init__(self, weight: np.ndarray, bias: np.ndarray, activation: str) -> None:
        super().__init__()
        self.in_features, self.nodes = weight.shape
        self.activation = checks.one_of("activation", activation, ACTIVATIONS)
        self.register_buffer("weight", torch.tensor(weight, dtype=torch.float32).contiguous())
        self.register_buffer("bias", torch.tensor(bias, dtype=torch.float32))

    @classmethod
    def of_tensors(cls, activation: str, **buffers: Tensor) -> Self:
        """A layer with these very buffers. Nothing is drawn."""
        layer = cls.__new__(cls)
        nn.Module.__init__(layer)
        layer.in_features, layer.nodes = buffers["weight"].shape
        layer.activation = checks.one_of("activation", activation, ACTIVATIONS)
        for name, tensor in buffers.items():
            layer.register_buffer(name, tensor)
        return layer

    def forward(self, x: Tensor) -> Tensor:
        """(rows, ...) with `in_features` values a row, to (rows, nodes)."""
        p = torch.addmm(self.bias, self._flat(x), self.weight)
        return ACTIVATIONS[self.activation](p)

    def fill(self, x: Tensor, out: Tensor) -> None:
        """`forward` into `out`, where no gradient is needed. A subclass may do that faster."""
        out.copy_(self(x))

    def divide_inputs(self, scales: Tensor) -> None:
        """Give the same nodes for inputs that are larger by these factors."""
        self.weight = self.weight / scales.reshape(-1, 1)

    def _flat(self, x: Tensor) -> Tensor:
        flat = x.flatten(1) if x.ndim > 1 else x.reshape(-1, 1)
        if flat.shape[1] != self.in_features:
            raise ValueError(
                f"{type(self).__name__} takes {self.in_features} values a row, but the input has "
                f"the shape {tuple(x.shape)}."
            )
        return flat.to(self.weight.dtype)

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.nodes}, activation={self.activation!r}"


def checked_sizes(in_features: int, nodes: int) -> tuple[int, int]:
    in_features = checks.whole_number("in_features", in_features, minimum=1)
    nodes = checks.whole_number("nodes", nodes, minimum=1)
    return in_features, nodes
