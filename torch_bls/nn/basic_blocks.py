"""The blocks of Chen and Liu's A = [Z | H | 1]."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torch_bls import checks
from torch_bls.nn.blocks import Block, Reading, SavedBlock
from torch_bls.nn.dense import FixedDense
from torch_bls.nn.enhancement import EnhancementLayer
from torch_bls.nn.feature_map import FeatureNodes
from torch_bls.nn.remainder import LowRankLayer, RemainderLayer
from torch_bls.nn.saved import Tensors, standardiser
from torch_bls.nn.scaling import Standardiser

_ENHANCEMENT_KINDS: dict[type[FixedDense], str] = {
    EnhancementLayer: "plain",
    RemainderLayer: "remainder",
    LowRankLayer: "low-rank",
}


class FeatureBlock(Block):
    """Z: a layer's nodes, at the size that the scaler gives them.

    Other blocks read Z too, so `Nodes` works it out beforehand.
    """

    kind = "features"

    def __init__(self, layer: FeatureNodes, scaler: Standardiser, number: int) -> None:
        """`number` is how many blocks of feature nodes come before it."""
        super().__init__()
        self.layer = layer
        self.scaler = scaler
        self.number = number
        self.nodes = len(scaler.mean)

    def forward(self, reading: Reading) -> Tensor:
        return reading.features[self.number]

    def entry(self) -> dict[str, Any]:
        return {"layer": self.layer.entry()}

    @classmethod
    def from_saved(cls, saved: SavedBlock) -> Self:
        scaler = standardiser(saved.tensors.within("scaler."), None)
        layer = saved.feature_layer(saved, len(scaler.mean))
        return cls(layer, scaler, number=len(saved.feature_widths))


class EnhancementBlock(Block):
    """H. The sizes of all other blocks are set beside the first of these."""

    kind = "enhancement"
    is_enhancement = True

    def __init__(self, layer: FixedDense, reads: Sequence[int]) -> None:
        """`reads` has the numbers of the blocks of feature nodes that the layer reads."""
        super().__init__()
        self.layer = layer
        self.reads = list(reads)
        self.nodes = layer.nodes

    def forward(self, reading: Reading) -> Tensor:
        return self.layer(self._input(reading))

    def fill(self, reading: Reading, out: Tensor) -> None:
        self.layer.fill(self._input(reading), out)

    def entry(self) -> dict[str, Any]:
        layer = {"kind": _ENHANCEMENT_KINDS[type(self.layer)], "activation": self.layer.activation}
        return {"layer": layer, "reads": self.reads}

    @classmethod
    def from_saved(cls, saved: SavedBlock) -> Self:
        reads = [checks.whole_number("reads", number) for number in saved.entry["reads"]]
        in_features = sum(saved.feature_widths[number] for number in reads)
        tensors = saved.tensors.within("layer.")
        return cls(_enhancement_layer(saved.entry["layer"], tensors, in_features), reads)

    def _input(self, reading: Reading) -> Tensor:
        # Past the last date a line goes on well and a curve does not, so only Z follows a trend.
        parts = [reading.held_features[number] for number in self.reads]
        if len(parts) == 1:
            return parts[0]  # torch.cat would copy it
        return torch.cat(parts, dim=1)


class Constant(Block):
    """The column of ones."""

    kind = "constant"
    nodes = 1

    def forward(self, reading: Reading) -> Tensor:
        return torch.ones_like(reading.features[0][:, :1])

    @classmethod
    def from_saved(cls, saved: SavedBlock) -> Self:
        return cls()


def _enhancement_layer(entry: dict[str, Any], tensors: Tensors, in_features: int) -> FixedDense:
    kind = checks.one_of("kind", entry["kind"], _ENHANCEMENT_KINDS.values())
    activation = entry["activation"]
    if kind == "plain":
        return _dense(EnhancementLayer, activation, tensors, in_features, ("bias",))
    vectors = ("bias", "slope", "offset")
    if kind == "remainder":
        return _dense(RemainderLayer, activation, tensors, in_features, vectors)
    projection = tensors.take("projection", in_features, None)
    layer = _dense(LowRankLayer, activation, tensors, projection.shape[1], vectors)
    layer.register_buffer("projection", projection)
    return layer


def _dense(
    layer_type: type[FixedDense],
    activation: str,
    tensors: Tensors,
    in_features: int,
    vector_names: tuple[str, ...],
) -> FixedDense:
    """A layer of one matrix, and of vectors that hold one value for each node."""
    weight = tensors.take("weight", in_features, None)
    vectors = {name: tensors.take(name, weight.shape[1]) for name in vector_names}
    return layer_type.of_tensors(activation, weight=weight, **vectors)
