"""A batch's targets and weights as checked NumPy arrays."""

from collections.abc import Sequence
from decimal import Decimal
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bls.arrays import as_float_tensor, integer_array, numpy_view
from torch_bls.data.inputs import require_finite


def as_targets(y: Any, name: str) -> np.ndarray:
    """A copy, (rows,) or (rows, outputs), of booleans, integers, floats or strings."""
    array = np.atleast_1d(_array(y, name))
    if array.dtype.kind in "OT":  # objects, or strings of any length
        array = _of_one_type(array.astype(object), name)
    if array.dtype.kind == "S":  # bytes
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
    if array.dtype.kind in "iu" and array.max(initial=0) < 2**63:  # all fit int64
        return array.astype(np.int64)
    return array


def as_weights(weights: Any, name: str) -> np.ndarray:
    """A copy, (rows,), in float64."""
    values = as_float_tensor(weights, name).detach().cpu().double()
    if values.ndim == 0 or values.numel() != len(values):
        raise ValueError(
            f"{name} must have one number per row, not the shape {tuple(values.shape)}."
        )
    require_finite(values, name)
    if bool((values < 0).any()):
        raise ValueError(f"{name} must not be negative.")
    return numpy_view(values.flatten()).copy()


def _array(y: Any, name: str) -> np.ndarray:
    """A copy in NumPy, of any dtype."""
    if isinstance(y, Tensor):
        y = y.detach().cpu().to_dense()
        if y.dtype == torch.bfloat16:  # which NumPy lacks
            y = y.float()
        return numpy_view(y).copy()
    if np.ma.is_masked(y):
        raise ValueError(f"{name} has masked entries. Drop those rows.")
    if isinstance(y, list | tuple):
        return _array_of_items(y, name)
    if hasattr(y, "toarray"):  # a sparse matrix of SciPy
        y = y.toarray()
    return np.array(y)


def _array_of_items(y: Sequence[Any], name: str) -> np.ndarray:
    if len(y) and all(isinstance(item, Integral) and not isinstance(item, bool) for item in y):
        return integer_array([int(item) for item in y])
    try:
        items = [_array(item, name) if isinstance(item, Tensor) else item for item in y]
        array = np.array(items)
    except ValueError as error:
        raise ValueError(f"{name} must have the same shape in every row.") from error
    if array.dtype.kind == "U":
        # NumPy silently turns the numbers in a mixed list into text. Objects keep their types.
        return np.array(items, dtype=object)
    return array


def _of_one_type(objects: np.ndarray, name: str) -> np.ndarray:
    """An array of objects as one of numbers or of strings."""
    values: list[Any] = objects.ravel().tolist()
    values = [float(value) if isinstance(value, Decimal) else value for value in values]
    if values and all(type(value) is int for value in values):
        return integer_array(values).reshape(objects.shape)
    is_text = [isinstance(value, str | bytes) for value in values]
    is_mixed = any(is_text) and not all(is_text)
    array = np.array(values)
    if is_mixed or array.dtype.kind == "O":
        kinds = ", ".join(sorted({type(value).__name__ for value in values}))
        raise ValueError(
            f"{name} must be all numbers or all strings, with none missing, but it holds {kinds}."
        )
    # An object may itself be a row of outputs, which adds an axis.
    return array.reshape(*objects.shape, *array.shape[1:])
