"""The learnt output weights, and what their scores mean."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_bls.arrays import integer_array, is_recording, on_device

LABEL_CUT = 0.5  # a label applies if its score is above this
MISS_LEVELS = 201  # the coverages from 0 to 1 for which a regression knows its interval
_LEAST_LOGIT = 1e-5  # far enough from zero that its sigmoid is not rounded to one half


class Link(NamedTuple):
    """Each output's logit as slope · asinh((score − centre) / unit) + bias."""

    centre: tuple[float, ...]
    unit: tuple[float, ...]
    slope: tuple[float, ...]
    bias: tuple[float, ...]

    def logits(self, scores: Tensor) -> Tensor:
        centre = scores.new_tensor(self.centre)
        unit = scores.new_tensor(self.unit)
        slope = scores.new_tensor(self.slope)
        bias = scores.new_tensor(self.bias)
        return torch.asinh((scores - centre) / unit) * slope + bias

    def of_outputs(self, order: Sequence[int]) -> "Link":
        """The link of these outputs, in this order."""
        parts = []
        for values in self:
            parts.append(tuple(values[output] for output in order))
        return Link(*parts)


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
        self.labels = list(labels)
        self.sharpness = sharpness
        self.register_buffer("weight", weight)

    @property
    def label_array(self) -> np.ndarray:
        if all(type(label) is int for label in self.labels):
            return integer_array(self.labels)
        return np.array(self.labels)

    @property
    def classes(self) -> Tensor | np.ndarray:
        return self._returned(self.label_array)

    def forward(self, A: Tensor) -> Tensor:
        return A @ self.weight

    def decode(self, scores: Tensor) -> Tensor | np.ndarray:
        best = scores.argmax(dim=1)
        # torch.compile can step out of its graph for NumPy. A trace or an export cannot.
        if is_recording() and not torch.compiler.is_dynamo_compiling():
            if self.label_array.dtype.kind == "U":
                raise ValueError(
                    "A graph cannot give strings. Record model(x), or use export_onnx."
                )
            return torch.as_tensor(self.classes)[best]
        return self._returned(self.label_array[best.cpu().numpy()])

    def probabilities(self, scores: Tensor) -> Tensor:
        """The class that `decode` gives always has the largest."""
        best = scores.argmax(dim=1, keepdim=True)
        shares = self._logits(scores, best).softmax(dim=1)

        # Rounding must not make a tie of what `decode` tells apart.
        top = shares.gather(1, best)
        just_below_top = top * (1 - torch.finfo(top.dtype).eps)
        return shares.minimum(just_below_top).scatter(1, best, top)

    def log_probabilities(self, scores: Tensor) -> Tensor:
        return self._logits(scores, scores.argmax(dim=1, keepdim=True)).log_softmax(dim=1)

    def _logits(self, scores: Tensor, best: Tensor) -> Tensor:
        assert self.sharpness is not None
        if self.link is None:
            return (scores - scores.gather(1, best)) * self.sharpness
        # The link may favour another class. The best one is then raised to be level with it.
        logits = self.link.logits(scores)
        return logits.scatter(1, best, logits.amax(dim=1, keepdim=True))

    def _returned(self, labels: np.ndarray) -> Tensor | np.ndarray:
        if labels.dtype.kind == "U":
            return labels
        return on_device(torch.from_numpy(labels), self.weight.device)


class ValueReadout(nn.Module):
    """The weights are for standardised targets; `offset` and `scale` undo that."""

    weight: Tensor
    offset: Tensor
    scale: Tensor
    misses: Tensor | None  # (MISS_LEVELS, outputs): quantiles of the size of an unseen residual

    judging_rows: float | None = None  # how many those residuals were
    classes = None

    def __init__(self, weight: Tensor, offset: Tensor, scale: Tensor, shape: Sequence[int]) -> None:
        super().__init__()
        self.shape = tuple(shape)
        self.register_buffer("weight", weight)
        self.register_buffer("offset", offset)
        self.register_buffer("scale", scale)
        self.register_buffer("misses", None)

    def forward(self, A: Tensor) -> Tensor:
        return A @ self.weight * self.scale + self.offset

    def decode(self, scores: Tensor) -> Tensor:
        return scores.reshape(scores.shape[0], *self.shape)

    def margin(self, coverage: float) -> Tensor:
        """For each output, the distance from a prediction within which so many targets lie."""
        assert self.misses is not None
        place = coverage * (MISS_LEVELS - 1)
        below = min(int(place), MISS_LEVELS - 2)
        miss = self.misses[below].lerp(self.misses[below + 1], place - below)
        # Even an exact model's predictions are rounded, in a sum over all its nodes.
        rounding = torch.finfo(miss.dtype).eps * len(self.weight) ** 0.5
        return (miss + rounding) * self.scale


class MultiLabelReadout(ValueReadout):
    """Each output estimates whether its label applies."""

    sharpness: float | None = None
    link: Link | None = None

    def decode(self, scores: Tensor) -> Tensor:
        applies = super().decode(scores) > LABEL_CUT
        return applies.long()

    def probabilities(self, scores: Tensor) -> Tensor:
        """Each is on the side of one half that `decode` says."""
        return super().decode(self._logits(scores).sigmoid())

    def log_probabilities(self, scores: Tensor) -> Tensor:
        return super().decode(nn.functional.logsigmoid(self._logits(scores)))

    def _logits(self, scores: Tensor) -> Tensor:
        assert self.sharpness is not None
        if self.link is None:
            return (scores - LABEL_CUT) * self.sharpness
        linked = self.link.logits(scores)
        positive = linked.clamp(min=_LEAST_LOGIT)
        negative = linked.clamp(max=-_LEAST_LOGIT)
        return torch.where(scores > LABEL_CUT, positive, negative)


Readout = ClassReadout | ValueReadout
