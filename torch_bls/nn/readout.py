"""The learnt output weights, and what their scores mean."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_bls.arrays import integer_array, is_recording, on_device


class Link(NamedTuple):
    """Each output's logit as slope · asinh((score − centre) / unit) + bias."""

    centre: tuple[float, ...]
    unit: tuple[float, ...]
    slope: tuple[float, ...]
    bias: tuple[float, ...]

    def logits(self, scores: Tensor) -> Tensor:
        centre, unit, slope, bias = (scores.new_tensor(values) for values in self)
        return torch.asinh((scores - centre) / unit) * slope + bias

    def of_outputs(self, order: Sequence[int]) -> "Link":
        return Link(*(tuple(values[i] for i in order) for values in self))


class ClassReadout(nn.Module):
    """The logits are `sharpness` times the scores, unless each class needs a `link` of its own.

    `sharpness` is None where it was never measured.
    """

    weight: Tensor
    link: Link | None = None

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
        if is_recording() and not torch.compiler.is_dynamo_compiling():
            if self.label_array.dtype.kind == "U":
                raise ValueError(
                    "A graph cannot give strings. Record model(x), or use export_onnx."
                )
            return torch.as_tensor(self.classes)[scores.argmax(dim=1)]
        return self._returned(self.label_array[scores.argmax(dim=1).cpu().numpy()])

    def probabilities(self, scores: Tensor) -> Tensor:
        assert self.sharpness is not None
        best = scores.argmax(dim=1, keepdim=True)
        logits = (scores - scores.gather(1, best)) * self.sharpness
        if self.link is not None:  # the class that `decode` gives is at least level with any other
            logits = self.link.logits(scores)
            logits = logits.scatter(1, best, logits.amax(dim=1, keepdim=True))
        shares = logits.softmax(dim=1)
        # Rounding must not make a tie of what `decode` tells apart.
        top = shares.gather(1, best)
        return shares.minimum(top * (1 - torch.finfo(top.dtype).eps)).scatter(1, best, top)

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
        return scores.reshape(scores.shape[0], *self.shape)


class MultiLabelReadout(ValueReadout):
    """Each output estimates whether its label applies."""

    sharpness: float | None = None
    link: Link | None = None

    def decode(self, scores: Tensor) -> Tensor:
        return (super().decode(scores) > 0.5).long()

    def probabilities(self, scores: Tensor) -> Tensor:
        assert self.sharpness is not None
        logits = (scores - 0.5) * self.sharpness
        if self.link is not None:  # on the side of one half that `decode` says
            own = self.link.logits(scores)
            logits = torch.where(scores > 0.5, own.clamp(min=1e-5), own.clamp(max=-1e-5))
        return super().decode(logits.sigmoid())


Readout = ClassReadout | ValueReadout
