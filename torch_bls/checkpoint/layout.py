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
from torch_bls.checkpoint import form as form_layouts
from torch_bls.checkpoint.tensors import Tensors, require, require_compact, standardiser
from torch_bls.data.inputs import InputForm
from torch_bls.nn.dense import FixedDense
from torch_bls.nn.enhancement import EnhancementLayer
from torch_bls.nn.gaps import Resampler
from torch_bls.nn.nodes import NodeGroup, Nodes
from torch_bls.nn.readout import ClassReadout, Link, MultiLabelReadout, Readout, ValueReadout
from torch_bls.nn.remainder import LowRankLayer, RemainderLayer
from torch_bls.nn.scaling import NORMALISATIONS, ChannelNormaliser, Normaliser, Fence, Warp
from torch_bls.nn.table import ColumnCode, LevelIndicators, TableEncoder
from torch_bls.training.fitted import Predictor, form_for

CUSTOM_PREFIX = "nodes.groups.0.features.module."


def describe(predictor: Predictor) -> Tensor:
    """UTF-8 JSON as a uint8 tensor, which any checkpoint format can carry."""
    nodes, readout, normaliser = predictor.nodes, predictor.readout, predictor.nodes.normaliser
    layout = {
        **form_layouts.describe(predictor.form),
        "encoder": nodes.encoder and [dataclasses.asdict(code) for code in nodes.encoder.codes],
        "normalise": normaliser.mode,
        "channels": [normaliser.channel_axis]
        if isinstance(normaliser, ChannelNormaliser)
        else None,
        "groups": [
            {
                "features": feature_layouts.describe(group.features),
                "enhancement": group.enhancement and {"activation": group.enhancement.activation},
                "levels": group.levels
                and {"columns": group.levels.columns, "codes": group.levels.levels},
            }
            for group in nodes.each_group()
        ],
        "readout": (
            {"labels": readout.labels}
            if isinstance(readout, ClassReadout)
            else {"shape": readout.shape, "multilabel": isinstance(readout, MultiLabelReadout)}
        ),
        "sharpness": getattr(readout, "sharpness", None),
        "link": getattr(readout, "link", None),
        "ridge": predictor.ridge,
    }
    return torch.frombuffer(bytearray(json.dumps(layout).encode()), dtype=torch.uint8).clone()


def rebuild(state: Mapping[str, Tensor], custom: nn.Module | None) -> Predictor:
    """The modules of a model's state_dict, on the CPU. `custom` is used as it is."""
    layout, tensors = json.loads(state["layout"].cpu().numpy().tobytes()), Tensors(state)
    form = form_layouts.rebuild(layout)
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
        levels = _late_levels(described.get("levels"), own.within("levels."), form)
        require({features, enhancement, levels} != {None}, "a group of nodes is empty")
        groups.append(NodeGroup(features, scaler, enhancement, levels))
    require(bool(groups), "there are no nodes")
    nodes = Nodes(normaliser, groups, encoder, resampler)

    readout = _readout(layout, tensors.within("readout."), nodes.columns)
    layers = [
        layer
        for group in groups
        for layer in (group.scaler, group.enhancement, group.levels)
        if layer
    ]
    layers += [group.features for group in groups if group.features not in (None, nodes.backbone)]  # type: ignore[misc]
    dtypes = {b.dtype for layer in layers for b in layer.buffers() if b.is_floating_point()}
    require(dtypes == {readout.weight.dtype}, "the layers differ in dtype")
    ridge = checks.real_number("ridge", layout["ridge"], allow_zero=True)
    return Predictor(form=form_for(nodes, form, {}), nodes=nodes, readout=readout, ridge=ridge)


def _late_levels(described: Any, tensors: Tensors, form: InputForm) -> LevelIndicators | None:
    if described is None:
        return None
    columns, levels = (
        [checks.whole_number(name, n) for n in described[name]] for name in ("columns", "codes")
    )
    are_categories = all((form.kinds or ())[column] == "category" for column in columns)
    require(
        are_categories and len(columns) == len(levels) and max(levels) < 2**53,
        "the levels do not fit",
    )
    return LevelIndicators(columns, levels, tensors.take("size", len(levels)))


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
    size, warp, fence = math.prod(shape), None, None
    if "fence.low" in tensors:
        fence = Fence(tensors.take("fence.low", size), tensors.take("fence.high", size))
    if "warp.gain" in tensors:
        warp = Warp(tensors.take("warp.centre", size), tensors.take("warp.gain", size))
    normaliser = Normaliser(mode, 0, warp, fence)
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
        readout.link = _link(layout.get("link"), len(labels))
        require(len(readout.label_array) == len(set(labels)), "a class is repeated")
        return readout
    shape = form_layouts.checked_shape(described["shape"])
    outputs = math.prod(shape)
    buffers = (
        tensors.take("weight", columns, outputs),
        *(tensors.take(n, outputs) for n in ("offset", "scale")),
    )
    if not described.get("multilabel"):
        return ValueReadout(buffers[0], buffers[1], buffers[2], shape)
    multilabel = MultiLabelReadout(buffers[0], buffers[1], buffers[2], shape)
    multilabel.sharpness, multilabel.link = sharpness, _link(layout.get("link"), outputs)
    return multilabel


def _link(described: Any, outputs: int) -> Link | None:
    if described is None:
        return None
    link = Link(*(tuple(map(float, values)) for values in described))
    are_sound = all(len(part) == outputs and all(map(math.isfinite, part)) for part in link)
    require(are_sound and min(link.unit) > 0, "the probabilities' link does not fit")
    return link
