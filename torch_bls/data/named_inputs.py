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

_LEAST_ROOM = 512  # for tokens, since batches are often padded to their own longest row


@dataclass(frozen=True)
class Field:
    name: str
    shape: tuple[int, ...]
    is_integer: bool
    is_sequence: bool  # may be shorter than its shape: the mask says how long


def fields_of(inputs: Mapping[str, Any], name: str) -> tuple[Field, ...]:
    values = {key: _padded(inputs, key, name) for key in sorted(inputs)}
    tokens = values[MASK].shape[1:] if MASK in values and values[MASK].ndim == 2 else None
    room = (max(_LEAST_ROOM, *tokens),) if tokens else ()
    return tuple(
        Field(
            name=key,
            shape=room if value.shape[1:] == tokens else tuple(value.shape[1:]),
            is_integer=is_integer(inputs[key]),
            is_sequence=value.shape[1:] == tokens,
        )
        for key, value in values.items()
    )


def pack(inputs: Any, fields: tuple[Field, ...], name: str) -> Tensor:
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
    while isinstance(values, list | tuple) and values:
        values = values[0]
    if isinstance(values, Tensor):
        return not values.is_floating_point()
    dtype = getattr(values, "dtype", None)
    return dtype.kind in "iub" if isinstance(dtype, np.dtype) else isinstance(values, int)


def _padded(inputs: Mapping[str, Any], key: str, name: str) -> Tensor:
    """Rows of unequal length are padded with zeros, where a mask marks the padding."""
    values = inputs[key]
    if MASK in inputs and isinstance(values, list | tuple) and values:
        rows = [as_float_tensor(row, f"{name}'s {key}") for row in values]
        if all(row.ndim == 1 for row in rows):
            return torch.nn.utils.rnn.pad_sequence(rows, batch_first=True)
    return as_float_tensor(values, f"{name}'s {key}")
