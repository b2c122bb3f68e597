"""A description of a model's modules in JSON, and the modules rebuilt from it and their tensors.

Every size is checked against tensors that hold that many values before anything is built, so a
description cannot ask for more memory than its file holds. This module knows only today's layout;
`upgrade/layout.py` turns older ones into it.
"""

import dataclasses
import functools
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
from torch_bls.checkpoint.rows import require_compact
from torch_bls.checkpoint.upgrade.layout import upgraded_layout
from torch_bls.data.inputs import InputForm
from torch_bls.nn.basic_blocks import Constant, FeatureBlock
from torch_bls.nn.blocks import Block, SavedBlock
from torch_bls.nn.familiarity import Familiarity, signs_for
from torch_bls.nn.horizon import Horizon, Trend
from torch_bls.nn.nodes import Nodes
from torch_bls.nn.readout import (
    MISS_LEVELS,
    ClassReadout,
    Link,
    MultiLabelReadout,
    Readout,
    ValueReadout,
)
from torch_bls.nn.resampler import resampler_for
from torch_bls.nn.saved import Tensors, require, standardiser
from torch_bls.nn.scaling import NORMALISATIONS, ChannelNormaliser, Fence, Normaliser, Warp
from torch_bls.nn.table import CODE_LIMIT, GAP, ColumnCode, TableEncoder
from torch_bls.training.fitted import Predictor, form_for

CUSTOM_PREFIX = "nodes.blocks.0.layer.module."

# A state_dict has no metadata, so the layout carries a version of its own.
_VERSION = 5


def describe(predictor: Predictor) -> Tensor:
    """UTF-8 JSON as a uint8 tensor, which any checkpoint format can carry."""
    nodes = predictor.nodes
    layout = {
        "version": _VERSION,
        **form_layouts.describe(predictor.form),
        "encoder": _describe_encoder(nodes.encoder),
        "normaliser": _describe_normaliser(nodes.normaliser),
        "blocks": [{"kind": block.kind, **block.entry()} for block in nodes.each_block()],
        "readout": _describe_readout(predictor.readout),
        # A regression has neither of these.
        "sharpness": getattr(predictor.readout, "sharpness", None),
        "link": getattr(predictor.readout, "link", None),
        "ridge": predictor.ridge,
    }
    if nodes.encoder is not None and nodes.vocabularies:
        layout["vocabularies"] = [int(position) for position in nodes.encoder.texts]
    if predictor.familiarity is not None:
        layout["signs"] = predictor.familiarity.signs
    if predictor.horizon is not None:
        layout["horizon"] = predictor.horizon.trends
    return _as_tensor(layout)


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


def _describe_readout(readout: Readout) -> dict[str, Any]:
    if isinstance(readout, ClassReadout):
        return {"kind": "classes", "labels": readout.labels}
    if isinstance(readout, MultiLabelReadout):
        return {"kind": "multilabel", "shape": readout.shape}
    if readout.judging_rows is None:
        return {"kind": "values", "shape": readout.shape}
    return {"kind": "values", "shape": readout.shape, "judging_rows": readout.judging_rows}


def upgraded(state: Mapping[str, Tensor], custom: nn.Module | None) -> dict[str, Tensor]:
    """A model's state_dict of any release, with today's layout and today's names."""
    layout, tensors = upgraded_layout(_parsed(state["layout"]), state, custom)
    return {**tensors, "layout": _as_tensor(layout)}


def rebuild(state: Mapping[str, Tensor], custom: nn.Module | None) -> Predictor:
    """The modules of an `upgraded` state_dict, on the CPU. `custom` is used as it is."""
    tensors = Tensors(state)
    layout = _parsed(state["layout"])
    require(layout["version"] == _VERSION, "its layout is of a version that this release lacks")
    form = form_layouts.rebuild(layout)
    nodes = _nodes(layout, tensors.within("nodes."), form, custom)
    readout = _readout(layout, tensors.within("readout."), nodes.columns)
    require(_float_dtypes(nodes) == {readout.weight.dtype}, "the layers differ in dtype")
    ridge = checks.real_number("ridge", layout["ridge"], allow_zero=True)
    return Predictor(
        form=form_for(nodes, form, {}),
        nodes=nodes,
        readout=readout,
        ridge=ridge,
        horizon=_horizon(layout.get("horizon"), tensors.within("horizon."), nodes),
        familiarity=_familiarity(layout.get("signs"), tensors.within("familiarity."), nodes),
    )


