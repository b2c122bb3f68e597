"""Making the nodes that a recipe describes, for a first fit and for `add_nodes`."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_bls.arrays import rms
from torch_bls.auto.enhancement import (
    ENERGY_ROWS,
    enhancement_layer,
    feature_scale,
)
from torch_bls.auto.extractor import (
    calibrated_extractor,
    feature_layer,
    scaled,
)
from torch_bls.auto.options import COSTLY_ROWS
from torch_bls.auto.recipe import FurtherBlock, NodeRecipe, Recipe
from torch_bls.nn.basic_blocks import Constant, EnhancementBlock, FeatureBlock
from torch_bls.nn.blocks import Block
from torch_bls.nn.cache import FeatureCache
from torch_bls.nn.feature_map import Convolution, takes_any_length
from torch_bls.nn.nodes import Nodes
from torch_bls.nn.remainder import RemainderLayer
from torch_bls.nn.resampler import resampler_for
from torch_bls.nn.row_blocks import in_blocks
from torch_bls.nn.scaling import Standardiser
from torch_bls.nn.table import TableEncoder

# Z is balanced against at least this many enhancement nodes, since a small model may grow.
_FEWEST_NODES = 256
# Summed over the calibration rows, the intercept gets the energy of up to this many whole rows.
# A ridge near one row's energy then hardly shrinks it. `benchmarks.tables` judges the number.
_INTERCEPT_ROWS = 256


def basic_nodes(
    recipe: Recipe,
    x: Tensor,
    template: Tensor,
    encoder: TableEncoder | None,
    input_shape: tuple[int, ...],
    may_rescale: bool,
) -> Nodes:
    """The [Z | H | 1] of a first fit, calibrated on the encoded inputs `x`.

    Without `may_rescale`, lone feature nodes keep the scale that a user's ridge is meant for.
    """
    # If the convolution is calibrated on all of these rows, the fit need not run it on them again.
    cache = None
    if isinstance(recipe.features, Convolution) and len(x) <= COSTLY_ROWS:
        cache = FeatureCache()
    resampler = resampler_for(recipe.time_axis, input_shape)
    if resampler is not None and not takes_any_length(recipe.features):
        x = resampler.of_many(x)

    extractor = calibrated_extractor(recipe, x, template, cache)
    if may_rescale and recipe.enhancement_nodes == 0:
        _shrink_beside_intercept(extractor.scaler, extractor.Z)
    features = FeatureBlock(extractor.features, extractor.scaler, number=0)
    blocks = _with_enhancement(recipe, 0, features, extractor.Z, recipe.enhancement_nodes)
    nodes = Nodes(extractor.normaliser, [*blocks, Constant()], encoder, resampler)
    nodes.cache = cache
    return nodes


def with_further_blocks(nodes: Nodes, further: Sequence[FurtherBlock], x: Tensor) -> Nodes:
    """The basic nodes, and each of these blocks at its share of their energy on the rows `x`."""
    if not further:
        return nodes
    x = x[:COSTLY_ROWS]
    energy = row_energy(nodes.matrix(x))
    reading = nodes.read(x)
    blocks = []
    for unsized, share in further:
        block = copy.deepcopy(unsized).to(nodes.template)
        block.size = block.size * (share * energy / row_energy(block(reading))) ** 0.5
        blocks.append(block)

    # Whatever counts as enhancement nodes is a part of H, and so comes before the constant.
    *basic, constant = nodes.each_block()
    before = [block for block in blocks if block.is_enhancement]
    after = [block for block in blocks if not block.is_enhancement]
    return Nodes(
        nodes.normaliser, [*basic, *before, constant, *after], nodes.encoder, nodes.resampler
    )


def grown_nodes(
    nodes: Nodes, recipe: NodeRecipe, x: Tensor, feature_nodes: int, enhancement_nodes: int
) -> Nodes:
    """The same blocks, and new ones that are calibrated on the inputs `x`."""
    if feature_nodes:
        return nodes.with_blocks(
            _added_features(nodes, recipe, x, feature_nodes, enhancement_nodes)
        )
    return nodes.with_blocks([_added_enhancement(nodes, recipe, x, enhancement_nodes)])


def row_energy(A: Tensor) -> float:
    """A row's sum of squares, on average."""
    return rms(A) ** 2 * A.shape[1]


