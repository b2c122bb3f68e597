"""Making and calibrating the layers."""

import copy
import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torch_bls.data.rows import Rows
from torch_bls.data.targets import ClassTargets, Targets
from torch_bls.nn.blocks import in_blocks
from torch_bls.nn.conv import ConvFeatureLayer
from torch_bls.nn.enhancement import EnhancementLayer
from torch_bls.nn.features import FeatureLayer
from torch_bls.nn.frozen import FrozenFeatures
from torch_bls.nn.nodes import NodeGroup, Nodes
from torch_bls.nn.scaling import Normaliser, Standardiser
from torch_bls.nn.seeds import derived_seed
from torch_bls.training.settings import Settings

_FEATURE_NODES = 100
_WIDEST_TABLE = 512
_SMALLEST_IMAGE = 36
_OWN_LAYERS = (FeatureLayer, ConvFeatureLayer)


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """How this model's nodes are drawn, the ones added later too."""

    seed: int
    feature_method: str
    feature_activation: str
    enhancement_activation: str


def count_feature_nodes(settings: Settings, x: Tensor) -> int:
    """From one row, before anything large is made."""
    if isinstance(settings.features, str):
        if settings.feature_nodes is not None:
            return settings.feature_nodes
        # A table's columns each matter, so none is projected away.
        return max(_FEATURE_NODES, x[0].numel()) if _is_narrow_table(x) else _FEATURE_NODES
    count = FrozenFeatures(settings.features)(x[:1]).shape[1]
    if settings.feature_nodes not in (None, count):
        raise ValueError(
            f"feature_nodes={settings.feature_nodes}, but the features module gives {count}. "
            "Leave feature_nodes out."
        )
    return int(count)


def recipe_for(settings: Settings, x: Tensor, seed: int) -> Recipe:
    method = settings.features
    if not isinstance(method, str) or method == "auto":
        method = "orthogonal" if _is_narrow_table(x) else "sparse"
    return Recipe(
        seed=seed,
        feature_method=method,
        feature_activation=settings.feature_activation,
        enhancement_activation=settings.enhancement_activation,
    )


def first_nodes(
    settings: Settings, recipe: Recipe, sample: Rows, targets: Targets, device: torch.device
) -> Nodes:
    dtype = settings.dtype
    x = sample.x.to(torch.promote_types(sample.x.dtype, dtype))
    normaliser = Normaliser(_normalisation(settings, x, targets), x[0].numel())
    normaliser.calibrate(x)
    source = in_blocks(lambda block: normaliser(block).to(dtype), x).to(device)

    features: nn.Module
    if isinstance(settings.features, str):
        features = _feature_layer(recipe, 0, source, count_feature_nodes(settings, x))
    elif type(settings.features) in _OWN_LAYERS:
        features = copy.deepcopy(settings.features).to(device, dtype)
        if _needs_calibration(features):
            features.calibrate(source)  # type: ignore[operator]
    else:
        features = FrozenFeatures(settings.features)
    group = _group(recipe, 0, source, features, settings.enhancement_nodes)
    return Nodes(normaliser.to(device), [group])


def grown_nodes(
    nodes: Nodes, recipe: Recipe, sample: Rows | None, feature_nodes: int, enhancement_nodes: int
) -> Nodes:
    """The same layers, and one more group. New feature nodes need a sample."""
    number = len(nodes.groups)
    if sample is None:
        enhancement = _enhancement_layer(recipe, number, nodes.feature_nodes, enhancement_nodes)
        group = NodeGroup(None, None, enhancement).to(nodes.like)
    else:
        source = in_blocks(nodes.source_for_new_features, sample.x, nodes.like.device)
        features = _feature_layer(recipe, number, source, feature_nodes)
        group = _group(recipe, number, source, features, enhancement_nodes)
    return Nodes(nodes.normaliser, [*nodes.each_group(), group])


def _group(
    recipe: Recipe, number: int, source: Tensor, features: nn.Module, enhancement_nodes: int
) -> NodeGroup:
    Z = in_blocks(lambda block: features(block).to(source.dtype), source)
    scaler = Standardiser(Z.shape[1])
    scaler.calibrate(Z)
    enhancement = _enhancement_layer(recipe, number, Z.shape[1], enhancement_nodes)
    return NodeGroup(features, scaler, enhancement and enhancement.to(source))


def _feature_layer(recipe: Recipe, number: int, source: Tensor, nodes: int) -> FeatureLayer:
    layer = FeatureLayer(
        source[0].numel(),
        nodes,
        method=recipe.feature_method,
        activation=recipe.feature_activation,
        seed=derived_seed(recipe.seed, number, 0),
    )
    return layer.to(source).calibrate(source)


def _enhancement_layer(
    recipe: Recipe, number: int, in_features: int, nodes: int
) -> EnhancementLayer | None:
    if nodes == 0:
        return None
    seed = derived_seed(recipe.seed, number, 1)
    return EnhancementLayer(in_features, nodes, activation=recipe.enhancement_activation, seed=seed)


def _normalisation(settings: Settings, x: Tensor, targets: Targets) -> str:
    if settings.normalise != "auto":
        return settings.normalise
    if not isinstance(settings.features, str) and not _needs_calibration(settings.features):
        return "none"  # the module was made for the input as it is
    if _is_image(x) and isinstance(targets, ClassTargets):
        return "sample"  # a quantity, unlike a class, may well depend on brightness
    return "column" if _is_narrow_table(x) or not _has_one_unit(x) else "shared"


def _needs_calibration(features: nn.Module) -> bool:
    return type(features) in _OWN_LAYERS and not bool(features.calibrated)


def _is_image(x: Tensor) -> bool:
    return (
        sum(length > 1 for length in x.shape[1:]) >= 2 and math.prod(x.shape[1:]) >= _SMALLEST_IMAGE
    )


def _is_narrow_table(x: Tensor) -> bool:
    return not _is_image(x) and x[0].numel() <= _WIDEST_TABLE


def _has_one_unit(x: Tensor) -> bool:
    """Whether the columns' ranges are alike, as those of a flattened image are."""
    flat = x.flatten(1)
    ranges = flat.amax(dim=0) - flat.amin(dim=0)
    ranges = ranges[ranges > 0]
    return len(ranges) > 0 and bool(ranges.max() <= 4 * ranges.median())
