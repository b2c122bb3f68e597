"""Typed reading of a request that may hold anything."""

import re

import torch
from torch import Tensor

from torch_bls.cloud.messages import Message, Refusal

FLOATS = (torch.float32, torch.float64)


def text(request: Message, name: str) -> str:
    value = request.params.get(name)
    if not isinstance(value, str):
        raise Refusal("bad_request", f"{name!r} must be a string.")
    return value


def hexadecimal(request: Message, name: str, size: int) -> bytes:
    value = text(request, name)
    if not re.fullmatch(f"[0-9a-f]{{{2 * size}}}", value):
        raise Refusal("bad_request", f"{name!r} must be {size} bytes in hexadecimal.")
    return bytes.fromhex(value)


def integer(request: Message, name: str, low: int = 0, high: int = 2**53) -> int:
    value = request.params.get(name)
    if type(value) is not int or not low <= value <= high:
        raise Refusal("bad_request", f"{name!r} must be an integer from {low} to {high}.")
    return value


def number(request: Message, name: str, high: float = 1e308) -> float:
    value = request.params.get(name)
    if not isinstance(value, int | float) or not 0 <= value < high:
        raise Refusal("bad_request", f"{name!r} must be a finite number, zero or more.")
    return float(value)


def matrix(
    request: Message,
    name: str,
    *,
    rows: int | None = None,
    columns: int | None = None,
    dtypes: tuple[torch.dtype, ...] = FLOATS,
) -> Tensor:
    value = request.tensors.get(name)
    if (
        not isinstance(value, Tensor)
        or value.dtype not in dtypes
        or value.ndim != 2
        or value.numel() == 0
        or rows not in (None, value.shape[0])
        or columns not in (None, value.shape[1])
    ):
        shape = f"{rows or 'any'} x {columns or 'any'}"
        raise Refusal("bad_request", f"{name!r} must be a matrix of shape {shape} in {dtypes}.")
    return value.detach()
