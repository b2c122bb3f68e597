"""Making the nodes that a recipe describes, for a first fit and for `add_nodes`."""

import copy
import math

import torch
from torch import Tensor

from torch_bls.arrays import rms
from torch_bls.auto.enhancement import (
    ENERGY_ROWS,
    LINE_ROWS,
    enhancement_layer,
    feature_scale,
)
from torch_bls.auto.extractor import (
    CONVOLUTION_ROWS,
    calibrated_extractor,
    feature_layer,
    scaled,
)
from torch_bls.auto.recipe import NodeRecipe, Recipe
from torch_bls.nn.cache import FeatureCache
from torch_bls.nn.feature_map import Convolution, FeatureNodes, takes_any_length
from torch_bls.nn.nodes import NodeGroup, Nodes
from torch_bls.nn.remainder import RemainderLayer
from torch_bls.nn.resampler import resampler_for
from torch_bls.nn.row_blocks import in_blocks
from torch_bls.nn.rules import RuleLayer
from torch_bls.nn.scaling import Standardiser
from torch_bls.nn.table import TableEncoder
from torch_bls.nn.text import TermNodes

# Z is balanced against at least this many enhancement nodes, since a small model may grow.
_FEWEST_NODES = 256
# Summed over the calibration rows, the intercept gets the energy of up to this many whole rows.
# A ridge near one row's energy then hardly shrinks it. `benchmarks.tables` judges the number.
_INTERCEPT_ROWS = 256


def first_nodes(
    recipe: Recipe,
    x: Tensor,
    template: Tensor,
    encoder: TableEncoder | None,
    input_shape: tuple[int, ...],
    may_rescale: bool,
) -> Nodes:
    """The nodes of a first fit, calibrated on the encoded inputs `x`.

    Without `may_rescale`, lone feature nodes keep the scale that a user's ridge is meant for.
    """
    # If the convolution is calibrated on all of these rows, the fit need not run it on them again.
    cache = None
    if isinstance(recipe.features, Convolution) and len(x) <= CONVOLUTION_ROWS:
        cache = FeatureCache()

    resampler = resampler_for(recipe.time_axis, input_shape)
    if resampler is not None and not takes_any_length(recipe.features):
        x = resampler.of_many(x)

    extractor = calibrated_extractor(recipe, x, template, cache)
    if may_rescale and recipe.enhancement_nodes == 0:
        _shrink_beside_intercept(extractor.scaler, extractor.Z)
    group = _group(
        recipe, 0, extractor.features, extractor.scaler, extractor.Z, recipe.enhancement_nodes
    )
    if recipe.rules is not None or recipe.term_shares:
        # The group has rescaled Z, so its energy is measured afresh.
        others = Nodes(extractor.normaliser, [group], None, resampler).matrix(x[:LINE_ROWS])
        energy = _row_energy(others)
        if encoder is not None and recipe.term_shares:
            group.terms = _term_nodes(recipe, encoder, energy).to(template)
            energy *= 1 + sum(recipe.term_shares)
        if recipe.rules is not None:
            group.rules = _with_energy(recipe.rules, recipe.rule_share * energy).to(template)
    nodes = Nodes(extractor.normaliser, [group], encoder, resampler)
    nodes.cache = cache
    return nodes


def grown_nodes(
    nodes: Nodes, recipe: NodeRecipe, x: Tensor, feature_nodes: int, enhancement_nodes: int
) -> Nodes:
    """The same layers, and one more group, calibrated on the inputs `x`."""
    if feature_nodes:
        group = _added_feature_group(nodes, recipe, x, feature_nodes, enhancement_nodes)
    else:
        group = _added_enhancement_group(nodes, recipe, x, enhancement_nodes)
    return nodes.with_group(group)


def _added_feature_group(
    nodes: Nodes, recipe: NodeRecipe, x: Tensor, feature_nodes: int, enhancement_nodes: int
) -> NodeGroup:
    """New feature nodes, and enhancement nodes that read only them."""
    group_number = len(nodes.groups)
    source = in_blocks(nodes.source_for_new_features, x)
    features = feature_layer(recipe, recipe.feature_method, group_number, source, feature_nodes)
    scaler, Z = scaled(features, source, nodes.template, features.keeps_columns)
    if enhancement_nodes == 0:
        # With nothing to be balanced against, they become as large as the first feature nodes.
        earlier = in_blocks(nodes.all_features, x[:LINE_ROWS])
        first = earlier[:, : nodes.first_group.feature_nodes]
        scaler.gain = scaler.gain * rms(first)
    return _group(recipe, group_number, features, scaler, Z, enhancement_nodes)


