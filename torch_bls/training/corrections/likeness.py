"""Whether some rows are like all the earlier ones, so that the same sample can stand for them."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_bls.ridge.gram import STRIP_VALUES, spans

_HARMLESS_SHIFT = 0.25  # of a column's mean, in standard deviations
_STANDARD_ERRORS = 4.0  # by which one of thousands of columns is further off, by chance
_ROUNDING = 1e-6  # of a mean square, that a constant column may show as its variance


@dataclass(frozen=True)
class Moments:
    """Of the columns of a matrix whose rows have weights."""

    weight: float
    squared_weights: float
    sums: Tensor
    squares: Tensor

    @classmethod
    def of(cls, weighted: Tensor, weight: np.ndarray) -> "Moments":
        """Each row of `weighted` is multiplied by the root of its weight."""
        root = torch.from_numpy(np.sqrt(weight)).to(weighted.dtype).to(weighted.device)
        totals = torch.zeros(2, weighted.shape[1], dtype=torch.float64, device="cpu")
        for low, high in spans(len(weighted), max(1, STRIP_VALUES // weighted.shape[1])):
            strip = weighted[low:high]
            totals[0] += (root[low:high] @ strip).cpu()
            totals[1] += strip.square().sum(dim=0).cpu()
        return cls(float(weight.sum()), float(np.square(weight).sum()), totals[0], totals[1])

    def __add__(self, other: "Moments") -> "Moments":
        """A column that one of them lacks was zero there."""
        columns = max(len(self.sums), len(other.sums))
        first = self._widened(columns)
        second = other._widened(columns)
        return Moments(
            first.weight + second.weight,
            first.squared_weights + second.squared_weights,
            first.sums + second.sums,
            first.squares + second.squares,
        )

    @property
    def is_constant(self) -> bool:
        return bool((self._variance <= _ROUNDING * self.squares / self.weight).all())

    def is_like(self, earlier: "Moments") -> bool:
        """Whether no column's mean has moved by more than is harmless, and than chance allows."""
        earlier = earlier._widened(len(self.sums))
        shift = (self.sums / self.weight - earlier.sums / earlier.weight).abs()
        variance = (self._variance + earlier._variance) / 2 + _ROUNDING * self.squares / self.weight
        chance = math.sqrt(1 / self.effective_rows + 1 / earlier.effective_rows)
        limit = _HARMLESS_SHIFT + _STANDARD_ERRORS * chance
        return bool((shift <= limit * variance.sqrt()).all())

    @property
    def _variance(self) -> Tensor:
        return (self.squares / self.weight - (self.sums / self.weight).square()).clamp(min=0)

    @property
    def effective_rows(self) -> float:
        return self.weight**2 / self.squared_weights

    def _widened(self, columns: int) -> "Moments":
        padding = (0, columns - len(self.sums))
        sums = torch.nn.functional.pad(self.sums, padding)
        squares = torch.nn.functional.pad(self.squares, padding)
        return Moments(self.weight, self.squared_weights, sums, squares)
