"""Ways to make Z of the input: the plain one for its shape, and its rivals."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torch_bls.nn.conv import ConvFeatureLayer
from torch_bls.nn.frozen import FrozenFeatures
from torch_bls.nn.scaling import two_valued
from torch_bls.nn.series import SeriesFeatureLayer
from torch_bls.training.conv_choice import conv_layers
from torch_bls.training.settings import OWN_LAYERS, Settings

FEATURE_NODES = 100
WIDEST_TABLE = 512

_MOST_COLUMNS = 4096  # that become feature nodes as they are
_MOST_WEIGHTS = 2**25
_SMALLEST_IMAGE = 36


@dataclass(frozen=True, kw_only=True)
class Reading:
    normalise: str
    features: str | nn.Module  # a method, "columns", or a layer to copy
    feature_nodes: int = 0  # for a method
    warps: bool = False
    fences: bool = False
    evens_indicators: bool = False  # a rare category is then no farther away than a common one
    shares_scale: bool = False  # among the columns of Z


def plain_reading(
    settings: Settings, backbone: FrozenFeatures | None, x: Tensor, has_classes: bool, seed: int
) -> Reading:
    features, is_table = backbone or settings.features, _is_narrow_table(x)
    if features == "conv":
        features = conv_layers(x, seed)[0]
    elif features == "auto":
        features = "orthogonal" if is_table else "sparse"
    # A table's columns each matter, so none is projected away.
    nodes = settings.feature_nodes or max(FEATURE_NODES, x[0].numel() if is_table else 0)
    if settings.normalise != "auto":
        normalise = settings.normalise
    elif is_ready(features):
        normalise = "none"
    elif isinstance(features, SeriesFeatureLayer):
        normalise = "channel"
    elif is_image(x) and has_classes:
        normalise = "sample"  # a quantity, unlike a class, may well depend on brightness
    elif isinstance(features, ConvFeatureLayer):
        normalise = "channel"
    else:
        normalise = "column" if is_table or not _has_one_unit(x) else "shared"
    return Reading(normalise=normalise, features=features, feature_nodes=nodes)


def other_scalings(reading: Reading, settings: Settings, x: Tensor) -> list[Reading]:
    if is_ready(reading.features):
        return [replace(reading, shares_scale=True)]
    if settings.normalise != "auto":
        return []
    modes = ["column", "shared"]
    if isinstance(reading.features, ConvFeatureLayer | SeriesFeatureLayer):
        modes = ["sample", "channel"]  # a filter needs one scale wherever it lies
    elif is_image(x):
        has_channels = sum(length > 1 for length in x.shape[1:]) == 2 and x.shape[1] > 1
        modes = ["sample", "shared", *(["channel"] if has_channels else [])]
        modes += [] if _has_one_unit(x) else ["column"]
    rivals = [replace(reading, normalise=mode) for mode in modes if mode != reading.normalise]
    if reading.normalise == "column" and bool(
        (two_valued(flat := x.flatten(1)) & varies(flat)).any()
    ):
        rivals.append(replace(reading, evens_indicators=True))
    return rivals


def other_features(reading: Reading, settings: Settings, x: Tensor, seed: int) -> list[Reading]:
    """With as much of the input kept as the limits allow; or the other convolutions."""
    size = x[0].numel()
    if settings.features == "conv":
        return [replace(reading, features=layer) for layer in conv_layers(x, seed)[1:]]
    if settings.features != "auto" or settings.feature_nodes or _is_narrow_table(x):
        return []
    if size > WIDEST_TABLE and reading.normalise == "sample" and is_image(x):
        return []  # single pixels say little about a picture's class
    if size > _MOST_COLUMNS:
        nodes = min(_MOST_COLUMNS // 2, _MOST_WEIGHTS // size)
        wide = replace(reading, features="random", feature_nodes=nodes)
        return [wide] if nodes > 2 * FEATURE_NODES and not is_image(x) else []
    if size > WIDEST_TABLE and settings.feature_activation == "linear":
        return [replace(reading, features="columns", feature_nodes=size)]
    return [replace(reading, features="orthogonal", feature_nodes=max(FEATURE_NODES, size))]


def is_ready(features: str | nn.Module) -> bool:
    """Whether this is a module that was made for the input as it is."""
    if isinstance(features, str):
        return False
    return type(features) not in OWN_LAYERS or bool(features.calibrated)


def is_image(x: Tensor) -> bool:
    axes = sum(length > 1 for length in x.shape[1:])
    return axes >= 2 and math.prod(x.shape[1:]) >= _SMALLEST_IMAGE


def varies(columns: Tensor) -> Tensor:
    return columns.amax(dim=0) > columns.amin(dim=0)


def _is_narrow_table(x: Tensor) -> bool:
    return not is_image(x) and x[0].numel() <= WIDEST_TABLE


def _has_one_unit(x: Tensor) -> bool:
    """Whether the columns' ranges are alike, as those of a flattened image are."""
    ranges = torch.sub(x.amax(dim=0), x.amin(dim=0)).flatten()
    ranges = ranges[ranges > 0]
    return len(ranges) > 0 and bool(ranges.max() <= 4 * ranges.median())
