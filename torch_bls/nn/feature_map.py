"""What the rest of the library knows of its own feature layers."""

from typing import Self, TypeGuard

from torch import Tensor, nn


class FeatureMap(nn.Module):
    """Fixed weights, which `calibrate` fits to a sample of inputs."""

    nodes: int
    calibrated: Tensor

    def calibrate(self, x: Tensor) -> Self:
        raise NotImplementedError


class Convolution(FeatureMap):
    """Filters that slide along the input. They need one scale wherever they lie."""

    filters: int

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
