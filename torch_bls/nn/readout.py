"""The learnt output weights, and what their scores mean."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn


class ClassReadout(nn.Module):
    weight: Tensor

    def __init__(self, weight: Tensor, labels: Sequence[Any]) -> None:
        super().__init__()
        self.labels = list(labels)
        self.register_buffer("weight", weight)

    @property
    def classes(self) -> Tensor | np.ndarray:
        labels = np.array(self.labels)
        return (
            labels if labels.dtype.kind == "U" else torch.from_numpy(labels).to(self.weight.device)
        )

    def forward(self, A: Tensor) -> Tensor:
        return A @ self.weight

    def decode(self, scores: Tensor) -> Tensor | np.ndarray:
        classes, best = self.classes, scores.argmax(dim=1)
        return classes[best] if isinstance(classes, Tensor) else classes[best.cpu().numpy()]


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


Readout = ClassReadout | ValueReadout
