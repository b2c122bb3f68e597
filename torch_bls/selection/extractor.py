"""The layers from the input to Z, calibrated on a sample."""

import copy
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torch_bls.arrays import on_device, rms, widest_float
from torch_bls.nn.blocks import in_blocks
from torch_bls.nn.cache import FeatureCache, through
from torch_bls.nn.feature_map import Convolution, is_own_layer
from torch_bls.nn.features import BusiestColumns, FeatureLayer
from torch_bls.nn.frozen import FrozenFeatures
from torch_bls.nn.nodes import for_features
from torch_bls.nn.scaling import (
    ChannelNormaliser,
    Normaliser,
    Fence,
    Standardiser,
    Warp,
    indicators,
)
from torch_bls.nn.seeds import derived_seed
from torch_bls.selection.recipe import NodeRecipe, Recipe

_INDICATOR_STEP = 2.0  # that of an even coin, once standardised
COSTLY_ROWS = 1024  # on which to scale the features of a convolution


@dataclass(frozen=True)
class FeatureExtractor:
    normaliser: Normaliser
    features: nn.Module
    scaler: Standardiser
    Z: Tensor  # of the sample


def calibrated_extractor(
    recipe: Recipe, x: Tensor, like: Tensor, cache: FeatureCache | None = None
) -> FeatureExtractor:
    """`like` has the model's dtype and device."""
    x = x.to(torch.promote_types(x.dtype, like.dtype))
    x = x.to(torch.float32) if widest_float(like.device) == torch.float32 else x
    normaliser = _normaliser(recipe, x)
    backbone = recipe.features if isinstance(recipe.features, FrozenFeatures) else None
    x = x[:COSTLY_ROWS] if isinstance(recipe.features, Convolution) else x
    source = in_blocks(lambda block: for_features(normaliser(block), backbone, like.dtype), x)
    source = on_device(source, like.device)

    features = recipe.features
    if features == "columns":
        features = nn.Flatten()
    elif features == "busiest":
        features = BusiestColumns.of(source, recipe.feature_nodes)
    elif isinstance(features, str):
        features = feature_layer(recipe, features, 0, source, recipe.feature_nodes)
    elif backbone is None:
        features = copy.deepcopy(features).to(like)
        if is_own_layer(features) and not features.calibrated:
            features.calibrate(source)
    shared = recipe.shares_scale or keeps_columns(features)
    return FeatureExtractor(
        normaliser.to(like.device), features, *scaled(features, source, like, shared, cache)
    )


def scaled(
    features: nn.Module,
    source: Tensor,
    like: Tensor,
    shared: bool,
    cache: FeatureCache | None = None,
) -> tuple[Standardiser, Tensor]:
    Z = in_blocks(
        lambda block: through(cache, features, block).to(like.dtype),
        source,
        is_thread_safe=isinstance(features, Convolution) and source.is_cpu,
    )
    scaler = Standardiser(Z.shape[1])
    scaler.calibrate(Z, shared=shared)
    return scaler, Z.sub_(scaler.mean).mul_(scaler.gain)


def feature_layer(
    recipe: NodeRecipe, method: str, number: int, source: Tensor, nodes: int
) -> FeatureLayer:
    layer = FeatureLayer(
        source[0].numel(),
        nodes,
        method=method,
        activation=recipe.feature_activation,
        seed=derived_seed(recipe.seed, number, 0),
    )
    return layer.to(source).calibrate(source)


def keeps_columns(features: nn.Module | None) -> bool:
    """Whether Z is the normalised input, turned at most."""
    if isinstance(features, FeatureLayer):
        is_turn = features.method == "orthogonal" and features.activation == "linear"
        return is_turn and features.nodes >= features.in_features
    return isinstance(features, nn.Flatten)


def node_columns(features: nn.Module | None, Z: Tensor) -> tuple[Tensor, Tensor | float]:
    """What enhancement nodes are drawn for, and the matrix or factor that makes it of Z."""
    if not (keeps_columns(features) and isinstance(features, FeatureLayer)):
        return Z / (scale := rms(Z)), 1 / scale
    turn_back = features.weight.T * (features.in_features / features.nodes)
    U = Z @ turn_back
    return U / (scale := rms(U)), turn_back / scale


def _normaliser(recipe: Recipe, x: Tensor) -> Normaliser:
    if isinstance(recipe.features, Convolution) and recipe.normalise != "column":
        by_channel = ChannelNormaliser(recipe.normalise, recipe.features.channel_axis(x.shape[1:]))
        by_channel.calibrate(x)
        return by_channel
    flat = x.flatten(1)
    warp = Warp.of_skewed(flat) if recipe.warps else None
    fence = Fence.around(flat) if recipe.fenced else None
    normaliser = Normaliser(recipe.normalise, flat.shape[1], warp, fence)
    normaliser.calibrate(x)
    if (columns := normaliser.columns) is not None:
        if recipe.evens_indicators:
            even = _INDICATOR_STEP / (flat.amax(dim=0) - flat.amin(dim=0))
            columns.gain = even.where(indicators(flat), columns.gain)
        if recipe.column_weights is not None:
            columns.gain = columns.gain * recipe.column_weights.to(columns.gain)
    return normaliser
