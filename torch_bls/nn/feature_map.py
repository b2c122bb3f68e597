"""What the rest of the library knows of its own feature layers."""

from typing import Any, Self, TypeGuard

from torch import Tensor, nn


class FeatureMap(nn.Module):
    """Fixed weights, which `calibrate` fits to a sample of inputs."""

    nodes: int
    calibrated: Tensor
    _seed: int = 0  # for a layer that draws nothing

    @property
    def seed(self) -> int:
        """The seed from which `calibrate` draws."""
        return self._seed

    def options(self) -> dict[str, Any]:
        """What a saved model needs to know of the layer beside its tensors."""
        return {}

    def calibrate(self, x: Tensor) -> Self:
        raise NotImplementedError


class Convolution(FeatureMap):
    """Filters that slide along the input. They need one scale wherever they lie."""

    filters: int
    time_axis: int | None = None  # of a sample, if the layer takes series of any length, and gaps

    def channel_axis(self, shape: tuple[int, ...]) -> int | None:
        """Of a sample of this shape; None if it has one channel and no axis for it."""
        return None if len(shape) == 1 else 0

    def with_filters(self, filters: int) -> "Convolution":
        raise NotImplementedError


def is_own_layer(features: object) -> TypeGuard[FeatureMap]:
    """A user's subclass is not: its code cannot be saved, so it counts as a backbone."""
    return isinstance(features, FeatureMap) and type(features).__module__.startswith("torch_bls.")


def is_pretrained(features: str | nn.Module) -> bool:
    """Whether this is a module that was made for the input as it is."""
    if isinstance(features, str):
        return False
    return not is_own_layer(features) or bool(features.calibrated)
