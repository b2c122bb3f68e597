"""A description of a model's modules in JSON, and the modules rebuilt from it and their tensors.

Sizes are read from the tensors, so a description cannot ask for more memory than its file holds.
"""

import json
from collections.abc import Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torch_bls import checks
from torch_bls.data.inputs import InputForm
from torch_bls.nn.conv import ConvFeatureLayer
from torch_bls.nn.enhancement import EnhancementLayer
from torch_bls.nn.features import FeatureLayer
from torch_bls.nn.frozen import FrozenFeatures
from torch_bls.nn.nodes import NodeGroup, Nodes
from torch_bls.nn.readout import ClassReadout, Readout, ValueReadout
from torch_bls.nn.scaling import NORMALISATIONS, Normaliser, Standardiser
from torch_bls.training.fitted import Predictor

M = TypeVar("M", bound=nn.Module)

CUSTOM_PREFIX = "nodes.groups.0.features.module."


class MissingModule(ValueError):
    """The model has a custom feature module, and none was given."""


def describe(predictor: Predictor) -> Tensor:
    """UTF-8 JSON as a uint8 tensor, which any checkpoint format can carry."""
    readout = predictor.readout
    layout = {
        "shape": predictor.form.shape,
        "columns": predictor.form.columns,
        "normalise": predictor.nodes.normaliser.mode,
        "groups": [
            {
                "features": _describe_features(group.features),
                "enhancement": group.enhancement and {"activation": group.enhancement.activation},
            }
            for group in predictor.nodes.each_group()
        ],
        "readout": (
            {"labels": readout.labels}
            if isinstance(readout, ClassReadout)
            else {"shape": readout.shape}
        ),
        "ridge": predictor.ridge,
    }
    return torch.frombuffer(bytearray(json.dumps(layout).encode()), dtype=torch.uint8).clone()


def rebuild(state: Mapping[str, Tensor], custom: nn.Module | None) -> Predictor:
    """The modules of a model's state_dict, on the CPU. `custom` is used as it is."""
    layout = json.loads(state["layout"].cpu().numpy().tobytes())
    columns = layout["columns"] and tuple(layout["columns"])
    form = InputForm(tuple(layout["shape"]), columns)
    mode = checks.one_of("normalise", layout["normalise"], NORMALISATIONS)
    normaliser = Normaliser(mode, len(state.get("nodes.normaliser.columns.mean", ())))
    groups = [
        _group(group, within(state, f"nodes.groups.{number}."), custom)
        for number, group in enumerate(layout["groups"])
    ]
    nodes = Nodes(_filled(normaliser, within(state, "nodes.normaliser.")), groups)
    readout = _readout(layout["readout"], within(state, "readout."))
    if len(readout.weight) != nodes.columns:
        raise ValueError("the output weights do not fit the nodes")
    return Predictor(form=form, nodes=nodes, readout=readout, ridge=float(layout["ridge"]))


def within(state: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {
        key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)
    }


def _describe_features(layer: nn.Module | None) -> dict[str, Any] | None:
    if isinstance(layer, FrozenFeatures):
        return {"kind": "custom", "class": type(layer.module).__name__}
    if isinstance(layer, ConvFeatureLayer):
        return {"kind": "conv", "pool": layer.pool}
    if isinstance(layer, FeatureLayer):
        return {"kind": "dense", "method": layer.method, "activation": layer.activation}
    return None


def _group(layout: dict[str, Any], state: dict[str, Tensor], custom: nn.Module | None) -> NodeGroup:
    features = scaler = enhancement = None
    if layout["features"] is not None:
        features = _features(layout["features"], within(state, "features."), custom)
        scaler = _filled(Standardiser(len(state["scaler.mean"])), within(state, "scaler."))
    if layout["enhancement"] is not None:
        in_features, nodes = state["enhancement.weight"].shape
        activation = layout["enhancement"]["activation"]
        layer = EnhancementLayer(in_features, nodes, activation=activation, seed=0)
        enhancement = _filled(layer, within(state, "enhancement."))
    return NodeGroup(features, scaler, enhancement)


def _features(
    layout: dict[str, Any], state: dict[str, Tensor], custom: nn.Module | None
) -> nn.Module:
    kind = checks.one_of("kind", layout["kind"], ("custom", "conv", "dense"))
    if kind == "custom":
        if custom is None:
            raise MissingModule(
                f"This model's feature layer is a {layout['class']}, whose code is not saved with "
                "it. Pass such a module as features=."
            )
        return FrozenFeatures(custom)
    if kind == "conv":
        filters, channels, size, _ = state["weight"].shape
        conv = ConvFeatureLayer(channels, filters, kernel_size=size, pool=layout["pool"], seed=0)
        return _filled(conv, state)
    in_features, nodes = state["weight"].shape
    method, activation = layout["method"], layout["activation"]
    return _filled(
        FeatureLayer(in_features, nodes, method=method, activation=activation, seed=0), state
    )


def _readout(layout: dict[str, Any], state: dict[str, Tensor]) -> Readout:
    own = _copies(state)
    if "labels" not in layout:
        return ValueReadout(own["weight"], own["offset"], own["scale"], layout["shape"])
    if len(layout["labels"]) != own["weight"].shape[1]:
        raise ValueError("the output weights do not fit the classes")
    return ClassReadout(own["weight"], layout["labels"])


def _filled(module: M, state: dict[str, Tensor]) -> M:
    module.load_state_dict(_copies(state), assign=True)  # assigning keeps the dtypes
    return module


def _copies(state: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: tensor.detach().to("cpu", copy=True) for name, tensor in state.items()}
