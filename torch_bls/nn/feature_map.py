"""What the rest of the library asks of a layer of feature nodes."""

from typing import Any, ClassVar, Self, TypeGuard

from torch import Tensor, nn


class FeatureNodes(nn.Module):
    """Any layer that makes Z of the normalised input. It tells the library how to treat it."""

    kind: ClassVar[str]  # its name in a model's file

    def entry(self) -> dict[str, Any]:
        """What a model's file must know of the layer beside its tensors."""
        raise NotImplementedError

    @property
    def summary(self) -> str:
        """What `model.recipe` calls these features."""
        return repr(self)

    @property
    def keeps_columns(self) -> bool:
        """Whether Z is the whole input, either as it is or rotated."""
        return False

    def rotation_back(self) -> Tensor | None:
        """If Z is the input rotated, the matrix that turns a centred Z back into its columns."""
        return None


class FeatureMap(FeatureNodes):
    """One of our own layers. Its weights are fixed, once `calibrate` has fitted them to a sample.

    A new kind is a subclass. Some `Candidates` in `auto/search/` propose an instance of it, and an
    entry in `checkpoint/features.py` rebuilds it from a file.
    """

    nodes: int
    calibrated: Tensor | bool  # a buffer, if it is saved with the layer
    _seed: int = 0  # for a layer that draws nothing

    @property
    def seed(self) -> int:
        """The seed from which `calibrate` draws."""
        return self._seed

    def entry(self) -> dict[str, Any]:
        return {"kind": self.kind, **self.options()}

    def options(self) -> dict[str, Any]:
        """The arguments with which it was made, as far as its tensors do not show them."""
        return {}

    def calibrate(self, x: Tensor) -> Self:
        raise NotImplementedError


class Convolution(FeatureMap):
    """Filters that slide along the input. They need one scale wherever they lie."""

    calibrated: Tensor
    filters: int
    time_axis: int | None = None  # of a sample, if the layer takes series of any length, and gaps

    def channel_axis(self, shape: tuple[int, ...]) -> int | None:
        """Of a sample of this shape; None if it has one channel and no axis for it."""
        if len(shape) == 1:
            return None
        return 0

    def with_filters(self, filters: int) -> "Convolution":
        """An uncalibrated layer with the same options and seed, and about that many filters."""
        raise NotImplementedError


def takes_any_length(features: object) -> bool:
    """Whether these feature nodes read series as they come, gaps included."""
    return isinstance(features, Convolution) and features.time_axis is not None


def is_own_layer(features: object) -> TypeGuard[FeatureMap]:
    """A user's subclass is not: its code cannot be saved, so it counts as a backbone."""
    return isinstance(features, FeatureMap) and type(features).__module__.startswith("torch_bls.")


def is_pretrained(features: str | nn.Module) -> bool:
    """Whether this is a module that was made for the input as it is."""
    if isinstance(features, str):
        return False
    if is_own_layer(features):
        return bool(features.calibrated)
    return True
