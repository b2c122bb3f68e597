"""A graph that takes its rows a block at a time.

A recorded series layer holds every filter's response at every step. For a large batch that would
take gigabytes, and run far slower than it does in the cache.
"""

import onnx
from onnx import helper

from torch_bls.nn.conv import ConvFeatureLayer
from torch_bls.nn.dilated import SeriesConvLayer
from torch_bls.nn.nodes import Nodes

_MOST_RESPONSES = 2**19  # at a time, for series as long as those that the model learnt from


def block_rows(nodes: Nodes) -> int | None:
    """How many rows the graph should take at a time. None if it can take all."""
    layers = [layer for layer in nodes.modules() if isinstance(layer, SeriesConvLayer)]
    if not layers:
        return None
    responses_per_row = max(layer.filters * layer.steps for layer in layers)
    return max(1, _MOST_RESPONSES // responses_per_row)


def has_filters(nodes: Nodes) -> bool:
    return any(isinstance(layer, SeriesConvLayer | ConvFeatureLayer) for layer in nodes.modules())


def pad_empty_batch(graph: onnx.GraphProto, prefix: str) -> None:
    """Run no rows as one, which is cut off again: ONNX Runtime 1.20 cannot multiply none."""
    names = ("zero", "one", "count", "least", "added", "pads")
    zero, one, count, least, added, pads = (f"{prefix}padding/{name}" for name in names)
    before = [
        helper.make_node("Constant", [], [zero], value_ints=[0]),
        helper.make_node("Constant", [], [one], value_ints=[1]),
        helper.make_node("Shape", [f"{graph.input[0].name}/given"], [count], end=1),
        helper.make_node("Max", [count, one], [least]),
        helper.make_node("Sub", [least, count], [added]),
        helper.make_node("Concat", [zero, added], [pads], axis=0),
    ]
    for value in graph.input:
        padded = value.name
        value.name = f"{padded}/given"
        before.append(helper.make_node("Pad", [value.name, pads, "", zero], [padded]))
    after = []
    for value in graph.output:
        padded = value.name
        value.name = f"{padded}/given"
        after.append(helper.make_node("Slice", [padded, zero, count], [value.name]))
    steps = [*before, *graph.node, *after]
    del graph.node[:]
    graph.node.extend(steps)


def run_in_blocks(graph: onnx.GraphProto, rows: int, prefix: str) -> None:
    """Move the graph's steps into a loop over blocks of rows. New names start with `prefix`.

    The weights stay outside, where the loop can read them.
    """
    body = helper.make_graph(graph.node, f"{prefix}block", graph.input, graph.output)
    heights = f"{prefix}blocks/heights"

    splits = []
    for value in graph.input:
        blocks = f"{value.name}/blocks"
        value.name = f"{value.name}/whole"
        splits.append(helper.make_node("SplitToSequence", [value.name, heights], [blocks]))
    joins = []
    for value in graph.output:
        blocks = f"{value.name}/blocks"
        value.name = f"{value.name}/whole"
        joins.append(helper.make_node("ConcatFromSequence", [blocks], [value.name], axis=0))

    input_blocks = [split.output[0] for split in splits]
    output_blocks = [join.input[0] for join in joins]
    loop = helper.make_node("SequenceMap", input_blocks, output_blocks, body=body)
    del graph.node[:]
    graph.node.extend(_block_heights(graph.input[0].name, rows, heights))
    graph.node.extend([*splits, loop, *joins])


def _block_heights(batch: str, rows: int, heights: str) -> list[onnx.NodeProto]:
    """Steps that list the blocks' heights, for one row or more."""
    names = ("zero", "height", "shape", "count", "starts", "left")
    zero, height, shape, count, starts, left = (f"{heights}/{name}" for name in names)
    return [
        helper.make_node("Constant", [], [zero], value_int=0),
        helper.make_node("Constant", [], [height], value_int=rows),
        helper.make_node("Shape", [batch], [shape]),
        helper.make_node("Gather", [shape, zero], [count]),
        helper.make_node("Range", [zero, count, height], [starts]),
        helper.make_node("Sub", [count, starts], [left]),
        helper.make_node("Min", [left, height], [heights]),
    ]
