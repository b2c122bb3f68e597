"""A description of a model's modules in JSON, and the modules rebuilt from it and their tensors.

Every size is checked against tensors that hold that many values before anything is built, so a
description cannot ask for more memory than its file holds.
"""

import dataclasses
import json
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_bls import checks
from torch_bls.checkpoint import features as feature_layouts
from torch_bls.checkpoint.tensors import Tensors, require, require_compact, standardiser
from torch_bls.data.inputs import InputForm
from torch_bls.data.named_inputs import Field
from torch_bls.data.tables.cells import KINDS
from torch_bls.nn.dense import FixedDense
from torch_bls.nn.enhancement import EnhancementLayer
from torch_bls.nn.gaps import Resampler
from torch_bls.nn.nodes import NodeGroup, Nodes
from torch_bls.nn.readout import ClassReadout, MultiLabelReadout, Readout, ValueReadout
from torch_bls.nn.remainder import LowRankLayer, RemainderLayer
from torch_bls.nn.scaling import NORMALISATIONS, ChannelNormaliser, Normaliser, SoftClip, Warp
from torch_bls.nn.table import ColumnCode, TableEncoder
from torch_bls.training.fitted import Predictor

CUSTOM_PREFIX = "nodes.groups.0.features.module."


def describe(predictor: Predictor) -> Tensor:
    """UTF-8 JSON as a uint8 tensor, which any checkpoint format can carry."""
    nodes, readout, normaliser = predictor.nodes, predictor.readout, predictor.nodes.normaliser
    layout = {
        **dataclasses.asdict(predictor.form),
        "encoder": nodes.encoder and [dataclasses.asdict(code) for code in nodes.encoder.codes],
        "normalise": normaliser.mode,
        "channels": [normaliser.channel_axis]
        if isinstance(normaliser, ChannelNormaliser)
        else None,
        "groups": [
            {
                "features": feature_layouts.describe(group.features),
                "enhancement": group.enhancement and {"activation": group.enhancement.activation},
            }
            for group in nodes.each_group()
        ],
        "readout": (
            {"labels": readout.labels}
            if isinstance(readout, ClassReadout)
            else {"shape": readout.shape, "multilabel": isinstance(readout, MultiLabelReadout)}
        ),
        "sharpness": getattr(readout, "sharpness", None),
        "ridge": predictor.ridge,
    }
    return torch.frombuffer(bytearray(json.dumps(layout).encode()), dtype=torch.uint8).clone()


def rebuild(state: Mapping[str, Tensor], custom: nn.Module | None) -> Predictor:
    """The modules of a model's state_dict, on the CPU. `custom` is used as it is."""
    layout, tensors = json.loads(state["layout"].cpu().numpy().tobytes()), Tensors(state)
    form = _form(layout)
    encoder = _encoder(layout.get("encoder"), form)
    shape = form.shape if encoder is None else (encoder.width,)
    normaliser = _normaliser(layout, tensors.within("nodes.normaliser."), shape)
    axis = form.time_axis
    resampler = None if axis is None else Resampler(axis, form.shape[axis])

    groups: list[NodeGroup] = []
    feature_nodes = 0
    for number, described in enumerate(layout["groups"]):
        own, features, scaler = tensors.within(f"nodes.groups.{number}."), None, None
        if described["features"] is not None or number == 0:
            scaler = standardiser(own.within("scaler."), None)
            count = len(scaler.mean)
            saved = feature_layouts.Saved(
                described["features"], own.within("features."), shape, count
            )
            features = feature_layouts.rebuild(saved, form, custom, is_first=number == 0)
            feature_nodes += count
            shape = (count,) if described["features"]["kind"] == "custom" else shape
        reads = feature_nodes if scaler is None else len(scaler.mean)
        enhancement = _enhancement(described["enhancement"], own.within("enhancement."), reads)
        require(features is not None or enhancement is not None, "a group of nodes is empty")
        groups.append(NodeGroup(features, scaler, enhancement))
    require(bool(groups), "there are no nodes")
    nodes = Nodes(normaliser, groups, encoder, resampler)

    readout = _readout(layout, tensors.within("readout."), nodes.columns)
    layers = [layer for group in groups for layer in (group.scaler, group.enhancement) if layer]
    layers += [group.features for group in groups if group.features not in (None, nodes.backbone)]  # type: ignore[misc]
    dtypes = {b.dtype for layer in layers for b in layer.buffers() if b.is_floating_point()}
    require(dtypes == {readout.weight.dtype}, "the layers differ in dtype")
    ridge = checks.real_number("ridge", layout["ridge"], allow_zero=True)
    return Predictor(form=form, nodes=nodes, readout=readout, ridge=ridge)


