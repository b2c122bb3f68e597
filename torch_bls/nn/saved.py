"""Tensors from outside, each handed over only if it has the shape that its place calls for."""

from collections.abc import Mapping

from torch import Tensor

from torch_bls.nn.scaling import Standardiser


class Tensors:
    """The entries of a state_dict whose keys start with `prefix`."""

    def __init__(self, state: Mapping[str, Tensor], prefix: str = "") -> None:
        self._state = state
        self._prefix = prefix

    def within(self, prefix: str) -> "Tensors":
        return Tensors(self._state, self._prefix + prefix)

    def __contains__(self, name: str) -> bool:
        return self._prefix + name in self._state

    def take(self, name: str, *shape: int | None, are_floats: bool = True) -> Tensor:
        """A copy on the CPU. None stands for any length but zero."""
        key = self._prefix + name
        tensor = self._state[key]
        require(_has_shape(tensor, shape), f"{key} has the shape {tuple(tensor.shape)}")

        # torch cannot compute with floats of one byte.
        is_float = tensor.is_floating_point() and tensor.element_size() > 1
        require(is_float == are_floats, f"{key} is of {tensor.dtype}")
        return tensor.detach().to("cpu", copy=True)


def _has_shape(tensor: Tensor, shape: tuple[int | None, ...]) -> bool:
    # An empty tensor could claim any length along its other axes, at no cost to the file.
    if tensor.ndim != len(shape) or tensor.numel() == 0:
        return False
    lengths = zip(shape, tensor.shape, strict=True)
    return all(wanted in (None, length) for wanted, length in lengths)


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
