"""What an offer of further blocks has to work with."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_bls.auto.layers import with_further_blocks
from torch_bls.auto.options import ModelOptions
from torch_bls.auto.recipe import FurtherBlock, Recipe
from torch_bls.auto.search.pilot import few_outputs
from torch_bls.auto.sizes import Examples, SizeTrials, side_by_side
from torch_bls.data.held_out import HeldOut
from torch_bls.data.rows import Rows, weight_caps
from torch_bls.data.targets import Targets
from torch_bls.nn.blocks import SizedBlock
from torch_bls.nn.nodes import Nodes
from torch_bls.nn.row_blocks import in_blocks
from torch_bls.nn.vocabulary import Vocabulary

# These bound the time of a trial.
TRIAL_NODES = 1000  # of the first enhancement nodes
_TRIAL_ROWS = 2048


@dataclass(frozen=True, kw_only=True)
class Workbench:
    rows: Rows  # the calibration rows: distinct, and in a fair order
    larger_sample: Callable[[], Rows]  # likewise, but it may read the data again
    targets: Targets
    held_out: HeldOut | None  # the rows that the user wants a model to be judged by
    vocabularies: Sequence[Vocabulary]
    options: ModelOptions
    may_narrow: bool  # whether the width may follow the targets
    basic_nodes: Callable[[Recipe], Nodes]

    def nodes(self, recipe: Recipe) -> Nodes:
        return with_further_blocks(self.basic_nodes(recipe), recipe.further_blocks, self.rows.x)

    def trial_nodes(self, recipe: Recipe) -> Nodes:
        width = min(recipe.enhancement_nodes, TRIAL_NODES)
        return self.nodes(replace(recipe, enhancement_nodes=width))

    def with_blocks(self, recipe: Recipe, blocks: Sequence[SizedBlock]) -> Recipe:
        """With blocks that have not seen the targets, at the sizes that a trial finds best."""
        shares = best_shares(self.trial_nodes(recipe), blocks, self.rows, self.targets)
        return with_shares(recipe, blocks, shares)


def best_shares(
    nodes: Nodes, blocks: Sequence[SizedBlock], rows: Rows, targets: Targets
) -> list[float]:
    """Each block's energy over that of the nodes. Any leading part of the rows must be fair."""
    both = nodes.with_blocks(copy.deepcopy(block).to(nodes.template) for block in blocks)
    examples = examples_of(rows[:_TRIAL_ROWS], targets, both, both.matrix)
    places = side_by_side([nodes.columns, *(block.nodes for block in blocks)])
    _, best = SizeTrials(examples).best(places, shares=[1.0] * len(blocks))
    return best.shares


def with_shares(recipe: Recipe, blocks: Sequence[SizedBlock], shares: Sequence[float]) -> Recipe:
    """With further blocks, at these shares of the energy of all the recipe's nodes."""
    energy = 1 + sum(earlier.share for earlier in recipe.further_blocks)
    new = [FurtherBlock(block, share * energy) for block, share in zip(blocks, shares, strict=True)]
    return replace(recipe, further_blocks=(*recipe.further_blocks, *new))


def examples_of(
    rows: Rows, targets: Targets, nodes: Nodes, function: Callable[[Tensor], Tensor]
) -> Examples:
    """The rows, with what a function of these nodes makes of them, in float32 on the CPU."""
    Y, weight = copy.deepcopy(targets).encode(rows)
    weight = weight * weight_caps(rows.weight)
    x = in_blocks(function, rows.x, nodes.pace).flatten(1).cpu().float()
    return Examples(x, few_outputs(Y), torch.from_numpy(weight / (weight.mean() or 1.0)))
