"""A graph that takes its rows a block at a time.

A recorded series layer holds every filter's response at every step. For a large batch that would
take gigabytes, and run far slower than it does in the cache.
"""

import onnx
from onnx import helper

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
    """Steps that list the blocks' heights. No rows still make one block, to shape the outputs."""
    names = ("zero", "one", "height", "shape", "count", "end", "starts", "left")
    zero, one, height, shape, count, end, starts, left = (f"{heights}/{name}" for name in names)
    return [
        helper.make_node("Constant", [], [zero], value_int=0),
        helper.make_node("Constant", [], [one], value_int=1),
        helper.make_node("Constant", [], [height], value_int=rows),
        helper.make_node("Shape", [batch], [shape]),
        helper.make_node("Gather", [shape, zero], [count]),
        helper.make_node("Max", [count, one], [end]),
        helper.make_node("Range", [zero, end, height], [starts]),
        helper.make_node("Sub", [count, starts], [left]),
        helper.make_node("Min", [left, height], [heights]),
    ]