def _added_enhancement_group(
    nodes: Nodes, recipe: NodeRecipe, x: Tensor, enhancement_nodes: int
) -> NodeGroup:
    """Enhancement nodes that read the feature nodes of all earlier groups."""
    Z = in_blocks(nodes.all_features, x[:LINE_ROWS])
    widths = [group.feature_nodes for group in nodes.each_group() if group.feature_nodes]

    # Each group's Z has a scale of its own, but the new nodes should read all of them alike.
    group_scales = [part.new_full(part.shape[1:], rms(part)) for part in Z.split(widths, dim=1)]
    scales = torch.cat(group_scales)

    features = nodes.first_features if len(widths) == 1 else None
    layer = enhancement_layer(recipe, len(nodes.groups), features, Z / scales, enhancement_nodes)
    layer.divide_inputs(scales)
    return NodeGroup(None, None, layer)


def _group(
    recipe: NodeRecipe,
    group_number: int,
    features: FeatureNodes,
    scaler: Standardiser,
    Z: Tensor,
    enhancement_nodes: int,
) -> NodeGroup:
    """Feature nodes with their own enhancement nodes. It rescales `scaler` to balance the two."""
    if enhancement_nodes == 0:
        return NodeGroup(features, scaler, None)
    layer = enhancement_layer(recipe, group_number, features, Z, enhancement_nodes)
    if recipe.linear_share is None or not isinstance(layer, RemainderLayer):
        return NodeGroup(features, scaler, layer)

    H = layer(Z[:ENERGY_ROWS])
    enhancement_energy = rms(H) ** 2 * max(enhancement_nodes, _FEWEST_NODES)
    scale = feature_scale(recipe.linear_share, enhancement_energy, Z.shape[1]) / rms(Z)
    scaler.gain = scaler.gain * scale
    layer.divide_inputs(Z.new_tensor(scale))

    if group_number == 0:
        row_energy = (1 + recipe.linear_share) * enhancement_energy
        # A nearly linear model may need a ridge far above a row's energy, so its intercept gets
        # full support however many rows there are.
        rows = 1 if recipe.is_nearly_linear else len(Z)
        _support_intercept(layer, row_energy, rows)
    return NodeGroup(features, scaler, layer)


def _row_energy(A: Tensor) -> float:
    return rms(A) ** 2 * A.shape[1]


def _term_nodes(recipe: Recipe, encoder: TableEncoder, energy: float) -> TermNodes:
    """`energy` is that of Z and H."""
    widths = [len(vocabulary) for vocabulary in encoder.vocabularies]
    if recipe.most_terms is not None:
        kept_share = min(1.0, recipe.most_terms / sum(widths))
        widths = [math.ceil(kept_share * width) for width in widths]
    shares = torch.tensor(recipe.term_shares, dtype=torch.float64, device="cpu")
    return TermNodes(widths, (energy * shares).sqrt())


def _with_energy(rules: RuleLayer, energy: float) -> RuleLayer:
    sized = copy.deepcopy(rules)
    sized.size *= (energy / rules.energy) ** 0.5
    return sized


def _support_intercept(layer: RemainderLayer, row_energy: float, rows: int) -> None:
    """Leave a small constant in each node.

    Noisy rows call for a ridge near a row's energy. With few rows, that ridge would shrink the
    weight of a lone column of ones, and with it the classes' shares of the predictions.
    """
    intercept_energy = row_energy * min(1.0, _INTERCEPT_ROWS / rows)
    missing_energy = max(0.0, intercept_energy - 1)  # the column of ones has an energy of 1
    constant = (missing_energy / layer.nodes) ** 0.5
    signs = torch.ones_like(layer.offset)
    signs[1::2] = -1
    layer.offset = layer.offset + signs * constant


def _shrink_beside_intercept(scaler: Standardiser, Z: Tensor) -> None:
    """What `_support_intercept` achieves, for a model without enhancement nodes: by shrinking Z."""
    row_energy = max(1.0, len(Z) / _INTERCEPT_ROWS)
    scaler.gain = scaler.gain * (row_energy / Z.shape[1]) ** 0.5 / rms(Z)