def _form(layout: dict[str, Any]) -> InputForm:
    shape, columns, kinds, fields = _shape(layout["shape"]), layout["columns"], None, None
    require(bool(shape), "the input has no shape")
    if columns is not None:
        columns = tuple(map(str, columns))
        require(shape == (len(columns),), "the columns do not fit the input")
    if layout.get("kinds") is not None:
        kinds = tuple(checks.one_of("kind", kind, KINDS) for kind in layout["kinds"])
        require(len(kinds) == len(columns), "the columns do not fit their kinds")
    if layout.get("fields") is not None:
        fields = tuple(Field(**{**f, "shape": _shape(f["shape"])}) for f in layout["fields"])
        require(shape == (sum(math.prod(f.shape) for f in fields),), "the inputs do not fit")
    if (axis := layout.get("time_axis")) is not None:
        require(type(axis) is int and 0 <= axis < len(shape) <= 2, "the series have no such axis")
    if (sizes := layout.get("magnitudes")) is not None:
        sizes = (checks.real_number("a size", sizes[0]), checks.real_number("a size", sizes[1]))
    return InputForm(shape, columns, kinds, fields, bool(layout.get("is_integer")), axis, sizes)


def _shape(lengths: Any) -> tuple[int, ...]:
    require(len(lengths) <= 16, "a shape has too many axes")
    shape = tuple(checks.whole_number("a length", length, minimum=1) for length in lengths)
    require(math.prod(shape) < 2**31, "a shape is too large")
    return shape


def _encoder(described: Any, form: InputForm) -> TableEncoder | None:
    if described is None:
        require(form.kinds is None, "the table has no encoding")
        return None
    codes = [
        ColumnCode(
            None if code["fill"] is None else float(code["fill"]),
            bool(code["marks_gaps"]),
            tuple(checks.real_number("period", period) for period in code["periods"]),
            tuple(checks.whole_number("level", level, minimum=-1) for level in code["levels"]),
        )
        for code in described
    ]
    is_sound = all(math.isfinite(c.fill or 0) and max(c.levels, default=0) < 2**53 for c in codes)
    require(is_sound and len(codes) == len(form.kinds or ()), "the encoding does not fit the table")
    return TableEncoder(codes)


def _normaliser(layout: dict[str, Any], tensors: Tensors, shape: tuple[int, ...]) -> Normaliser:
    mode = checks.one_of("normalise", layout["normalise"], NORMALISATIONS)
    if layout.get("channels") is not None:
        (axis,) = layout["channels"]
        size = 1 if axis is None else shape[checks.whole_number("an axis", axis)]
        by_channel = ChannelNormaliser(mode, axis)
        if by_channel.channels is not None:
            by_channel.channels = standardiser(tensors.within("channels."), size)
        return by_channel
    size, warp, clip = math.prod(shape), None, None
    if "fence.low" in tensors:
        clip = SoftClip(tensors.take("fence.low", size), tensors.take("fence.high", size))
    if "warp.gain" in tensors:
        warp = Warp(tensors.take("warp.centre", size), tensors.take("warp.gain", size))
    normaliser = Normaliser(mode, 0, warp, clip)
    if normaliser.columns is not None:
        normaliser.columns = standardiser(tensors.within("columns."), size)
    return normaliser


def _enhancement(described: Any, tensors: Tensors, in_features: int) -> FixedDense | None:
    if described is None:
        return None
    kind: type[FixedDense] = RemainderLayer if "slope" in tensors else EnhancementLayer
    buffers = {}
    if "projection" in tensors:
        kind, buffers = LowRankLayer, {"projection": tensors.take("projection", in_features, None)}
        in_features = buffers["projection"].shape[1]
    weight = tensors.take("weight", in_features, None)
    names = ("bias",) if kind is EnhancementLayer else ("bias", "slope", "offset")
    vectors = {name: tensors.take(name, weight.shape[1]) for name in names}
    return kind.of_tensors(described["activation"], weight=weight, **vectors, **buffers)


def _readout(layout: dict[str, Any], tensors: Tensors, columns: int) -> Readout:
    described, sharpness = layout["readout"], layout.get("sharpness")
    sharpness = None if sharpness is None else checks.real_number("sharpness", sharpness)
    if "labels" in described:
        labels = described["labels"]
        kinds = {type(label) for label in labels}
        require(kinds == {str} or kinds <= {bool, int, float}, "the classes are of mixed kinds")
        require_compact(labels, len(labels))
        readout = ClassReadout(tensors.take("weight", columns, len(labels)), labels, sharpness)
        require(len(readout.label_array) == len(set(labels)), "a class is repeated")
        return readout
    shape = _shape(described["shape"])
    outputs = math.prod(shape)
    buffers = (
        tensors.take("weight", columns, outputs),
        *(tensors.take(n, outputs) for n in ("offset", "scale")),
    )
    if not described.get("multilabel"):
        return ValueReadout(buffers[0], buffers[1], buffers[2], shape)
    multilabel = MultiLabelReadout(buffers[0], buffers[1], buffers[2], shape)
    multilabel.sharpness = sharpness
    return multilabel
