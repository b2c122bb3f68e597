"""For a table of many rows: whether it gets rule nodes, and how many nodes of each kind.

Smooth nodes follow a jump poorly. But trees have seen the targets, so their own rows would flatter
them. A digest of each input holds some out, with their copies, and those alone judge the rules,
their size, the width and the ridge. The output weights still learn them.
"""

import copy
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_bls.auto.margins import FURTHER_BLOCK, Trial
from torch_bls.auto.options import ModelOptions
from torch_bls.auto.recipe import Recipe
from torch_bls.auto.rules.trees import Forest
from torch_bls.auto.sizes import Examples, SizeTrials, side_by_side
from torch_bls.auto.workbench import TRIAL_NODES, Workbench, examples_of, with_shares
from torch_bls.data.rows import Rows, effective_count
from torch_bls.nn.nodes import Nodes
from torch_bls.nn.rules import RuleBlock
from torch_bls.nn.seeds import FOR_TREES, derived_seed

# What is held out also gives the reported score, the probabilities and the intervals.
_HELD_OUT_SHARE = 1 / 6
_FEWEST_HELD_OUT = 512
_FEWEST_ROWS = 4 * _FEWEST_HELD_OUT
_MOST_PASSED_OVER = 0.1  # of the rows, which moves that score by a standard error or two

_FEWEST_NODES = 128  # of a width that the user gave, to be worth sharing with rules
_MOST_RULE_SHARE = 0.75  # of the enhancement nodes
_TRIAL_ROWS = 8192  # that are fitted, which bounds the time
# Nodes are doubled while that is expected to lower the root mean square error by this share of the
# targets' spread. `benchmarks.tables` judges both numbers, which were set on held-out rows.
_WORTH_DOUBLING = 0.008
_NEXT_GAIN = 0.7  # of a doubling, as a share of the one before
_SAME_TREND = 1e-5  # two columns of dates that differ relatively less do so by rounding


