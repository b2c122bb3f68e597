"""The layers from the input to Z, calibrated on a sample."""

import copy
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torch_bls.arrays import on_device, widest_float
from torch_bls.nn.blocks import in_blocks
from torch_bls.nn.conv import ConvFeatureLayer
from torch_bls.nn.features import FeatureLayer
from torch_bls.nn.frozen import FrozenFeatures
from torch_bls.nn.nodes import for_features
from torch_bls.nn.scaling import Normaliser, SoftClip, Standardiser, Warp, two_valued
from torch_bls.nn.seeds import derived_seed
from torch_bls.nn.series import SeriesFeatureLayer
from torch_bls.training.readings import Reading, is_ready, varies
from torch_bls.training.recipe import Recipe

_INDICATOR_STEP = 2.0  # that of an even coin, once standardised
_COSTLY_ROWS = 1024  # on which to scale the features of a convolution


@dataclass(frozen=True)
class Front:
    normaliser: Normaliser
    features: nn.Module
    scaler: Standardiser
    Z: Tensor  # of the sample


def front_of(
    reading: Reading, recipe: Recipe, x: Tensor, like: Tensor, column_weights: Tensor | None = None
) -> Front:
    """`like` has the model's dtype and device."""
    x = x.to(torch.promote_types(x.dtype, like.dtype))
    x = x.to(torch.float32) if widest_float(like.device) == torch.float32 else x
    normaliser = _normaliser(reading, x, column_weights)
    backbone = reading.features if isinstance(reading.features, FrozenFeatures) else None
    source = in_blocks(lambda block: for_features(normaliser(block), backbone, like.dtype), x)
    source = on_device(source, like.device)

    features = reading.features
    if features == "columns":
        features = nn.Flatten()
    elif isinstance(features, str):
        features = feature_layer(recipe, features, 0, source, reading.feature_nodes)
    elif backbone is None:
        features = copy.deepcopy(features).to(like)
        if not is_ready(features):
            features.calibrate(source)  # type: ignore[operator]
    if isinstance(features, ConvFeatureLayer | SeriesFeatureLayer):
        source = source[:_COSTLY_ROWS]
    shared = reading.shares_scale or keeps_columns(features)
    return Front(normaliser.to(like.device), features, *scaled(features, source, like, shared))


def scaled(
    features: nn.Module, source: Tensor, like: Tensor, shared: bool
) -> tuple[Standardiser, Tensor]:
    Z = in_blocks(lambda block: features(block).to(like.dtype), source)
    scaler = Standardiser(Z.shape[1])
    scaler.calibrate(Z, shared=shared)
    return scaler, Z.sub_(scaler.mean).mul_(scaler.gain)


def feature_layer(
    recipe: Recipe, method: str, number: int, source: Tensor, nodes: int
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


def turn_back(features: nn.Module | None) -> Tensor | None:
    """The matrix that takes Z to the input's own columns, if Z is those turned."""
    if not (keeps_columns(features) and isinstance(features, FeatureLayer)):
        return None
    return features.weight.T * (features.in_features / features.nodes)


def _normaliser(reading: Reading, x: Tensor, column_weights: Tensor | None) -> Normaliser:
    flat = x.flatten(1)
    warp = Warp.of_skewed(flat) if reading.warps else None
    fence = SoftClip.around(flat) if reading.fences else None
    normaliser = Normaliser(reading.normalise, flat.shape[1], warp, fence)
    normaliser.calibrate(x)
    if (columns := normaliser.columns) is not None:
        if reading.evens_indicators:
            even = _INDICATOR_STEP / (flat.amax(dim=0) - flat.amin(dim=0))
            columns.gain = even.where(two_valued(flat) & varies(flat), columns.gain)
        if column_weights is not None:
            columns.gain = columns.gain * column_weights.to(columns.gain)
    return normaliser
