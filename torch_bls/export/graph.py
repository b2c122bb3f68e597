"""The layers as an ONNX graph of numbers, by torch's exporter."""

import io
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout

import onnx
import torch
from onnx import TensorProto, helper
from torch import Tensor, nn

from torch_bls.data.resizing import stretched
from torch_bls.data.tables.recorded import without_gap_numbers
from torch_bls.export.inputs import Input
from torch_bls.nn.readout import ClassReadout
from torch_bls.training.fitted import Predictor

_OPSET = 18
# ONNX Runtime has these in float32 alone, or in float64 only lately.
_SINGLE_ONLY = {"Asinh", "AveragePool", "Conv", "Cos", "Elu", "Erf", "GridSample", "LeakyRelu"}


def has_probabilities(predictor: Predictor) -> bool:
    return getattr(predictor.readout, "sharpness", None) is not None


def output_names(predictor: Predictor) -> list[str]:
    names = ["prediction"]
    if has_probabilities(predictor):
        names.append("probabilities")
    if predictor.familiarity is not None:
        names.append("unfamiliarity")
    return names


class _Served(nn.Module):
    """Gives a class by its position, and takes levels by their codes."""

    def __init__(self, predictor: Predictor, inputs: list[Input]) -> None:
        super().__init__()
        for name, module in predictor.modules.items():
            self.add_module(name, module)
        self.training = False
        self._predictor, self._inputs = predictor, inputs

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        predictor = self._predictor
        readout = predictor.readout
        x = self._joined(inputs)
        A = predictor.differentiable_matrix(x)
        scores = readout(A)
        answer = scores.argmax(1) if isinstance(readout, ClassReadout) else readout.decode(scores)
        outputs = [answer]
        if has_probabilities(predictor):
            outputs.append(predictor.calibrated_readout().probabilities(scores))
        if predictor.familiarity is not None:
            outputs.append(predictor.familiarity(predictor.nodes, x, A, scores))
        return tuple(outputs)

    def _joined(self, inputs: tuple[Tensor, ...]) -> Tensor:
        form = self._predictor.form
        if form.fields:
            parts = [
                nn.functional.pad(x, (0, field.shape[0] - x.shape[1])) if field.is_sequence else x
                for field, x in zip(form.fields, inputs, strict=True)
            ]
            return torch.cat([x.reshape(x.shape[0], -1).double() for x in parts], dim=1)
        if form.full_shape is not None and form.sides is not None:
            return stretched(inputs[0], form.shape, form.sides, is_reduced=True)
        if form.schema is None:
            return inputs[0] if inputs[0].is_floating_point() else inputs[0].double()
        columns = [torch.zeros_like(inputs[0])] * len(form.schema.columns)
        for own, x in zip(self._inputs, inputs, strict=True):
            assert own.position is not None and own.column is not None
            columns[own.position] = x if own.codes else without_gap_numbers(x, own.column)
        return torch.stack(columns, dim=1)


def numeric_graph(predictor: Predictor, inputs: list[Input]) -> onnx.ModelProto:
    free = torch.export.Dim.DYNAMIC
    shapes = tuple({0: free} | ({own.free_axis: free} if own.free_axis else {}) for own in inputs)
    try:
        with _quietly(), torch.no_grad():
            served, samples = _Served(predictor, inputs), tuple(own.numbers for own in inputs)
            recorded = torch.export.export(served, samples, dynamic_shapes=(shapes,), strict=False)
            program = torch.onnx.export(recorded, dynamo=True, opset_version=_OPSET, verbose=False)
    except Exception as error:  # the exporter raises many kinds, and a module any
        backbone = predictor.nodes.backbone
        part = f"features module, a {type(backbone.module).__name__}," if backbone else "layers"
        reason = str(error.__cause__ or error).strip().partition("\n")[0][:300]
        raise ValueError(
            f"torch cannot export the model's {part} for any number of rows: {reason}"
        ) from error
    assert program is not None
    model = program.model_proto
    _narrow(model.graph)
    _strip(model.graph)
    return model


@contextmanager
def _quietly() -> Iterator[None]:
    before = logging.root.manager.disable
    logging.disable(max(before, logging.ERROR))
    try:
        # Older versions of onnxscript print.
        with warnings.catch_warnings(action="ignore"), redirect_stdout(io.StringIO()):
            yield
    finally:
        logging.disable(before)


def _narrow(graph: onnx.GraphProto) -> None:
    """Casts around the steps that cannot run in float64."""
    values = (*graph.input, *graph.value_info, *graph.output)
    doubles = {v.name for v in values if v.type.tensor_type.elem_type == TensorProto.DOUBLE}
    doubles |= {t.name for t in graph.initializer if t.data_type == TensorProto.DOUBLE}
    nodes = []
    for node in graph.node:
        if node.op_type not in _SINGLE_ONLY or node.input[0] not in doubles:
            nodes.append(node)
            continue
        result = node.output[0]
        for i, name in enumerate(node.input):
            if name in doubles:
                node.input[i] = f"{result}/single{i}"
                nodes.append(
                    helper.make_node("Cast", [name], [node.input[i]], to=TensorProto.FLOAT)
                )
        node.output[0] = f"{result}/single"
        nodes += [node, helper.make_node("Cast", node.output[:1], [result], to=TensorProto.DOUBLE)]
    del graph.node[:]
    graph.node.extend(nodes)


def _strip(graph: onnx.GraphProto) -> None:
    """The exporter's notes hold stack traces, with the paths of the user's machine."""
    del graph.value_info[:]
    for part in (graph, *graph.node, *graph.input, *graph.output, *graph.initializer):
        part.ClearField("metadata_props")
        part.ClearField("doc_string")
    for node in graph.node:
        for attribute in node.attribute:
            if attribute.HasField("g"):  # a branch, or the body of a loop
                _strip(attribute.g)