def offer_rules(recipe: Recipe, bench: Workbench) -> Recipe:
    """Rules share the width with the smooth enhancement nodes."""
    if len(bench.rows) < _FEWEST_ROWS or not _may_have_rules(recipe, bench.options):
        return recipe
    sample = bench.larger_sample()
    held_out_share = max(_HELD_OUT_SHARE, _FEWEST_HELD_OUT / len(sample))
    is_held_out = sample.are_among(held_out_share)
    if _inputs_in_effect(sample, is_held_out) < _FEWEST_ROWS:
        return recipe
    _, weight = copy.deepcopy(bench.targets).encode(sample)
    seen = np.flatnonzero(~is_held_out & (weight > 0))
    if bench.held_out is not None:  # those judge the trees, and the trees see neither kind
        is_held_out = bench.held_out.has(sample)
        seen = seen[~is_held_out[seen]]
    held_out = np.flatnonzero(is_held_out & (weight > 0))
    if min(len(seen), len(held_out)) < _FEWEST_HELD_OUT / 2:  # whole classes may have no weight
        return recipe

    width = recipe.enhancement_nodes
    most_rules = int(_MOST_RULE_SHARE * width)
    smooth = replace(recipe, threshold_share=0.0)  # rules do the work of threshold nodes
    nodes = bench.trial_nodes(smooth)
    examples = examples_of(sample[seen], bench.targets, nodes, nodes.normalised)
    forest = Forest(_without_trends(examples, recipe), derived_seed(recipe.seed, 0, FOR_TREES))
    rules = forest.rules(min(most_rules, TRIAL_NODES))
    if rules is None:
        return recipe

    tried = np.concatenate([seen[:_TRIAL_ROWS], held_out])
    examples = examples_of(sample[tried], bench.targets, nodes, partial(_beside, nodes, rules))
    trials = SizeTrials(examples, is_held_out=torch.from_numpy(is_held_out[tried]))
    all_smooth, all_rules = side_by_side([examples.x.shape[1] - rules.nodes, rules.nodes])
    half_smooth = _with_every_second_enhancement_node(all_smooth, nodes)
    _, plain = trials.best([all_smooth], shares=[])
    # Rules must beat the smooth nodes that they might displace.
    _, mixed = trials.best([half_smooth, all_rules], shares=[1.0])
    if not FURTHER_BLOCK.accepts(mixed.trial, plain.trial):
        if bench.may_narrow:
            halved = trials.trial([half_smooth], plain.powers)
            width = min(width, TRIAL_NODES * _growth(halved, plain.trial))
        return replace(recipe, enhancement_nodes=width)

    more_smooth = trials.trial([all_smooth, all_rules], mixed.powers)
    fewer_rules = trials.trial([half_smooth, all_rules.tensor_split(2)[0]], mixed.powers)
    smooth_nodes = TRIAL_NODES * _growth(mixed.trial, more_smooth)
    rule_nodes = rules.nodes * _growth(fewer_rules, mixed.trial)
    block = forest.rules(min(rule_nodes, most_rules, max(width - smooth_nodes, width // 2)))
    assert block is not None
    if bench.may_narrow:
        width = min(width, smooth_nodes + block.nodes)
    return replace(
        with_shares(smooth, [block], mixed.shares),
        enhancement_nodes=width - block.nodes,
        held_out_share=held_out_share,
        held_out_ridge=mixed.ridge,
    )


def _may_have_rules(recipe: Recipe, options: ModelOptions) -> bool:
    """Only a table whose kinds of node were left to us."""
    is_ours = options.features == "auto" and options.enhancement_activation == "auto"
    is_table = recipe.features == "orthogonal" and recipe.normalise != "sample"
    return is_ours and is_table and recipe.enhancement_nodes >= _FEWEST_NODES


def _inputs_in_effect(sample: Rows, is_held_out: np.ndarray) -> float:
    """Equal inputs are held out together, so they count as one.

    A common input, such as all zeros, would sway the held-out rows if it were among them. Where
    the trees see it instead, the reported score only passes over its share of the rows.
    """
    _, first_rows, inputs = np.unique(
        sample.input_digests(), return_index=True, return_inverse=True
    )
    shares = np.bincount(inputs, sample.weight) / sample.weight.sum()
    is_passed_over = (shares > 1 / _FEWEST_HELD_OUT) & ~is_held_out[first_rows]
    if shares[is_passed_over].sum() <= _MOST_PASSED_OVER:
        shares = shares[~is_passed_over]
    return effective_count(shares)


def _without_trends(examples: Examples, recipe: Recipe) -> Examples:
    """Trees would follow a trend in steps, which unlike its line end at the last date."""
    if not recipe.trend_columns:
        return examples
    x, Y, weight = examples
    dates = x[:, list(recipe.trend_columns)].to(Y)
    dates -= weight @ dates / weight.sum()
    root = weight.sqrt()[:, None]
    slopes = torch.linalg.pinv(dates * root, rtol=_SAME_TREND) @ (Y * root)
    return Examples(x, Y - dates @ slopes, weight)


def _beside(nodes: Nodes, rules: RuleBlock, x: Tensor) -> Tensor:
    """The nodes, and then the rules. A trial can afford only the first nodes of a wide block."""
    reading = nodes.read(x)
    features, *others = [block(reading).cpu() for block in nodes.each_block()]
    parts = [features, *(part[:, :TRIAL_NODES] for part in others)]
    return torch.cat([*parts, rules.nodes_of(reading.normalised.cpu())], dim=1)


def _with_every_second_enhancement_node(places: Tensor, nodes: Nodes) -> Tensor:
    is_enhancement = (places >= nodes.feature_blocks[0].nodes) & (places < nodes.intercept_column)
    return places[~is_enhancement | (places % 2 == 0)]


def _growth(halved: Trial, whole: Trial) -> int:
    """The factor for more nodes of a kind, by what their last doubling gained."""
    gain = halved.error**0.5 - whole.error**0.5
    factor = 1
    while (gain := gain * _NEXT_GAIN) > _WORTH_DOUBLING:
        factor *= 2
    return factor
