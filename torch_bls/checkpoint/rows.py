"""Rows of data as tensors and JSON."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bls import checks
from torch_bls.data.inputs import InputForm
from torch_bls.data.reservoir import Reservoir
from torch_bls.data.rows import Rows
from torch_bls.nn.saved import Tensors, require

Described = tuple[dict[str, Any], dict[str, Tensor]]  # a record for JSON, and its tensors

# Labels may be padded to this many letters in all, plus this factor times the letters they have.
_FREE_PADDING = 2**24
_PADDING_FACTOR = 64


def prefixed(tensors: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {prefix + name: tensor for name, tensor in tensors.items()}


def describe_targets(y: np.ndarray, weight: np.ndarray) -> Described:
    names = None
    if y.dtype.kind == "U":
        distinct, codes = np.unique(y, return_inverse=True)
        names = distinct.tolist()
        y = codes.reshape(y.shape)
    is_unsigned = y.dtype == np.uint64  # which older safetensors cannot hold
    if is_unsigned:
        y = y.view(np.int64)
    tensors = {"y": torch.tensor(y).contiguous(), "weight": torch.tensor(weight)}
    return {"names": names, "is_unsigned": is_unsigned}, tensors


def rebuild_targets(
    record: dict[str, Any], tensors: Mapping[str, Tensor], rows: int
) -> tuple[np.ndarray, np.ndarray]:
    """The targets and the weights of so many rows."""
    y = tensors["y"].numpy()
    weight = tensors["weight"].numpy()
    require(rows > 0 and weight.shape == y.shape[:1] == (rows,), "the kept targets do not fit")
    names = record["names"]
    if names is not None:
        require_compact(names, max(y.size, len(names)))
        y = np.array(names, dtype=str)[y]
    if record["is_unsigned"]:
        y = y.view(np.uint64)
    return y, weight


def describe_rows(rows: Rows) -> Described:
    record, tensors = describe_targets(rows.y, rows.weight)
    tensors["x"] = rows.x.clone(memory_format=torch.contiguous_format)
    tensors |= describe_keys(rows.keys)
    return record, tensors


def rebuild_rows(record: dict[str, Any], tensors: Mapping[str, Tensor], form: InputForm) -> Rows:
    x = tensors["x"]
    if form.time_axis is None:
        fits = x.shape[1:] == form.coded_shape
    else:  # series may have any length
        fits = x.ndim == 1 + len(form.shape) and form.is_batch(x)
    require(fits and x.is_floating_point(), "the kept rows do not fit the input")
    y, weight = rebuild_targets(record, tensors, len(x))
    return Rows(x, y, weight, form.time_axis is not None, keys=rebuild_keys(tensors, len(x)))


def describe_keys(keys: np.ndarray | None) -> dict[str, Tensor]:
    """By their bits, since some may be NaN."""
    return {} if keys is None else {"keys": torch.tensor(keys).view(torch.int64)}


def rebuild_keys(tensors: Mapping[str, Tensor], rows: int) -> np.ndarray | None:
    if "keys" not in tensors:
        return None
    return Tensors(tensors).take("keys", rows, are_floats=False).long().view(torch.float64).numpy()


def describe_reservoir(reservoir: Reservoir) -> Described:
    record: dict[str, Any] = {}
    tensors: dict[str, Tensor] = {}
    if not reservoir.is_empty:
        rows, positions = reservoir.contents()
        record, tensors = describe_rows(rows)
        tensors["positions"] = torch.from_numpy(positions.astype(np.int64))
    return {**record, "size": reservoir.size, "seen": reservoir.seen}, tensors


def rebuild_reservoir(
    record: dict[str, Any], tensors: Mapping[str, Tensor], form: InputForm
) -> Reservoir:
    reservoir = Reservoir(checks.whole_number("size", record["size"], minimum=1))
    seen = checks.whole_number("seen", record["seen"])
    if seen and "positions" in tensors:
        rows = rebuild_rows(record, tensors, form)
        positions = tensors["positions"]
        require(positions.shape == (len(rows),), "the sample does not fit its positions")
        reservoir.add(rows, positions.numpy())
    reservoir.seen = seen
    return reservoir


def require_compact(labels: list[Any], count: int) -> None:
    """NumPy pads each of `count` strings to the longest, which must not exhaust the memory."""
    lengths = [len(label) for label in labels if isinstance(label, str)]
    padded = count * max(lengths, default=0)
    allowed = _FREE_PADDING + _PADDING_FACTOR * sum(lengths)
    require(padded <= allowed, "one label is far longer than the others")
