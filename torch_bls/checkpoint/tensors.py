"""Tensors from outside, each handed over only if it has the shape that its place calls for."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torch_bls.nn.scaling import Standardiser


class Tensors:
    def __init__(self, state: Mapping[str, Tensor], prefix: str = "") -> None:
        self._state, self._prefix = state, prefix

    def within(self, prefix: str) -> "Tensors":
        return Tensors(self._state, self._prefix + prefix)

    def __contains__(self, name: str) -> bool:
        return self._prefix + name in self._state

    def take(self, name: str, *shape: int | None) -> Tensor:
        """A copy on the CPU. None stands for any length but zero."""
        tensor = self._state[self._prefix + name]
        fits = tensor.ndim == len(shape) and tensor.numel() > 0
        fits = fits and all(
            n in (None, length) for n, length in zip(shape, tensor.shape, strict=True)
        )
        require(fits, f"{self._prefix + name} has the shape {tuple(tensor.shape)}")
        is_float = tensor.is_floating_point() and tensor.element_size() > 1
        require(
            is_float == (name not in ("calibrated", "columns")),
            f"{self._prefix + name} is of {tensor.dtype}",
        )
        return tensor.detach().to("cpu", copy=True)


def standardiser(tensors: Tensors, size: int | None) -> Standardiser:
    scaler = Standardiser(0)
    scaler.mean = tensors.take("mean", size)
    scaler.gain = tensors.take("gain", len(scaler.mean))
    return scaler


def within(state: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {
        key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)
    }


def require(condition: bool, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def require_compact(labels: list[Any], count: int) -> None:
    """NumPy pads each of `count` strings to the longest."""
    lengths = [len(label) for label in labels if isinstance(label, str)]
    padded = count * max(lengths, default=0)
    require(padded <= 2**24 + 64 * sum(lengths), "one label is far longer than the others")
