"""How a model's nodes are made: the user's options, and what the search chose for the rest."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

from torch import Tensor, nn

from torch_bls.nn.blocks import SizedBlock
from torch_bls.nn.enhancement import PLAIN_GAIN


class FurtherBlock(NamedTuple):
    """A block beside [Z | H | 1]."""

    block: SizedBlock
    share: float  # its energy over theirs


@dataclass(frozen=True, kw_only=True)
class NodeRecipe:
    """What holds for nodes that are added later too. It is saved with the model."""

    seed: int
    feature_method: str
    feature_activation: str
    enhancement_activation: str
    gain: float = PLAIN_GAIN
    threshold_share: float = 0.0  # of the enhancement nodes, that each read one to three columns
    linear_share: float | None = None  # Z's energy over H's; None leaves H its linear part
    keeps_to_line: bool = False  # whether the automatic ridge must keep H from counting
    weighs_columns: bool = False
    rank: int | None = None  # of the projection of Z that enhancement nodes read; None for all Z
    repeats_are_chance: bool = False  # whether equal rows are independent observations
    held_out_share: float = 1.0  # of the rows, whose targets no node has seen; see `Rows.are_among`
    held_out_ridge: float | None = None  # the best on those rows, in units of a row's energy
    unread_columns: Sequence[int] = ()  # of a table, by the calibration; they hide no copy
    time_columns: Sequence[int] = ()  # of a table, in which later rows may go beyond the range

    @property
    def gain_is_scale(self) -> bool:
        """Whether the gain sets only the nodes' size, and not their shape."""
        return self.rank is not None and self.enhancement_activation == "relu"


@dataclass(frozen=True, kw_only=True)
class Recipe(NodeRecipe):
    """All that a first fit needs to make its nodes."""

    normalise: str
    features: str | nn.Module  # a method of `FeatureLayer`, a layer to copy, or a backbone
    feature_nodes: int  # for a method; a layer has its own number
    enhancement_nodes: int  # of the first block of them
    further_blocks: tuple[FurtherBlock, ...] = ()
    warps: bool = False
    fenced: bool = False
    trend_columns: tuple[int, ...] = ()  # dates, since a later one is no outlier
    shares_scale: bool = False  # whether all columns of Z are scaled by one factor
    column_weights: Tensor | None = None
    time_axis: int | None = None  # of a sample, if it is a series and may have any length

    def for_later_nodes(self) -> NodeRecipe:
        values = {field.name: getattr(self, field.name) for field in fields(NodeRecipe)}
        return NodeRecipe(**values)
