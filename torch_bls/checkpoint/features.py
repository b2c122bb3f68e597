"""Each kind of feature layer in a model's layout."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from torch_bls import checks
from torch_bls.checkpoint.tensors import Tensors, require
from torch_bls.data.inputs import InputForm
from torch_bls.nn import conv
from torch_bls.nn.conv import ConvFeatureLayer
from torch_bls.nn.dilated import SeriesConvLayer
from torch_bls.nn.feature_map import FeatureMap, is_own_layer
from torch_bls.nn.features import FEATURE_METHODS, BusiestColumns, FeatureLayer
from torch_bls.nn.frozen import FrozenFeatures, starts_with_embedding
from torch_bls.nn.series import SeriesFeatureLayer


class MissingModule(ValueError):
    """The model has a custom feature module, and none was given."""


@dataclass(frozen=True)
class Saved:
    """What there is to rebuild a layer from: it makes `nodes` nodes of samples of `shape`."""

    layout: dict[str, Any]
    tensors: Tensors
    shape: tuple[int, ...]
    nodes: int
    seed: int = 0  # it matters only to a layer that will be calibrated again


def describe(layer: nn.Module | None) -> dict[str, Any] | None:
    if isinstance(layer, FrozenFeatures):
        name = type(layer.module).__name__
        return {"kind": "custom", "class": name, "takes_integers": layer.takes_integers}
    if layer is None:
        return None
    kind = next(kind for kind, (layer_type, _) in _KINDS.items() if isinstance(layer, layer_type))
    return {"kind": kind, **(layer.options() if isinstance(layer, FeatureMap) else {})}


def rebuild(saved: Saved, form: InputForm, custom: nn.Module | None, is_first: bool) -> nn.Module:
    kinds = (*_KINDS, "custom") if is_first else ("dense",)
    if (kind := checks.one_of("kind", saved.layout["kind"], kinds)) != "custom":
        return _KINDS[kind][1](saved)
    if custom is None:
        raise MissingModule(
            f"This model's feature layer is a {str(saved.layout['class'])[:80]!r}, whose code is "
            "not saved with it. Pass such a module as features=."
        )
    # Format 1 went by the first layer.
    takes_integers = bool(saved.layout.get("takes_integers", starts_with_embedding(custom)))
    return FrozenFeatures(custom, takes_integers, form.fields)


def describe_given(layer: nn.Module) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """JSON and tensors for a layer of ours that a user passed as `features=`, calibrated or not."""
    assert is_own_layer(layer)
    described = {"layer": describe(layer), "nodes": layer.nodes, "seed": layer.seed}
    tensors = {
        name: tensor.detach().to("cpu", copy=True).contiguous()
        for name, tensor in layer.state_dict().items()
    }
    return described, tensors


def rebuild_given(
    described: dict[str, Any], tensors: Mapping[str, Tensor], sample_shape: tuple[int, ...]
) -> nn.Module:
    """The layer as it was given, on the CPU. It reads encoded samples of `sample_shape`.

    No tensor vouches for the number of windows that a convolution pools. A caller that will run
    the layer should therefore compare its `nodes` with the model's.
    """
    saved = Saved(
        layout=described["layer"],
        tensors=Tensors(tensors),
        shape=sample_shape,
        nodes=checks.whole_number("nodes", described["nodes"], minimum=1),
        seed=checks.whole_number("seed", described["seed"]),
    )
    kind = checks.one_of("kind", saved.layout["kind"], _KINDS)
    return _KINDS[kind][1](saved)


def _columns(saved: Saved) -> nn.Module:
    require(saved.nodes == math.prod(saved.shape), "the feature nodes do not fit the input")
    return nn.Flatten()


def _busiest(saved: Saved) -> nn.Module:
    columns = saved.tensors.take("columns", saved.nodes).long()
    require(bool(((columns >= 0) & (columns < math.prod(saved.shape))).all()), "no such columns")
    return BusiestColumns(columns)


def _dense(saved: Saved) -> nn.Module:
    layer = FeatureLayer.of_tensors(
        saved.layout["activation"],
        weight=saved.tensors.take("weight", math.prod(saved.shape), saved.nodes),
        bias=saved.tensors.take("bias", saved.nodes),
        calibrated=saved.tensors.take("calibrated"),
    )
    layer.method = checks.one_of("method", saved.layout["method"], FEATURE_METHODS)
    layer._seed = saved.seed
    return layer


def _conv(saved: Saved) -> nn.Module:
    filters, channels, side, other_side = saved.tensors.take("weight", None, None, None, None).shape
    shape = (1, *saved.shape) if len(saved.shape) == 2 else saved.shape
    require(side == other_side and len(shape) == 3 and channels in shape[::2], _MISFIT)
    options = {name: saved.layout[name] for name in conv.OPTIONS if name in saved.layout}
    options["kernel_size"] = side
    layer = ConvFeatureLayer(channels, filters, seed=saved.seed, **options)
    require(layer.stride * layer.shrink < 2**31, "the stride is too large")
    return _filled(layer, saved)


def _dilated(saved: Saved) -> nn.Module:
    banks, filters, _ = saved.tensors.take("weight", None, None, None).shape
    channels = saved.tensors.take("mixing", banks, None, None).shape[2]
    axis = checks.whole_number("time_axis", saved.layout["time_axis"])
    steps = checks.whole_number("steps", saved.layout["steps"], minimum=1)
    fits = len(saved.shape) <= 2 and math.prod(saved.shape) == channels * saved.shape[axis]
    require(fits and steps < 2**31, _MISFIT)
    layer = SeriesConvLayer(channels, steps, banks * filters, time_axis=axis, seed=saved.seed)
    return _filled(layer, saved)


def _series(saved: Saved) -> nn.Module:
    dilations, filters, channels, _ = saved.tensors.take("weight", None, None, None, None).shape
    require(len(saved.shape) <= 2 and channels == math.prod(saved.shape[:-1]), _MISFIT)
    return _filled(SeriesFeatureLayer(channels, saved.shape[-1], dilations * filters), saved)


def _filled(layer: FeatureMap, saved: Saved) -> nn.Module:
    require(layer.nodes == saved.nodes, "the filters do not fit the feature nodes")
    for name, buffer in list(layer.named_buffers()):
        setattr(layer, name, saved.tensors.take(name, *buffer.shape))
    return layer


_MISFIT = "the filters do not fit"
_KINDS: dict[str, tuple[type[nn.Module], Callable[[Saved], nn.Module]]] = {
    "dense": (FeatureLayer, _dense),
    "columns": (nn.Flatten, _columns),
    "busiest": (BusiestColumns, _busiest),
    "conv": (ConvFeatureLayer, _conv),
    "dilated": (SeriesConvLayer, _dilated),
    "series": (SeriesFeatureLayer, _series),
}
