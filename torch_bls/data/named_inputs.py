"""A dict of inputs for a backbone, such as a tokenizer's, packed into one row of fixed width."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bls.arrays import as_float_tensor

MASK = "attention_mask"

# Batches are often padded to their own longest row, so a later one may be longer than the first.
# This is the most that BERT and its relatives read.
_LEAST_TOKEN_CAPACITY = 512


@dataclass(frozen=True)
class Field:
    """One entry of the dict, and the shape that each row has for it."""

    name: str
    shape: tuple[int, ...]
    is_integer: bool
    is_sequence: bool  # may be shorter than its shape: the mask says how long


def fields_of(inputs: Mapping[str, Any], name: str) -> tuple[Field, ...]:
    """The fields of a first batch, sorted by name. Those of the mask's shape are sequences."""
    tensors = {key: _padded(inputs, key, name) for key in sorted(inputs)}
    tokens = None
    if MASK in tensors and tensors[MASK].ndim == 2:
        tokens = tensors[MASK].shape[1]
    fields = []
    for key, tensor in tensors.items():
        shape = tuple(tensor.shape[1:])
        is_sequence = shape == (tokens,)
        if is_sequence:
            shape = (max(_LEAST_TOKEN_CAPACITY, shape[0]),)
        fields.append(Field(key, shape, is_integer(inputs[key]), is_sequence))
    return tuple(fields)


def pack(inputs: Any, fields: tuple[Field, ...], name: str) -> Tensor:
    """(rows, width): the fields flattened and side by side, with sequences padded by zeros."""
    wanted = [field.name for field in fields]
    if not isinstance(inputs, Mapping) or not set(wanted) <= set(inputs):
        raise ValueError(f"{name} must be a dict with the keys {wanted}, as in training.")
    parts = []
    for field in fields:
        values = _padded(inputs, field.name, name).cpu()
        if field.is_sequence and values.ndim == 2 and values.shape[1] <= field.shape[0]:
            values = torch.nn.functional.pad(values, (0, field.shape[0] - values.shape[1]))
        if values.shape[1:] != field.shape:
            raise ValueError(
                f"{name} has {field.name} of the shape {tuple(values.shape)}, but the model has "
                f"room for {field.shape} a row. Truncate it, or pad the first batch to that length."
            )
        parts.append(values.reshape(len(values), math.prod(field.shape)))
    return torch.cat(parts, dim=1)


def is_integer(values: Any) -> bool:
    """Booleans count as integers. A nested list is judged by its first item."""
    while isinstance(values, list | tuple) and values:
        values = values[0]
    if isinstance(values, Tensor):
        return not values.is_floating_point()
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype):
        return dtype.kind in "iub"
    return isinstance(values, int)


def _padded(inputs: Mapping[str, Any], key: str, name: str) -> Tensor:
    """One entry as a tensor. If there is a mask, rows of unequal length are padded with zeros."""
    values = inputs[key]
    if MASK in inputs and isinstance(values, list | tuple) and values:
        rows = [as_float_tensor(row, f"{name}'s {key}") for row in values]
        if all(row.ndim == 1 for row in rows):
            return torch.nn.utils.rnn.pad_sequence(rows, batch_first=True)
    return as_float_tensor(values, f"{name}'s {key}")
