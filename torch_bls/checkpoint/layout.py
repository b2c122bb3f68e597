"""A description of a model's modules in JSON, and the modules rebuilt from it and their tensors.

Every size is checked against tensors that hold that many values before anything is built, so a
description cannot ask for more memory than its file holds. This module knows only today's layout;
`upgrade/layout.py` turns older ones into it.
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
from torch_bls.checkpoint import texts
from torch_bls.checkpoint.tensors import Tensors, require, require_compact, standardiser
from torch_bls.checkpoint.upgrade.layout import upgraded_layout
from torch_bls.data.inputs import InputForm
from torch_bls.nn.dense import FixedDense
from torch_bls.nn.enhancement import EnhancementLayer
from torch_bls.nn.frozen import FrozenFeatures
from torch_bls.nn.nodes import NodeGroup, Nodes
from torch_bls.nn.readout import (
    MISS_LEVELS,
    ClassReadout,
    Link,
    MultiLabelReadout,
    Readout,
    ValueReadout,
)
from torch_bls.nn.remainder import LowRankLayer, RemainderLayer
from torch_bls.nn.resampler import resampler_for
from torch_bls.nn.rules import RuleLayer
from torch_bls.nn.scaling import NORMALISATIONS, ChannelNormaliser, Fence, Normaliser, Warp
from torch_bls.nn.table import GAP, NUMBER_GAP, ColumnCode, LevelIndicators, TableEncoder
from torch_bls.training.fitted import Predictor, form_for

CUSTOM_PREFIX = "nodes.groups.0.features.module."

# A state_dict has no metadata, so the layout carries a version of its own.
_VERSION = 4
_CODE_LIMIT = 2**53  # a level's code travels in a float64, which holds smaller integers exactly
_ENHANCEMENT_KINDS: dict[type[FixedDense], str] = {
    EnhancementLayer: "plain",
    RemainderLayer: "remainder",
    LowRankLayer: "low-rank",
}


def describe(predictor: Predictor) -> Tensor:
    """UTF-8 JSON as a uint8 tensor, which any checkpoint format can carry."""
    nodes = predictor.nodes
    layout = {
        "version": _VERSION,
        **form_layouts.describe(predictor.form),
        "encoder": _describe_encoder(nodes.encoder),
        "normaliser": _describe_normaliser(nodes.normaliser),
        "groups": [_describe_group(group) for group in nodes.each_group()],
        "readout": _describe_readout(predictor.readout),
        # A regression has neither of these.
        "sharpness": getattr(predictor.readout, "sharpness", None),
        "link": getattr(predictor.readout, "link", None),
        "ridge": predictor.ridge,
    }
    if nodes.encoder is not None and nodes.vocabularies:
        layout["vocabularies"] = [int(position) for position in nodes.encoder.texts]
    text = bytearray(json.dumps(layout).encode())
    return torch.frombuffer(text, dtype=torch.uint8).clone()


def _describe_encoder(encoder: TableEncoder | None) -> list[dict[str, Any]] | None:
    if encoder is None:
        return None
    return [dataclasses.asdict(code) for code in encoder.codes]


def _describe_normaliser(normaliser: Normaliser) -> dict[str, Any]:
    mode = normaliser.mode
    if isinstance(normaliser, ChannelNormaliser):
        return {"kind": "channels", "mode": mode, "channel_axis": normaliser.channel_axis}
    return {
        "kind": "flat",
        "mode": mode,
        "fenced": normaliser.fence is not None,
        "trends": () if normaliser.fence is None else normaliser.fence.trends,
        "warped": normaliser.warp is not None,
    }


def _describe_group(group: NodeGroup) -> dict[str, Any]:
    described: dict[str, Any] = {
        "features": feature_layouts.describe(group.features),
        "enhancement": None,
        "levels": None,
    }
    if group.enhancement is not None:
        kind = _ENHANCEMENT_KINDS[type(group.enhancement)]
        described["enhancement"] = {"kind": kind, "activation": group.enhancement.activation}
    if group.levels is not None:
        described["levels"] = {"columns": group.levels.columns, "codes": group.levels.levels}
    if group.rules is not None:
        described["has_rules"] = True
    return described


def _describe_readout(readout: Readout) -> dict[str, Any]:
    if isinstance(readout, ClassReadout):
        return {"kind": "classes", "labels": readout.labels}
    if isinstance(readout, MultiLabelReadout):
        return {"kind": "multilabel", "shape": readout.shape}
    return {"kind": "values", "shape": readout.shape}


def rebuild(state: Mapping[str, Tensor], custom: nn.Module | None) -> Predictor:
    """The modules of a model's state_dict, on the CPU. `custom` is used as it is."""
    tensors = Tensors(state)
    stored = json.loads(state["layout"].cpu().numpy().tobytes())
    layout = upgraded_layout(stored, tensors, custom)
    require(layout["version"] == _VERSION, "its layout is of a version that this release lacks")

    form = form_layouts.rebuild(layout)
    nodes = _nodes(layout, tensors.within("nodes."), form, custom)
    readout = _readout(layout, tensors.within("readout."), nodes.columns)
    require(_float_dtypes(nodes) == {readout.weight.dtype}, "the layers differ in dtype")
    ridge = checks.real_number("ridge", layout["ridge"], allow_zero=True)
    return Predictor(form=form_for(nodes, form, {}), nodes=nodes, readout=readout, ridge=ridge)


