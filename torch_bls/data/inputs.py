"""The form of a model's input: learnt from the first batch, and required of every other."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bls.arrays import as_float_tensor, first_non_finite_row
from torch_bls.data import named_inputs
from torch_bls.data.pictures import with_pixels
from torch_bls.data.shapes import is_columns, shape_of, squeezed
from torch_bls.data.tables.frames import Frame, are_positions, as_frame, is_frame


@dataclass(frozen=True)
class InputForm:
    shape: tuple[int, ...]  # of one sample
    columns: tuple[str, ...] | None = None  # a table's names
    kinds: tuple[str, ...] | None = None  # and kinds, if the model encodes them
    fields: tuple[named_inputs.Field, ...] | None = None  # of a dict for a backbone
    is_integer: bool = False

    @classmethod
    def of(cls, x: Any, name: str, for_backbone: bool = False) -> "InputForm":
        if isinstance(x, Mapping) and (for_backbone or not is_columns(x)):
            if not for_backbone:
                raise TypeError(
                    f"{name} is a dict of {list(x)}, which only a features module can read. Pass "
                    "one as features=, or give one array."
                )
            fields = named_inputs.fields_of(x, name)
            form = cls((sum(math.prod(field.shape) for field in fields),), fields=fields)
        elif isinstance(x, Mapping) or is_frame(x):
            frame = as_frame(x)
            form = cls(frame.shape[1:], frame.names, frame.kinds())
        else:
            shape = tuple(as_float_tensor(with_pixels(x), name).shape[1:]) or (1,)
            form = cls(shape, is_integer=named_inputs.is_integer(x))
        if math.prod(form.shape) == 0:
            raise ValueError(f"{name} has no features: each sample has the shape {form.shape}.")
        return form

    @property
    def has_categories(self) -> bool:
        return "category" in (self.kinds or ())

    def convert(self, x: Any, name: str) -> Tensor:
        """A float tensor of (rows, *shape). Axes of length one may come or go."""
        if self.fields is not None:
            return named_inputs.pack(x, self.fields, name)
        if isinstance(x, Mapping) or is_frame(x) or self.has_categories:
            frame = as_frame(x)
            positions = self._positions(frame, name)
            x = frame.coded(positions, self.kinds or ["number"] * len(positions))
        x = as_float_tensor(with_pixels(x), name)
        if x.ndim == 0 or squeezed(x.shape[1:]) != squeezed(self.shape):
            raise self._shape_error(x.shape, name)
        return x.reshape(x.shape[0], *self.shape)

    def require_usable(self, x: Tensor, name: str, first_row: int = 0) -> None:
        """A table may have gaps, and an array may not."""
        if self.kinds is None:
            require_finite(x, name, first_row)
        elif len(places := torch.isinf(x).nonzero()):
            row, column = places[0].tolist()
            raise ValueError(
                f"{name} holds infinity in row {first_row + row} of the column "
                f"{(self.columns or ())[column]!r}. Make it a gap, or drop the row."
            )

    def is_batch(self, x: Any) -> bool:
        """Whether `x` has the shape of rows of this form."""
        if isinstance(x, Mapping) or is_frame(x):
            return True
        shape = shape_of(x)
        return bool(shape) and squeezed(shape[1:]) == squeezed(self.shape)

    def _positions(self, frame: Frame, name: str) -> list[int]:
        own, given = self.columns, frame.names
        if own is not None and own != given and not (frame.is_unnamed and len(own) == len(given)):
            counts = Counter(given)
            missing = [column for column in own if not counts[column]]
            if not missing:
                if len(set(own)) < len(own) or any(counts[column] > 1 for column in own):
                    raise ValueError(f"{name} repeats column names, in another order. Rename them.")
                places = {column: position for position, column in enumerate(given)}
                return [places[column] for column in own]
            if not (are_positions(own) and len(missing) == len(own)):
                raise ValueError(f"{name} lacks the training data's columns {missing[:20]}.")
        if len(given) != math.prod(self.shape):
            raise self._shape_error(frame.shape, name)
        return list(range(len(given)))

    def _shape_error(self, shape: tuple[int, ...], name: str) -> ValueError:
        return ValueError(
            f"{name} has the shape {tuple(shape)}, but the model's samples have the shape "
            f"{self.shape}. Pass a batch of shape (rows, {', '.join(map(str, self.shape))})."
        )


def require_finite(values: Tensor, name: str, first_row: int = 0) -> None:
    if (row := first_non_finite_row(values)) is not None:
        raise ValueError(
            f"{name} holds NaN or infinity in row {first_row + row}. Drop or fill in such rows."
        )


def row_count(x: Any, name: str) -> int:
    if not (shape := shape_of(x) or np.shape(x)):
        raise TypeError(f"{name} must be an array or a table with one row per sample.")
    return shape[0]


def has_slices(x: Any) -> bool:
    """Whether `x` can be converted a few rows at a time."""
    is_table = isinstance(x, Mapping) or is_frame(x)
    return not is_table and hasattr(x, "__getitem__") and getattr(x, "format", "csr") == "csr"
