"""The form of a model's input: learnt from the first batch, and required of every other."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_bls.arrays import as_float_tensor, first_non_finite_row


@dataclass(frozen=True)
class InputForm:
    shape: tuple[int, ...]  # of one sample
    columns: tuple[str, ...] | None = None  # a DataFrame's

    @classmethod
    def of(cls, x: Any, name: str) -> "InputForm":
        shape = tuple(as_float_tensor(x, name).shape[1:]) or (1,)
        if math.prod(shape) == 0:
            raise ValueError(f"{name} has no features: each sample has the shape {shape}.")
        return cls(shape, _column_names(x))

    def convert(self, x: Any, name: str) -> Tensor:
        """A float tensor of (rows, *shape). Axes of length one may come or go."""
        names = _column_names(x)
        if names and self.columns and names != self.columns:
            if odd := sorted(set(names) ^ set(self.columns)):
                raise ValueError(f"{name} and the training data differ in the columns {odd}.")
            x = x[list(self.columns)]
        x = as_float_tensor(x, name)
        if x.ndim == 0 or _squeezed(x.shape[1:]) != _squeezed(self.shape):
            raise ValueError(
                f"{name} has the shape {tuple(x.shape)}, but the model's samples have the shape "
                f"{self.shape}. Pass a batch of shape (rows, {', '.join(map(str, self.shape))})."
            )
        return x.reshape(x.shape[0], *self.shape)


def require_finite(values: Tensor, name: str, first_row: int = 0) -> None:
    if (row := first_non_finite_row(values)) is not None:
        raise ValueError(
            f"{name} holds NaN or infinity in row {first_row + row}. Drop or fill in such rows."
        )


def _column_names(x: Any) -> tuple[str, ...] | None:
    names = tuple(getattr(x, "columns", ()))
    return names if names and all(isinstance(name, str) for name in names) else None


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]