def _added_features(
    nodes: Nodes, recipe: NodeRecipe, x: Tensor, feature_nodes: int, enhancement_nodes: int
) -> list[Block]:
    """New feature nodes, and enhancement nodes that read only them."""
    draw = len(nodes.blocks)
    source = in_blocks(nodes.source_for_new_features, x)
    layer = feature_layer(recipe, recipe.feature_method, draw, source, feature_nodes)
    scaler, Z = scaled(layer, source, nodes.template, layer.keeps_columns)
    if enhancement_nodes == 0:
        # With nothing to be balanced against, they become as large as the first feature nodes.
        earlier = in_blocks(nodes.all_features, x[:COSTLY_ROWS])
        first = earlier[:, : nodes.feature_blocks[0].nodes]
        scaler.gain = scaler.gain * rms(first)
    features = FeatureBlock(layer, scaler, number=len(nodes.feature_blocks))
    return _with_enhancement(recipe, draw, features, Z, enhancement_nodes)


def _added_enhancement(
    nodes: Nodes, recipe: NodeRecipe, x: Tensor, enhancement_nodes: int
) -> EnhancementBlock:
    """Enhancement nodes that read all the feature nodes so far."""
    Z = in_blocks(nodes.all_features, x[:COSTLY_ROWS])
    widths = [block.nodes for block in nodes.feature_blocks]
    # Each block's Z has a scale of its own, but the new nodes should read all of them alike.
    block_scales = [part.new_full(part.shape[1:], rms(part)) for part in Z.split(widths, dim=1)]
    scales = torch.cat(block_scales)
    features = nodes.first_features if len(widths) == 1 else None
    layer = enhancement_layer(recipe, len(nodes.blocks), features, Z / scales, enhancement_nodes)
    layer.divide_inputs(scales)
    return EnhancementBlock(layer, reads=range(len(widths)))


def _with_enhancement(
    recipe: NodeRecipe, draw: int, features: FeatureBlock, Z: Tensor, enhancement_nodes: int
) -> list[Block]:
    """The feature nodes and their own enhancement nodes. The first get their size here."""
    if enhancement_nodes == 0:
        return [features]
    layer = enhancement_layer(recipe, draw, features.layer, Z, enhancement_nodes)
    blocks = [features, EnhancementBlock(layer, reads=[features.number])]
    if recipe.linear_share is None or not isinstance(layer, RemainderLayer):
        return blocks

    H = layer(Z[:ENERGY_ROWS])
    enhancement_energy = rms(H) ** 2 * max(enhancement_nodes, _FEWEST_NODES)
    scale = feature_scale(recipe.linear_share, enhancement_energy, Z.shape[1]) / rms(Z)
    features.scaler.gain = features.scaler.gain * scale
    layer.divide_inputs(Z.new_tensor(scale))

    if features.number == 0:
        energy = (1 + recipe.linear_share) * enhancement_energy
        _support_intercept(layer, energy, len(Z))
    return blocks


def _support_intercept(layer: RemainderLayer, energy: float, rows: int) -> None:
    """Leave a small constant in each node.

    Noisy rows call for a ridge near a row's energy. With few rows, that ridge would shrink the
    weight of a lone column of ones, and with it the classes' shares of the predictions.
    """
    intercept_energy = energy * min(1.0, _INTERCEPT_ROWS / rows)
    missing_energy = max(0.0, intercept_energy - 1)  # the column of ones has an energy of 1
    constant = (missing_energy / layer.nodes) ** 0.5
    signs = torch.ones_like(layer.offset)
    signs[1::2] = -1
    layer.offset = layer.offset + signs * constant


def _shrink_beside_intercept(scaler: Standardiser, Z: Tensor) -> None:
    """What `_support_intercept` achieves, for a model without enhancement nodes: by shrinking Z."""
    energy = max(1.0, len(Z) / _INTERCEPT_ROWS)
    scaler.gain = scaler.gain * (energy / Z.shape[1]) ** 0.5 / rms(Z)
