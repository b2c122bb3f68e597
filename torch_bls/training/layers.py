"""Making the nodes that a recipe describes, for a first fit and for `add_nodes`."""

import torch
from torch import Tensor, nn

from torch_bls.nn.blocks import in_blocks
from torch_bls.nn.dense import FixedDense
from torch_bls.nn.enhancement import EnhancementLayer
from torch_bls.nn.nodes import NodeGroup, Nodes
from torch_bls.nn.remainder import RemainderLayer
from torch_bls.nn.scaling import Standardiser
from torch_bls.nn.seeds import derived_seed
from torch_bls.nn.table import TableEncoder
from torch_bls.training import fronts
from torch_bls.training.draws import enhancement_weights
from torch_bls.training.recipe import Recipe

_LINE_ROWS = 1024  # on which each node's line is fitted
_LEAST_REMAINDER = 1e-6  # mean square; below it, the nodes are all line
_FEWEST_NODES = 256  # that Z is scaled against, since a model may grow
_INTERCEPT_ROWS = 256


def first_nodes(
    front: fronts.Front, recipe: Recipe, enhancement_nodes: int, encoder: TableEncoder | None
) -> Nodes:
    group = _group(recipe, 0, front.features, front.scaler, front.Z, enhancement_nodes)
    return Nodes(front.normaliser, [group], encoder)


def balance_intercept(front: fronts.Front) -> None:
    """For a model of feature nodes alone, what `_support_intercept` does: here by shrinking Z."""
    wanted = max(1.0, len(front.Z) / _INTERCEPT_ROWS)
    front.scaler.gain = front.scaler.gain * (wanted / front.Z.shape[1]) ** 0.5 / _rms(front.Z)


def grown_nodes(
    nodes: Nodes, recipe: Recipe, x: Tensor, feature_nodes: int, enhancement_nodes: int
) -> Nodes:
    """The same layers, and one more group, calibrated on the inputs `x`."""
    number, groups = len(nodes.groups), list(nodes.each_group())
    if feature_nodes:
        source = in_blocks(nodes.source_for_new_features, x)
        features = fronts.feature_layer(
            recipe, recipe.feature_method, number, source, feature_nodes
        )
        scaler, Z = fronts.scaled(features, source, nodes.like, fronts.keeps_columns(features))
        group = _group(recipe, number, features, scaler, Z, enhancement_nodes)
        if enhancement_nodes == 0:  # as large as the first feature nodes
            first = in_blocks(nodes.all_features, x[:_LINE_ROWS])[:, : groups[0].feature_nodes]
            scaler.gain = scaler.gain * _rms(first)
    else:
        Z = in_blocks(nodes.all_features, x[:_LINE_ROWS])
        parts = Z.split([group.feature_nodes for group in groups if group.feature_nodes], dim=1)
        scales = torch.cat([part.new_full(part.shape[1:], _rms(part)) for part in parts])
        only = groups[0].features if len(parts) == 1 else None
        layer = _enhancement(recipe, number, only, Z / scales, enhancement_nodes)
        layer.weight = layer.weight / scales[:, None]
        group = NodeGroup(None, None, layer)
    return Nodes(nodes.normaliser, [*groups, group], nodes.encoder)


def node_columns(features: nn.Module | None, Z: Tensor) -> tuple[Tensor, Tensor | float]:
    """What enhancement nodes are drawn for, and the matrix or factor that makes it of Z."""
    turn = fronts.turn_back(features)
    U = Z if turn is None else Z @ turn
    scale = _rms(U)
    return U / scale, 1 / scale if turn is None else turn / scale


def _group(
    recipe: Recipe, number: int, features: nn.Module, scaler: Standardiser, Z: Tensor, nodes: int
) -> NodeGroup:
    if nodes == 0:
        return NodeGroup(features, scaler, None)
    layer = _enhancement(recipe, number, features, Z, nodes)
    if isinstance(layer, RemainderLayer) and recipe.linear_share is not None:
        energy = _rms(layer(Z[:64])) ** 2 * max(nodes, _FEWEST_NODES)
        scale = (recipe.linear_share * energy / Z.shape[1]) ** 0.5 / _rms(Z)
        scaler.gain, layer.weight = scaler.gain * scale, layer.weight / scale
        if number == 0:
            _support_intercept(layer, (1 + recipe.linear_share) * energy, len(Z))
    return NodeGroup(features, scaler, layer)


def _enhancement(
    recipe: Recipe, number: int, features: nn.Module | None, Z: Tensor, nodes: int
) -> FixedDense:
    Z, activation = Z[:_LINE_ROWS], recipe.enhancement_activation
    U, of_z = node_columns(features, Z)
    weight, bias = enhancement_weights(recipe, U, nodes, derived_seed(recipe.seed, number, 1))
    weight = of_z @ weight if isinstance(of_z, Tensor) else of_z * weight
    if recipe.linear_share is not None:
        layer = RemainderLayer.fitted(weight, bias, activation, Z)
        if layer(Z[:64]).square().mean() > _LEAST_REMAINDER:
            return layer
    return EnhancementLayer.of_tensors(activation, weight=weight, bias=bias)


def _support_intercept(layer: RemainderLayer, row_energy: float, rows: int) -> None:
    """Noisy rows call for a ridge near their energy. With few of them that would shrink a lone
    column of ones, and the classes' shares with it, so the nodes keep a little of a constant."""
    wanted = row_energy * min(1.0, _INTERCEPT_ROWS / rows) - 1
    signs = 1 - 2 * (torch.arange(layer.nodes, device=layer.offset.device) % 2)
    layer.offset = layer.offset + signs.to(layer.offset) * (max(0.0, wanted) / layer.nodes) ** 0.5


def _rms(values: Tensor) -> float:
    return float(torch.linalg.vector_norm(values)) / values.numel() ** 0.5 or 1.0
