"""Making the nodes that a recipe describes, for a first fit and for `add_nodes`."""

import torch
from torch import Tensor, nn

from torch_bls.arrays import rms
from torch_bls.nn.blocks import in_blocks
from torch_bls.nn.cache import FeatureCache
from torch_bls.nn.dense import FixedDense
from torch_bls.nn.enhancement import EnhancementLayer
from torch_bls.nn.feature_map import Convolution
from torch_bls.nn.gaps import Resampler
from torch_bls.nn.nodes import NodeGroup, Nodes
from torch_bls.nn.remainder import LowRankLayer, RemainderLayer
from torch_bls.nn.scaling import Standardiser
from torch_bls.nn.seeds import derived_seed
from torch_bls.nn.table import TableEncoder
from torch_bls.selection.extractor import (
    COSTLY_ROWS,
    calibrated_extractor,
    feature_layer,
    keeps_columns,
    node_columns,
    scaled,
)
from torch_bls.selection.random_weights import enhancement_weights, principal_subspace
from torch_bls.selection.recipe import NodeRecipe, Recipe

_LINE_ROWS = 1024  # on which each node's line is fitted
_LEAST_REMAINDER = 1e-6  # mean square; below it, the nodes are all line
_FEWEST_NODES = 256  # that Z is scaled against, since a model may grow
_INTERCEPT_ROWS = 256


def first_nodes(
    recipe: Recipe,
    x: Tensor,
    like: Tensor,
    encoder: TableEncoder | None,
    input_shape: tuple[int, ...],
    may_rescale: bool,
) -> Nodes:
    """Without `may_rescale`, lone feature nodes keep the scale that a user's ridge is meant for."""
    is_worth_keeping = isinstance(recipe.features, Convolution) and len(x) <= COSTLY_ROWS
    cache = FeatureCache() if is_worth_keeping else None
    made = calibrated_extractor(recipe, x, like, cache)
    if may_rescale and recipe.enhancement_nodes == 0:
        # What `_support_intercept` does for enhancement nodes: here by shrinking Z.
        wanted = max(1.0, len(made.Z) / _INTERCEPT_ROWS)
        made.scaler.gain = made.scaler.gain * (wanted / made.Z.shape[1]) ** 0.5 / rms(made.Z)
    group = _group(recipe, 0, made.features, made.scaler, made.Z, recipe.enhancement_nodes)
    axis = recipe.time_axis
    resampler = None if axis is None else Resampler(axis, input_shape[axis])
    nodes = Nodes(made.normaliser, [group], encoder, resampler)
    nodes.cache = cache
    return nodes


def grown_nodes(
    nodes: Nodes, recipe: NodeRecipe, x: Tensor, feature_nodes: int, enhancement_nodes: int
) -> Nodes:
    """The same layers, and one more group, calibrated on the inputs `x`."""
    number, groups = len(nodes.groups), list(nodes.each_group())
    if feature_nodes:
        source = in_blocks(nodes.source_for_new_features, x)
        features = feature_layer(recipe, recipe.feature_method, number, source, feature_nodes)
        scaler, Z = scaled(features, source, nodes.like, keeps_columns(features))
        group = _group(recipe, number, features, scaler, Z, enhancement_nodes)
        if enhancement_nodes == 0:  # as large as the first feature nodes
            first = in_blocks(nodes.all_features, x[:_LINE_ROWS])[:, : groups[0].feature_nodes]
            scaler.gain = scaler.gain * rms(first)
    else:
        Z = in_blocks(nodes.all_features, x[:_LINE_ROWS])
        parts = Z.split([group.feature_nodes for group in groups if group.feature_nodes], dim=1)
        scales = torch.cat([part.new_full(part.shape[1:], rms(part)) for part in parts])
        only = groups[0].features if len(parts) == 1 else None
        layer = _enhancement(recipe, number, only, Z / scales, enhancement_nodes)
        layer.divide_inputs(scales)
        group = NodeGroup(None, None, layer)
    return nodes.with_group(group)


def _group(
    recipe: NodeRecipe,
    number: int,
    features: nn.Module,
    scaler: Standardiser,
    Z: Tensor,
    nodes: int,
) -> NodeGroup:
    if nodes == 0:
        return NodeGroup(features, scaler, None)
    layer = _enhancement(recipe, number, features, Z, nodes)
    if isinstance(layer, RemainderLayer) and recipe.linear_share is not None:
        energy = rms(layer(Z[:64])) ** 2 * max(nodes, _FEWEST_NODES)
        scale = (recipe.linear_share * energy / Z.shape[1]) ** 0.5 / rms(Z)
        scaler.gain = scaler.gain * scale
        layer.divide_inputs(Z.new_tensor(scale))
        if number == 0:
            # A nearly linear model may need a ridge far above a row's energy.
            rows = 1 if recipe.is_nearly_linear else len(Z)
            _support_intercept(layer, (1 + recipe.linear_share) * energy, rows)
    return NodeGroup(features, scaler, layer)


def _enhancement(
    recipe: NodeRecipe, number: int, features: nn.Module | None, Z: Tensor, nodes: int
) -> FixedDense:
    Z, activation = Z[:_LINE_ROWS], recipe.enhancement_activation
    U, of_z = node_columns(features, Z)
    is_linear = activation == "linear"  # then nothing would remain of the nodes
    if recipe.rank and isinstance(of_z, float) and U.shape[1] > recipe.rank and not is_linear:
        basis = principal_subspace(U, recipe.rank, derived_seed(recipe.seed, number, 3))
        return _low_rank(recipe, number, basis / rms(Z @ basis), Z, nodes)
    weight, bias = enhancement_weights(recipe, U, nodes, derived_seed(recipe.seed, number, 1))
    weight = of_z @ weight if isinstance(of_z, Tensor) else of_z * weight
    if recipe.linear_share is not None:
        layer = RemainderLayer.fitted(weight, bias, activation, Z)
        if layer(Z[:64]).square().mean() > _LEAST_REMAINDER:
            return layer
    return EnhancementLayer.of_tensors(activation, weight=weight, bias=bias)


def _low_rank(
    recipe: NodeRecipe, number: int, projection: Tensor, Z: Tensor, nodes: int
) -> RemainderLayer:
    U = Z @ projection
    weight, bias = enhancement_weights(recipe, U, nodes, derived_seed(recipe.seed, number, 1))
    layer = LowRankLayer.fitted(weight, bias, recipe.enhancement_activation, U)
    layer.register_buffer("projection", projection)
    return layer


def _support_intercept(layer: RemainderLayer, row_energy: float, rows: int) -> None:
    """Noisy rows call for a ridge near their energy. With few of them that would shrink a lone
    column of ones, and the classes' shares with it, so the nodes keep a little of a constant."""
    wanted = row_energy * min(1.0, _INTERCEPT_ROWS / rows) - 1
    signs = 1 - 2 * (torch.arange(layer.nodes, device=layer.offset.device) % 2)
    layer.offset = layer.offset + signs.to(layer.offset) * (max(0.0, wanted) / layer.nodes) ** 0.5
