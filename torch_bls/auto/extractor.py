"""The layers from the input to Z, calibrated on a sample."""

import copy
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_bls.arrays import on_device, widest_float
from torch_bls.auto.options import COSTLY_ROWS
from torch_bls.auto.recipe import NodeRecipe, Recipe
from torch_bls.auto.search.row_span import in_own_span, is_worth_rotating
from torch_bls.nn.cache import FeatureCache, through
from torch_bls.nn.feature_map import Convolution, FeatureNodes, is_own_layer
from torch_bls.nn.features import FeatureLayer
from torch_bls.nn.frozen import FrozenFeatures
from torch_bls.nn.nodes import for_features
from torch_bls.nn.row_blocks import ONE_AT_A_TIME, Pace, in_blocks
from torch_bls.nn.scaling import (
    ChannelNormaliser,
    Fence,
    Normaliser,
    Standardiser,
    Warp,
)
from torch_bls.nn.seeds import FOR_FEATURES, derived_seed


@dataclass(frozen=True)
class FeatureExtractor:
    normaliser: Normaliser
    features: FeatureNodes
    scaler: Standardiser
    Z: Tensor  # of the sample


def calibrated_extractor(
    recipe: Recipe, x: Tensor, template: Tensor, cache: FeatureCache | None = None
) -> FeatureExtractor:
    """`template` has the model's dtype and device."""
    normaliser, source = _normalised(recipe, x, template)
    features = _calibrated_features(recipe, source, template)
    shares_scale = recipe.shares_scale or features.keeps_columns
    scaler, Z = scaled(features, source, template, shares_scale, cache)
    return FeatureExtractor(normaliser.to(template.device), features, scaler, Z)


def trial_features(recipe: Recipe, x: Tensor, template: Tensor) -> tuple[FeatureNodes, Tensor]:
    """Feature nodes that may serve no other rows than `x`, and their scaled Z."""
    _, source = _normalised(recipe, x, template)
    if is_worth_rotating(recipe.features, source):
        source = in_own_span(source)
    features = _calibrated_features(recipe, source, template)
    shares_scale = recipe.shares_scale or features.keeps_columns
    _, Z = scaled(features, source, template, shares_scale)
    return features, Z


def _normalised(recipe: Recipe, x: Tensor, template: Tensor) -> tuple[Normaliser, Tensor]:
    """A normaliser that is calibrated on `x`, and the rows for the feature nodes to read."""
    x = x.to(torch.promote_types(x.dtype, template.dtype))
    if widest_float(template.device) == torch.float32:
        x = x.to(torch.float32)
    normaliser = _calibrated_normaliser(recipe, x)

    if isinstance(recipe.features, Convolution):
        x = x[:COSTLY_ROWS]

    def normalised(block: Tensor) -> Tensor:
        return for_features(normaliser(block), recipe.features, template.dtype)

    return normaliser, on_device(in_blocks(normalised, x), template.device)


def scaled(
    features: FeatureNodes,
    source: Tensor,
    template: Tensor,
    shares_scale: bool,
    cache: FeatureCache | None = None,
) -> tuple[Standardiser, Tensor]:
    """A scaler that is calibrated on the features of `source`, and those features, scaled."""

    def unscaled(block: Tensor) -> Tensor:
        return through(cache, features, block).to(template.dtype)

    pace = Pace.of_own_layers(source.device) if isinstance(features, Convolution) else ONE_AT_A_TIME
    Z = in_blocks(unscaled, source, pace)
    scaler = Standardiser(Z.shape[1])
    scaler.calibrate(Z, shared=shares_scale)
    Z -= scaler.mean
    Z *= scaler.gain
    return scaler, Z


def feature_layer(
    recipe: NodeRecipe, method: str, draw: int, source: Tensor, nodes: int
) -> FeatureLayer:
    """Dense feature nodes, calibrated on `source`."""
    layer = FeatureLayer(
        source[0].numel(),
        nodes,
        method=method,
        activation=recipe.feature_activation,
        seed=derived_seed(recipe.seed, draw, FOR_FEATURES),
    )
    return layer.to(source).calibrate(source)


def _calibrated_features(recipe: Recipe, source: Tensor, template: Tensor) -> FeatureNodes:
    if isinstance(recipe.features, str):
        return feature_layer(recipe, recipe.features, 0, source, recipe.feature_nodes)
    if isinstance(recipe.features, FrozenFeatures):
        return recipe.features
    # The recipe's layer may be the user's, or may be calibrated again on other rows.
    layer = copy.deepcopy(recipe.features).to(template)
    assert is_own_layer(layer)
    if not layer.calibrated:
        layer.calibrate(source)
    return layer


def _calibrated_normaliser(recipe: Recipe, x: Tensor) -> Normaliser:
    if isinstance(recipe.features, Convolution) and recipe.normalise != "column":
        channel_axis = recipe.features.channel_axis(x.shape[1:])
        by_channel = ChannelNormaliser(recipe.normalise, channel_axis)
        by_channel.calibrate(x)
        return by_channel

    flat = x.flatten(1)
    warp = Warp.of_skewed(flat) if recipe.warps else None
    fence = Fence.around(flat, recipe.trend_columns) if recipe.fenced else None
    normaliser = Normaliser(recipe.normalise, flat.shape[1], warp, fence)
    normaliser.calibrate(x)
    columns = normaliser.columns
    if columns is not None and recipe.column_weights is not None:
        columns.gain = columns.gain * recipe.column_weights.to(columns.gain)
    return normaliser