def _nodes(
    layout: dict[str, Any], tensors: Tensors, form: InputForm, custom: nn.Module | None
) -> Nodes:
    encoder = _encoder(layout, tensors.within("encoder."), form)
    shape = form.shape if encoder is None else (encoder.width,)
    normaliser = _normaliser(layout["normaliser"], tensors.within("normaliser."), shape)
    groups = _groups(layout["groups"], tensors.within("groups."), shape, form, custom)
    if encoder is not None and encoder.vocabularies:
        groups[0].terms = texts.term_nodes(tensors.within("groups.0.terms."), encoder)
    return Nodes(normaliser, groups, encoder, resampler_for(form.time_axis, form.shape))


def _groups(
    described_groups: Any,
    all_tensors: Tensors,
    shape: tuple[int, ...],
    form: InputForm,
    custom: nn.Module | None,
) -> list[NodeGroup]:
    """`shape` is that of a sample as the first feature layer reads it."""
    groups = []
    feature_nodes = 0  # of the groups so far
    for number, described in enumerate(described_groups):
        tensors = all_tensors.within(f"{number}.")
        is_first = number == 0

        if is_first or described["features"] is not None:
            scaler = standardiser(tensors.within("scaler."), None)
            width = len(scaler.mean)
            saved = feature_layouts.Saved(
                described["features"], tensors.within("features."), shape, width
            )
            features = feature_layouts.rebuild(saved, form, custom, is_first)
            feature_nodes += width
        else:
            scaler = None
            features = None
            width = feature_nodes  # the enhancement nodes then read all the earlier ones

        if isinstance(features, FrozenFeatures):
            shape = (width,)  # later feature layers read the backbone's features

        enhancement = _enhancement(described["enhancement"], tensors.within("enhancement."), width)
        levels = _late_levels(described["levels"], tensors.within("levels."), form)
        is_empty = features is None and enhancement is None and levels is None
        require(not is_empty, "a group of nodes is empty")
        rules = _rules(tensors.within("rules."), shape) if described.get("has_rules") else None
        groups.append(NodeGroup(features, scaler, enhancement, levels, rules))
    require(len(groups) > 0, "there are no nodes")
    return groups


def _float_dtypes(nodes: Nodes) -> set[torch.dtype]:
    """Of the groups' layers. A backbone, like the normaliser, may have a dtype of its own."""
    buffers: list[Tensor] = []
    for group in nodes.each_group():
        for layer in group.children():
            if layer is not nodes.backbone:
                buffers.extend(layer.buffers())
    return {buffer.dtype for buffer in buffers if buffer.is_floating_point()}


def _encoder(layout: dict[str, Any], tensors: Tensors, form: InputForm) -> TableEncoder | None:
    described = layout["encoder"]
    if described is None:
        require(form.kinds is None, "the table has no encoding")
        return None
    codes = [_column_code(code) for code in described]
    require(len(codes) == len(form.kinds or ()), "the encoding does not fit the table")
    positions = layout.get("vocabularies", ())
    return TableEncoder(codes, texts.vocabularies(positions, tensors.within("texts."), form))


def _column_code(described: Any) -> ColumnCode:
    fill = described["fill"]
    if fill is not None:
        fill = float(fill)
        require(math.isfinite(fill), "the encoding does not fit the table")
    periods = [checks.real_number("period", period) for period in described["periods"]]
    levels = [checks.whole_number("level", level, minimum=GAP) for level in described["levels"]]
    require(max(levels, default=0) < _CODE_LIMIT, "the encoding does not fit the table")
    return ColumnCode(fill, bool(described["marks_gaps"]), tuple(periods), tuple(levels))


def _late_levels(described: Any, tensors: Tensors, form: InputForm) -> LevelIndicators | None:
    if described is None:
        return None
    columns = [checks.whole_number("columns", column) for column in described["columns"]]
    levels = [
        checks.whole_number("codes", level, minimum=NUMBER_GAP) for level in described["codes"]
    ]
    kinds = form.kinds or ()
    fault = "the levels do not fit"
    require(len(columns) == len(levels), fault)
    for column, level in zip(columns, levels, strict=True):
        allowed = ("number", "date") if level == NUMBER_GAP else ("category",)
        require(kinds[column] in allowed, fault)
    require(max(levels) < _CODE_LIMIT, fault)
    return LevelIndicators(columns, levels, tensors.take("size", len(levels)))


def _rules(tensors: Tensors, shape: tuple[int, ...]) -> RuleLayer:
    columns = tensors.take("columns", None, None).long()
    bundles, splits = columns.shape
    branches = tensors.take("branches", None).long()
    for places, limit in ((columns, math.prod(shape)), (branches, bundles * splits)):
        require(bool(((places >= 0) & (places < limit)).all()), "the rules do not fit")
    return RuleLayer(
        columns=columns,
        thresholds=tensors.take("thresholds", bundles, splits),
        paths=tensors.take("paths", bundles, splits, splits).to(torch.int8),
        branches=branches,
        shares=tensors.take("shares", len(branches)),
        size=tensors.take("size"),
    )


