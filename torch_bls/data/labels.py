"""A batch's targets and weights as checked NumPy arrays."""

from decimal import Decimal
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bls.arrays import as_float_tensor, integer_array
from torch_bls.data.inputs import require_finite


def as_targets(y: Any, name: str) -> np.ndarray:
    """A copy, (rows,) or (rows, outputs), of booleans, integers, floats or strings."""
    array = np.atleast_1d(_array(y, name))
    if array.dtype.kind in "OT":
        array = _uniform(array.astype(object), name)
    if array.dtype.kind == "S":
        array = np.char.decode(array)
    if array.dtype.kind not in "biufU":
        raise TypeError(f"{name} must be numbers or strings, not {array.dtype}.")
    if array.ndim > 2 or 0 in array.shape[1:]:
        raise ValueError(
            f"{name} must have the shape (rows,) or (rows, outputs), not {array.shape}."
        )
    if array.dtype.kind == "f":
        values = as_float_tensor(array, name)
        require_finite(values, name)
        return values.numpy()
    if array.dtype.kind in "iu" and array.max(initial=0) < 2**63:
        return array.astype(np.int64)
    return array


def as_weights(weights: Any, name: str) -> np.ndarray:
    values = as_float_tensor(weights, name).detach().cpu().double()
    if values.ndim == 0 or values.numel() != len(values):
        raise ValueError(
            f"{name} must have one number per row, not the shape {tuple(values.shape)}."
        )
    require_finite(values, name)
    if bool((values < 0).any()):
        raise ValueError(f"{name} must not be negative.")
    return values.flatten().numpy().copy()


def _array(y: Any, name: str) -> np.ndarray:
    if isinstance(y, Tensor):
        y = y.detach().cpu().to_dense()
        return (y.float() if y.dtype == torch.bfloat16 else y).numpy().copy()
    if np.ma.is_masked(y):
        raise ValueError(f"{name} has masked entries. Drop those rows.")
    if not isinstance(y, list | tuple):
        return np.array(y.toarray() if hasattr(y, "toarray") else y)
    if len(y) and all(isinstance(item, Integral) and not isinstance(item, bool) for item in y):
        return integer_array([int(item) for item in y])
    try:
        items = [_array(item, name) if isinstance(item, Tensor) else item for item in y]
        array = np.array(items)
    except ValueError as error:
        raise ValueError(f"{name} must have the same shape in every row.") from error
    # NumPy would turn the numbers in a mixed list into text without a word.
    return np.array(items, dtype=object) if array.dtype.kind == "U" else array


def _uniform(array: np.ndarray, name: str) -> np.ndarray:
    values: list[Any] = [float(v) if isinstance(v, Decimal) else v for v in array.ravel().tolist()]
    if values and all(type(value) is int for value in values):
        return integer_array(values).reshape(array.shape)
    texts = sum(isinstance(value, str | bytes) for value in values)
    uniform = np.array(values)
    if 0 < texts < len(values) or uniform.dtype.kind == "O":
        kinds = ", ".join(sorted({type(value).__name__ for value in values}))
        raise ValueError(
            f"{name} must be all numbers or all strings, with none missing, but it holds {kinds}."
        )
    return uniform.reshape(*array.shape, *uniform.shape[1:])