def _familiarity(signs: Any, tensors: Tensors, nodes: Nodes) -> Familiarity | None:
    if signs is None:
        return None
    require(set(signs) <= set(signs_for(nodes)), "the signs of unfamiliarity do not fit")
    projection = tensors.take("projection", nodes.columns, None)
    ordinary = tensors.take("ordinary", len(signs), None)
    totals = tensors.take("totals", None)
    return Familiarity(signs, projection, ordinary, totals).to(nodes.template.dtype)


def _horizon(described: Any, tensors: Tensors, nodes: Nodes) -> Horizon | None:
    if described is None:
        return None
    assert nodes.encoder is not None
    trends = []
    for column, first, last, reach, cycle in described:
        if cycle is not None:
            cycle = checks.real_number("a trend's cycle", cycle, allow_zero=True)
        reach = checks.real_number("a trend's reach", reach, allow_zero=True)
        trends.append(Trend(checks.whole_number("a trend", column), first, last, reach, cycle))
        has_range = math.isfinite(last - first) and first <= last
        require(has_range and bool(nodes.encoder.places_of([column])), "a trend does not fit")
    drifts = tensors.take("drifts", len(trends), nodes.encoder.width)
    slopes = tensors.take("slopes", len(trends), nodes.columns)
    return Horizon(trends, drifts, slopes.to(nodes.template.dtype))


def _as_tensor(layout: dict[str, Any]) -> Tensor:
    text = bytearray(json.dumps(layout).encode())
    return torch.frombuffer(text, dtype=torch.uint8).clone()


def _parsed(layout: Tensor) -> dict[str, Any]:
    return json.loads(layout.cpu().numpy().tobytes())


def _nodes(
    layout: dict[str, Any], tensors: Tensors, form: InputForm, custom: nn.Module | None
) -> Nodes:
    encoder = _encoder(layout, tensors.within("encoder."), form)
    shape = form.shape if encoder is None else (encoder.width,)
    normaliser = _normaliser(layout["normaliser"], tensors.within("normaliser."), shape)
    blocks: list[Block] = []
    feature_widths: list[int] = []
    for number, entry in enumerate(layout["blocks"]):
        saved = SavedBlock(
            entry=entry,
            tensors=tensors.within(f"blocks.{number}."),
            shape=shape,
            column_kinds=form.kinds or (),
            vocabularies=[] if encoder is None else encoder.vocabularies,
            feature_widths=feature_widths,
            feature_layer=functools.partial(feature_layouts.rebuild, form, custom, blocks),
        )
        block = Block.kinds[checks.one_of("kind", entry["kind"], Block.kinds)].from_saved(saved)
        blocks.append(block)
        if isinstance(block, FeatureBlock):
            feature_widths.append(block.nodes)
    require(isinstance(blocks[0], FeatureBlock), "the feature nodes do not come first")
    nodes = Nodes(normaliser, blocks, encoder, resampler_for(form.time_axis, form.shape))
    require(nodes.count(Constant.kind) == 1, "there is not one column of ones")
    return nodes


def _float_dtypes(nodes: Nodes) -> set[torch.dtype]:
    """Of the blocks. A backbone, like the normaliser, may have a dtype of its own."""
    buffers = nodes.blocks.named_buffers(prefix="nodes.blocks")
    own = [buffer for name, buffer in buffers if not name.startswith(CUSTOM_PREFIX)]
    return {buffer.dtype for buffer in own if buffer.is_floating_point()}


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
    require(max(levels, default=0) < CODE_LIMIT, "the encoding does not fit the table")
    return ColumnCode(fill, bool(described["marks_gaps"]), tuple(periods), tuple(levels))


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
        if described.get("judging_rows") is not None:
            values.judging_rows = checks.real_number("judging_rows", described["judging_rows"])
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
