"""Each kind of feature layer in a model's layout."""

import math
from typing import Any

from torch import nn

from torch_bls import checks
from torch_bls.checkpoint.tensors import Tensors, require
from torch_bls.data.inputs import InputForm
from torch_bls.nn.conv import ConvFeatureLayer
from torch_bls.nn.features import FEATURE_METHODS, FeatureLayer
from torch_bls.nn.frozen import FrozenFeatures, starts_with_embedding
from torch_bls.nn.series import SeriesFeatureLayer


class MissingModule(ValueError):
    """The model has a custom feature module, and none was given."""


def describe(layer: nn.Module | None) -> dict[str, Any] | None:
    if isinstance(layer, FrozenFeatures):
        name = type(layer.module).__name__
        return {"kind": "custom", "class": name, "takes_integers": layer.takes_integers}
    if isinstance(layer, ConvFeatureLayer):
        return {"kind": "conv", **layer.options()}
    if isinstance(layer, SeriesFeatureLayer):
        return {"kind": "series"}
    if isinstance(layer, FeatureLayer):
        return {"kind": "dense", "method": layer.method, "activation": layer.activation}
    return None if layer is None else {"kind": "columns"}


def rebuild(
    layout: dict[str, Any],
    tensors: Tensors,
    shape: tuple[int, ...],
    nodes: int,
    form: InputForm,
    custom: nn.Module | None,
    number: int,
) -> nn.Module:
    """The layer of group `number`, which makes `nodes` nodes of samples of `shape`."""
    kinds = ("dense",) if number else ("dense", "columns", "conv", "series", "custom")
    kind, size = checks.one_of("kind", layout["kind"], kinds), math.prod(shape)
    if kind == "custom":
        if custom is None:
            raise MissingModule(
                f"This model's feature layer is a {str(layout['class'])[:80]!r}, whose code is not "
                "saved with it. Pass such a module as features=."
            )
        # Format 1 went by the first layer.
        takes_integers = bool(layout.get("takes_integers", starts_with_embedding(custom)))
        return FrozenFeatures(custom, takes_integers, form.fields)
    if kind == "columns":
        require(nodes == size, "the feature nodes do not fit the input")
        return nn.Flatten()
    if kind == "dense":
        buffers = {
            "weight": tensors.take("weight", size, nodes),
            "bias": tensors.take("bias", nodes),
        }
        dense = FeatureLayer.of_tensors(
            layout["activation"], **buffers, calibrated=tensors.take("calibrated")
        )
        dense.method, dense._seed = checks.one_of("method", layout["method"], FEATURE_METHODS), 0
        return dense

    weight = tensors.take("weight", None, None, None, None)
    layer: ConvFeatureLayer | SeriesFeatureLayer
    if kind == "conv":
        filters, channels, side, other_side = weight.shape
        grey = (1, *shape) if len(shape) == 2 else shape
        require(
            side == other_side and len(grey) == 3 and channels in grey[::2],
            "the filters do not fit",
        )
        options = {k: layout[k] for k in ("pool", "stride", "both_signs", "deskew") if k in layout}
        layer = ConvFeatureLayer(channels, filters, kernel_size=side, seed=0, **options)
        require(layer.stride < 2**31, "the stride is too large")
    else:
        dilations, filters, channels, _ = weight.shape
        require(len(shape) <= 2 and channels == math.prod(shape[:-1]), "the filters do not fit")
        layer = SeriesFeatureLayer(channels, shape[-1], dilations * filters, seed=0)
    require(layer.nodes == nodes, "the filters do not fit the feature nodes")
    for name, buffer in list(layer.named_buffers()):
        setattr(layer, name, tensors.take(name, *buffer.shape))
    return layer
