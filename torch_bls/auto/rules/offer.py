"""For a table of many rows: whether it gets rule nodes, and how many nodes of each kind."""

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_bls.auto import margins
from torch_bls.auto.held_out import FIRST_RULE_POWER, FIRST_SMOOTH_POWER, HeldOutTrials
from torch_bls.auto.options import ModelOptions
from torch_bls.auto.recipe import Recipe
from torch_bls.auto.rules.trees import Examples, Forest
from torch_bls.auto.search.pilot import Trial, few_outputs
from torch_bls.data.rows import Rows, effective_count, weight_caps
from torch_bls.data.targets import Targets
from torch_bls.nn.nodes import Nodes
from torch_bls.nn.row_blocks import in_blocks
from torch_bls.nn.rules import RuleLayer
from torch_bls.nn.seeds import FOR_RULES, derived_seed

SAMPLE_ROWS = 20_000  # of which the trees see five sixths

# What is held out also gives the reported score, the probabilities and the intervals.
_HELD_OUT_SHARE = 1 / 6
_FEWEST_HELD_OUT = 512
FEWEST_ROWS = 4 * _FEWEST_HELD_OUT
_MOST_PASSED_OVER = 0.1  # of the rows, which moves that score by a standard error or two

_FEWEST_NODES = 128  # of a width that the user gave, to be worth sharing with rules
_MOST_RULE_SHARE = 0.75  # of the enhancement nodes

# These bound the time of the trials.
_TRIAL_ROWS = 8192
_TRIAL_NODES = 1000  # of each kind. A model gets at least so many smooth ones.

# Nodes are doubled while that is expected to lower the root mean square error by this share of the
# targets' spread. `benchmarks.tables` judges both numbers, which were set on held-out rows.
_WORTH_DOUBLING = 0.008
_NEXT_GAIN = 0.7  # of a doubling, as a share of the one before

_SAME_TREND = 1e-5  # two columns of dates that differ relatively less do so by rounding


def may_have_rules(recipe: Recipe, options: ModelOptions) -> bool:
    """Only a table whose kinds of node were left to us."""
    is_ours = options.features == "auto" and options.enhancement_activation == "auto"
    is_table = recipe.features == "orthogonal" and recipe.normalise != "sample"
    return is_ours and is_table and recipe.enhancement_nodes >= _FEWEST_NODES


def with_rules_and_width(
    recipe: Recipe,
    sample: Rows,
    targets: Targets,
    nodes_for: Callable[[Recipe], Nodes],
    may_narrow: bool,
) -> Recipe:
    """`sample` has distinct rows, in a fair order. Without `may_narrow`, the width stays."""
    Y, weight = copy.deepcopy(targets).encode(sample)
    weight = weight * weight_caps(sample.weight)
    held_out_share = max(_HELD_OUT_SHARE, _FEWEST_HELD_OUT / len(sample))
    is_held_out = sample.are_among(held_out_share)
    if _inputs_in_effect(sample, is_held_out) < FEWEST_ROWS:
        return recipe
    seen = np.flatnonzero(~is_held_out & (weight > 0))
    held_out = np.flatnonzero(is_held_out & (weight > 0))
    if min(len(seen), len(held_out)) < _FEWEST_HELD_OUT / 2:  # whole classes may have no weight
        return recipe
    Y = few_outputs(Y)

    def examples(places: np.ndarray, function: Callable[[Tensor], Tensor]) -> Examples:
        x = in_blocks(function, sample[places].x, is_thread_safe=True).flatten(1).cpu()
        return Examples(x, Y[places], torch.from_numpy(weight[places] / weight[places].mean()))

    width = recipe.enhancement_nodes
    smooth = replace(recipe, threshold_share=0.0)  # rules do the work of threshold nodes
    small = replace(smooth, enhancement_nodes=min(width, _TRIAL_NODES), most_terms=_TRIAL_NODES)
    nodes = nodes_for(small)
    most_rules = int(_MOST_RULE_SHARE * width)
    seed = derived_seed(recipe.seed, 0, FOR_RULES)
    forest = Forest(_without_trends(examples(seen, nodes.normalised), recipe), seed)
    rules = forest.rules(min(most_rules, _TRIAL_NODES))
    if rules is None:
        return recipe
    both = _beside(nodes, rules)
    trials = HeldOutTrials(examples(seen[:_TRIAL_ROWS], both), examples(held_out, both))

    places = torch.arange(nodes.columns + rules.nodes, device="cpu")
    all_smooth, all_rules = places.split([nodes.columns, rules.nodes])
    half_smooth = _with_every_second_enhancement_node(all_smooth, nodes)
    plain = trials.tuned([all_smooth], (FIRST_SMOOTH_POWER,))
    # Rules must beat the smooth nodes that they might displace.
    mixed = trials.tuned([half_smooth, all_rules], (*plain.powers, FIRST_RULE_POWER))

    if not margins.RULES.accepts(mixed.trial, plain.trial):
        if may_narrow:
            halved = trials.trial([half_smooth], plain.powers)
            width = min(width, _TRIAL_NODES * _growth(halved, plain.trial))
        return replace(recipe, enhancement_nodes=width)

    more_smooth = trials.trial([all_smooth, all_rules], mixed.powers)
    fewer_rules = trials.trial([half_smooth, all_rules.tensor_split(2)[0]], mixed.powers)
    smooth_nodes = _TRIAL_NODES * _growth(mixed.trial, more_smooth)
    rule_nodes = rules.nodes * _growth(fewer_rules, mixed.trial)
    rules = forest.rules(min(rule_nodes, most_rules, max(width - smooth_nodes, width // 2)))
    assert rules is not None
    if may_narrow:
        width = min(width, smooth_nodes + rules.nodes)
    return replace(
        smooth,
        enhancement_nodes=width - rules.nodes,
        rules=rules,
        rule_share=mixed.rule_share,
        held_out_share=held_out_share,
        held_out_ridge=mixed.ridge,
    )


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


def _beside(nodes: Nodes, rules: RuleLayer) -> Callable[[Tensor], Tensor]:
    def both(x: Tensor) -> Tensor:
        rule_nodes = rules(nodes.normalised(x).cpu())
        return torch.cat([nodes.matrix(x).cpu().float(), rule_nodes], dim=1)

    return both


def _with_every_second_enhancement_node(places: Tensor, nodes: Nodes) -> Tensor:
    is_enhancement = (places >= nodes.first_group.feature_nodes) & (places < nodes.intercept_column)
    return places[~is_enhancement | (places % 2 == 0)]


def _growth(halved: Trial, whole: Trial) -> int:
    """The factor for more nodes of a kind, by what their last doubling gained."""
    gain = halved.error**0.5 - whole.error**0.5
    factor = 1
    while (gain := gain * _NEXT_GAIN) > _WORTH_DOUBLING:
        factor *= 2
    return factor