def _normaliser(described: Any, tensors: Tensors, shape: tuple[int, ...]) -> Normaliser:
    kind = checks.one_of("kind", described["kind"], ("flat", "channels"))
    mode = checks.one_of("normalise", described["mode"], NORMALISATIONS)
    if kind == "channels":
        return _channel_normaliser(mode, described["channel_axis"], tensors, shape)

    size = math.prod(shape)
    fence = None
    if described["fenced"]:
        trends = [checks.whole_number("a trend", column) for column in described["trends"]]
        fence = Fence(tensors.take("fence.low", size), tensors.take("fence.high", size), trends)
    warp = None
    if described["warped"]:
        warp = Warp(tensors.take("warp.centre", size), tensors.take("warp.gain", size))
    # It starts with no columns, because no tensor has vouched for their number yet.
    normaliser = Normaliser(mode, 0, warp, fence)
    if normaliser.columns is not None:
        normaliser.columns = standardiser(tensors.within("columns."), size)
    return normaliser


def _channel_normaliser(
    mode: str, axis: int | None, tensors: Tensors, shape: tuple[int, ...]
) -> ChannelNormaliser:
    require(mode != "column", "a normaliser of channels has no scale for each column")
    channels = 1
    if axis is not None:
        channels = shape[checks.whole_number("an axis", axis)]
    normaliser = ChannelNormaliser(mode, axis)
    if normaliser.channels is not None:
        normaliser.channels = standardiser(tensors.within("channels."), channels)
    return normaliser


def _enhancement(described: Any, tensors: Tensors, in_features: int) -> FixedDense | None:
    if described is None:
        return None
    kind = checks.one_of("kind", described["kind"], _ENHANCEMENT_KINDS.values())
    activation = described["activation"]
    if kind == "plain":
        return _dense(EnhancementLayer, activation, tensors, in_features, ("bias",))
    vectors = ("bias", "slope", "offset")
    if kind == "remainder":
        return _dense(RemainderLayer, activation, tensors, in_features, vectors)
    projection = tensors.take("projection", in_features, None)
    layer = _dense(LowRankLayer, activation, tensors, projection.shape[1], vectors)
    layer.register_buffer("projection", projection)
    return layer


def _dense(
    layer_type: type[FixedDense],
    activation: str,
    tensors: Tensors,
    in_features: int,
    vector_names: tuple[str, ...],
) -> FixedDense:
    """A layer of one matrix, and of vectors that hold one value for each node."""
    weight = tensors.take("weight", in_features, None)
    vectors = {name: tensors.take(name, weight.shape[1]) for name in vector_names}
    return layer_type.of_tensors(activation, weight=weight, **vectors)


def _readout(layout: dict[str, Any], tensors: Tensors, columns: int) -> Readout:
    described = layout["readout"]
    kind = checks.one_of("kind", described["kind"], ("classes", "multilabel", "values"))
    if kind == "classes":
        classes = _class_readout(described["labels"], tensors, columns)
        _restore_calibration(classes, layout)
        return classes

    shape = form_layouts.checked_shape(described["shape"])
    outputs = math.prod(shape)
    weight = tensors.take("weight", columns, outputs)
    offset = tensors.take("offset", outputs)
    scale = tensors.take("scale", outputs)
    if kind == "values":
        values = ValueReadout(weight, offset, scale, shape)
        if "misses" in tensors:
            values.misses = tensors.take("misses", MISS_LEVELS, outputs).to(weight.dtype)
        return values
    multilabel = MultiLabelReadout(weight, offset, scale, shape)
    _restore_calibration(multilabel, layout)
    return multilabel


def _class_readout(labels: Any, tensors: Tensors, columns: int) -> ClassReadout:
    types = {type(label) for label in labels}
    require(types == {str} or types <= {bool, int, float}, "the classes are of mixed kinds")
    require_compact(labels, len(labels))
    readout = ClassReadout(tensors.take("weight", columns, len(labels)), labels)
    require(len(readout.label_array) == len(set(labels)), "a class is repeated")
    return readout


def _restore_calibration(readout: ClassReadout | MultiLabelReadout, layout: dict[str, Any]) -> None:
    """Set what turns the readout's scores into probabilities."""
    if layout["sharpness"] is not None:
        readout.sharpness = checks.real_number("sharpness", layout["sharpness"])
    if layout["link"] is not None:
        readout.link = _link(layout["link"], outputs=readout.weight.shape[1])


def _link(described: Any, outputs: int) -> Link:
    fault = "the probabilities' link does not fit"
    parts = []
    for values in described:
        part = tuple(float(value) for value in values)
        require(len(part) == outputs, fault)
        require(all(math.isfinite(value) for value in part), fault)
        parts.append(part)
    link = Link(*parts)
    require(min(link.unit) > 0, fault)
    return link
