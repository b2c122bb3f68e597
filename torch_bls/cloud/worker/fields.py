"""Typed reading of a request that may hold anything."""

import torch
from torch import Tensor

from torch_bls.cloud.messages import Message, Refusal


def text(request: Message, name: str) -> str:
    value = request.params.get(name)
    if not isinstance(value, str):
        raise Refusal("bad_request", f"{name!r} must be a string.")
    return value


def integer(request: Message, name: str, low: int = 0, high: int = 2**53) -> int:
    value = request.params.get(name)
    if type(value) is not int or not low <= value <= high:
        raise Refusal("bad_request", f"{name!r} must be an integer from {low} to {high}.")
    return value


def ridge(request: Message) -> float:
    value = request.params.get("ridge")
    if not isinstance(value, int | float) or not 0 <= value < 1e308:
        raise Refusal("bad_request", "'ridge' must be a finite number, zero or more.")
    return float(value)


def matrix(
    request: Message, name: str, *, rows: int | None = None, columns: int | None = None
) -> Tensor:
    value = request.tensors.get(name)
    if (
        not isinstance(value, Tensor)
        or value.dtype not in (torch.float32, torch.float64)
        or value.ndim != 2
        or value.numel() == 0
        or rows not in (None, value.shape[0])
        or columns not in (None, value.shape[1])
    ):
        shape = f"{rows or 'any'} x {columns or 'any'}"
        raise Refusal("bad_request", f"{name!r} must be a float matrix of shape {shape}.")
    return value.detach()
