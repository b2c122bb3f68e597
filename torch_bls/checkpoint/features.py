"""Each kind of feature layer in a model's layout.

A kind has an entry in `_KINDS`, with a function that rebuilds it. That function checks every size
against a tensor before it builds anything.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from torch_bls import checks
from torch_bls.checkpoint.upgrade.series import SeriesFeatureLayer
from torch_bls.data.inputs import InputForm
from torch_bls.nn import conv
from torch_bls.nn.blocks import Block, SavedBlock
from torch_bls.nn.columns import AllColumns, BusiestColumns
from torch_bls.nn.conv import ConvFeatureLayer
from torch_bls.nn.dilated import SeriesConvLayer
from torch_bls.nn.feature_map import FeatureMap, FeatureNodes, is_own_layer
from torch_bls.nn.features import FEATURE_METHODS, FeatureLayer
from torch_bls.nn.frozen import FrozenFeatures
from torch_bls.nn.saved import Tensors, require

_ADDED_KINDS = (FeatureLayer.kind,)  # those that `add_nodes` makes
_LENGTH_LIMIT = 2**31  # for a length that no tensor vouches for
_MOST_NAME_LETTERS = 80  # of a name from the file that goes into a message
_MISFIT = "the filters do not fit"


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


def rebuild(
    form: InputForm,
    custom: nn.Module | None,
    earlier: Sequence[Block],
    block: SavedBlock,
    nodes: int,
) -> FeatureNodes:
    """The layer of a block of so many feature nodes, which follows the `earlier` blocks."""
    shape = block.shape
    if earlier and isinstance(earlier[0].layer, FrozenFeatures):
        shape = (earlier[0].nodes,)  # later layers read the backbone's features
    saved = Saved(block.entry["layer"], block.tensors.within("layer."), shape, nodes)
    allowed = _ADDED_KINDS if earlier else (*_KINDS, FrozenFeatures.kind)
    kind = checks.one_of("kind", saved.layout["kind"], allowed)
    if kind == FrozenFeatures.kind:
        return _custom(saved, form, custom)
    return _KINDS[kind](saved)


def describe_given(layer: nn.Module) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """JSON and tensors for a layer of ours that a user passed as `features=`, calibrated or not."""
    assert is_own_layer(layer)
    described = {"layer": layer.entry(), "nodes": layer.nodes, "seed": layer.seed}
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
    return _KINDS[kind](saved)


def _custom(saved: Saved, form: InputForm, module: nn.Module | None) -> FrozenFeatures:
    if module is None:
        name = str(saved.layout["class"])[:_MOST_NAME_LETTERS]
        raise MissingModule(
            f"This model's feature layer is a {name!r}, whose code is not saved with it. "
            "Pass such a module as features=."
        )
    return FrozenFeatures(module, bool(saved.layout["takes_integers"]), form.fields)


def _columns(saved: Saved) -> FeatureMap:
    require(saved.nodes == math.prod(saved.shape), "the feature nodes do not fit the input")
    layer = AllColumns(saved.nodes)
    layer.calibrated = True
    return layer


def _busiest(saved: Saved) -> FeatureMap:
    columns = saved.tensors.take("columns", saved.nodes, are_floats=False).long()
    exists = (columns >= 0) & (columns < math.prod(saved.shape))
    require(bool(exists.all()), "no such columns")
    return BusiestColumns.of(columns)


def _dense(saved: Saved) -> FeatureMap:
    layer = FeatureLayer.of_tensors(
        saved.layout["activation"],
        weight=saved.tensors.take("weight", math.prod(saved.shape), saved.nodes),
        bias=saved.tensors.take("bias", saved.nodes),
        calibrated=saved.tensors.take("calibrated", are_floats=False),
    )
    layer.method = checks.one_of("method", saved.layout["method"], FEATURE_METHODS)
    layer._seed = saved.seed
    return layer


def _conv(saved: Saved) -> FeatureMap:
    filters, channels, height, width = saved.tensors.take("weight", None, None, None, None).shape
    require(height == width, _MISFIT)

    shape = saved.shape
    if len(shape) == 2:
        shape = (1, *shape)
    require(len(shape) == 3, _MISFIT)
    require(channels in (shape[0], shape[2]), _MISFIT)  # the channels come first or last

    # The weights vouch for the size of the filters, so the layout is not asked for it.
    options = {name: saved.layout[name] for name in conv.OPTIONS if name != "kernel_size"}
    options |= {name: saved.layout.get(name, False) for name in conv.LATER_OPTIONS}
    layer = ConvFeatureLayer(channels, filters, kernel_size=height, seed=saved.seed, **options)
    require(layer.stride * layer.shrink < _LENGTH_LIMIT, "the stride is too large")
    return _with_saved_buffers(layer, saved)


def _dilated(saved: Saved) -> FeatureMap:
    banks, bank_filters, _ = saved.tensors.take("weight", None, None, None).shape
    channels = saved.tensors.take("mixing", banks, None, None).shape[2]
    axis = checks.whole_number("time_axis", saved.layout["time_axis"])
    steps = checks.whole_number("steps", saved.layout["steps"], minimum=1)
    require(len(saved.shape) <= 2, _MISFIT)
    require(math.prod(saved.shape) == channels * saved.shape[axis], _MISFIT)
    require(steps < _LENGTH_LIMIT, _MISFIT)
    layer = SeriesConvLayer(channels, steps, banks * bank_filters, time_axis=axis, seed=saved.seed)
    return _with_saved_buffers(layer, saved)


def _series(saved: Saved) -> FeatureMap:
    dilations, filters, channels, _ = saved.tensors.take("weight", None, None, None, None).shape
    require(len(saved.shape) <= 2, _MISFIT)
    require(channels == math.prod(saved.shape[:-1]), _MISFIT)
    layer = SeriesFeatureLayer(channels, saved.shape[-1], dilations * filters)
    return _with_saved_buffers(layer, saved)


def _with_saved_buffers(layer: FeatureMap, saved: Saved) -> FeatureMap:
    require(layer.nodes == saved.nodes, "the filters do not fit the feature nodes")
    for name, buffer in list(layer.named_buffers()):
        tensor = saved.tensors.take(name, *buffer.shape, are_floats=buffer.is_floating_point())
        setattr(layer, name, tensor)
    return layer


_KINDS: dict[str, Callable[[Saved], FeatureMap]] = {
    FeatureLayer.kind: _dense,
    AllColumns.kind: _columns,
    BusiestColumns.kind: _busiest,
    ConvFeatureLayer.kind: _conv,
    SeriesConvLayer.kind: _dilated,
    SeriesFeatureLayer.kind: _series,
}
