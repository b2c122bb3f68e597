"""A block is some neighbouring columns of A. A model's nodes are a list of blocks.

A new kind is a subclass of `SizedBlock`, and an offer in `auto/offers.py` that proposes it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

from torch import Tensor, nn

from torch_bls.nn.feature_map import FeatureNodes
from torch_bls.nn.saved import Tensors
from torch_bls.nn.vocabulary import Vocabulary


class Reading(NamedTuple):
    """What a block may read of some rows."""

    coded: Tensor  # as the data's form gives them, with a table's levels and words as codes
    normalised: Tensor  # as numbers of like size
    features: list[Tensor]  # the Z of each block of feature nodes
    held_features: list[Tensor]  # the same, but with dates held still past the last one
    vocabularies: Sequence[Vocabulary]


@dataclass(frozen=True)
class SavedBlock:
    """What there is to rebuild a block from. Its entry and its tensors may be damaged."""

    entry: dict[str, Any]
    tensors: Tensors
    shape: tuple[int, ...]  # of a normalised sample
    column_kinds: Sequence[str]  # of a table
    vocabularies: Sequence[Vocabulary]
    feature_widths: Sequence[int]  # of the blocks of feature nodes before this one
    feature_layer: Callable[["SavedBlock", int], FeatureNodes]  # rebuilds one of that width


class Block(nn.Module):
    """Its weights are buffers, which are fixed before the rows are summed."""

    kinds: ClassVar[dict[str, type["Block"]]] = {}  # every subclass, by its `kind`

    kind: ClassVar[str]  # its name in a model's file
    is_enhancement: ClassVar[bool] = False  # whether it counts as enhancement nodes
    # If so, it flatters the rows that made it, and only others can judge the model.
    has_seen_targets: ClassVar[bool] = False
    has_rare_nodes: ClassVar[bool] = False  # which tell a few rows from all others

    nodes: int

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "kind" in vars(cls):
            Block.kinds[cls.kind] = cls

    def forward(self, reading: Reading) -> Tensor:
        """(rows, nodes)."""
        raise NotImplementedError

    def fill(self, reading: Reading, out: Tensor) -> None:
        """`forward` into `out`, where no gradient is needed. A subclass may do that faster."""
        out.copy_(self(reading))

    @property
    def marked_levels(self) -> list[tuple[int, int]]:
        """The column and the code of each level of a table that it has an indicator for."""
        return []

    def entry(self) -> dict[str, Any]:
        """What a model's file must know of the block beside its kind and its tensors."""
        return {}

    @classmethod
    def from_saved(cls, saved: SavedBlock) -> Self:
        """It must check each size against a tensor before it builds anything of that size."""
        raise NotImplementedError

    def extra_repr(self) -> str:
        return str(self.nodes)


class SizedBlock(Block):
    """A block whose nodes are multiplied by `size`. The smaller, the more the ridge shrinks it."""

    size: Tensor

    def __init__(self, nodes: int, size: Tensor) -> None:
        super().__init__()
        self.nodes = nodes
        self.register_buffer("size", size)
