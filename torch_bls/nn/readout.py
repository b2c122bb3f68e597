"""The learnt output weights, and what their scores mean."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_bls.arrays import integer_array, on_device


class ClassReadout(nn.Module):
    """`sharpness` times the scores are the logits. It is None where it was never measured."""

    weight: Tensor

    def __init__(
        self, weight: Tensor, labels: Sequence[Any], sharpness: float | None = None
    ) -> None:
        super().__init__()
        self.labels, self.sharpness = list(labels), sharpness
        self.register_buffer("weight", weight)

    @property
    def label_array(self) -> np.ndarray:
        is_integer = all(type(label) is int for label in self.labels)
        return integer_array(self.labels) if is_integer else np.array(self.labels)

    @property
    def classes(self) -> Tensor | np.ndarray:
        return self._returned(self.label_array)

    def forward(self, A: Tensor) -> Tensor:
        return A @ self.weight

    def decode(self, scores: Tensor) -> Tensor | np.ndarray:
        return self._returned(self.label_array[scores.argmax(dim=1).cpu().numpy()])

    def probabilities(self, scores: Tensor) -> Tensor:
        assert self.sharpness is not None
        best = scores.argmax(dim=1, keepdim=True)
        shares = ((scores - scores.gather(1, best)) * self.sharpness).softmax(dim=1)
        # Rounding must not make a tie of what `decode` tells apart.
        top = shares.gather(1, best)
        return shares.minimum(top.nextafter(torch.zeros_like(top))).scatter(1, best, top)

    def _returned(self, labels: np.ndarray) -> Tensor | np.ndarray:
        if labels.dtype.kind == "U":
            return labels
        return on_device(torch.from_numpy(labels), self.weight.device)


class ValueReadout(nn.Module):
    """The weights are for standardised targets; `offset` and `scale` undo that."""

    weight: Tensor
    offset: Tensor
    scale: Tensor

    classes = None

    def __init__(self, weight: Tensor, offset: Tensor, scale: Tensor, shape: Sequence[int]) -> None:
        super().__init__()
        self.shape = tuple(shape)
        self.register_buffer("weight", weight)
        self.register_buffer("offset", offset)
        self.register_buffer("scale", scale)

    def forward(self, A: Tensor) -> Tensor:
        return A @ self.weight * self.scale + self.offset

    def decode(self, scores: Tensor) -> Tensor:
        return scores.reshape(len(scores), *self.shape)


class MultiLabelReadout(ValueReadout):
    """Each output estimates whether its label applies."""

    sharpness: float | None = None

    def decode(self, scores: Tensor) -> Tensor:
        return (super().decode(scores) > 0.5).long()

    def probabilities(self, scores: Tensor) -> Tensor:
        assert self.sharpness is not None
        return ((super().decode(scores) - 0.5) * self.sharpness).sigmoid()


Readout = ClassReadout | ValueReadout
