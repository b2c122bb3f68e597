"""The graph with the user's names, words and labels around it; checked, and then written."""

import json
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnxruntime
import onnxscript  # noqa: F401 - torch's exporter needs it
import torch
from onnx import TensorProto, helper, numpy_helper

from torch_bls.data.tables.recorded import require_no_text
from torch_bls.data.unlabelled import input_batches
from torch_bls.errors import BLSError
from torch_bls.export.graph import has_probabilities, numeric_graph, output_names
from torch_bls.export.inputs import Input, as_model_takes, inputs_of, with_spelled_levels
from torch_bls.export.row_blocks import block_rows, has_filters, pad_empty_batch, run_in_blocks
from torch_bls.files import replacing, require_writable
from torch_bls.nn.readout import ClassReadout, MultiLabelReadout
from torch_bls.training.fitted import Predictor

_MOST_BYTES = 2**31 - 2**24  # of one protobuf
# Of the outputs' spread. Rounding can tip a filter over its threshold, so a row may be further off.
_USUAL_ERROR, _WORST_ERROR = 1e-3, 2e-2


def write(predictor: Predictor, path: Path, example: Any) -> None:
    """The file gives the unfamiliarity if the predictor has it."""
    if predictor.form.schema is not None:
        require_no_text(predictor.form.schema)
    require_writable(path)
    tensors = (*predictor.nodes.state_dict().values(), predictor.readout.weight)
    if sum(tensor.nbytes for tensor in tensors) > _MOST_BYTES:
        raise ValueError("The model is larger than the 2 GB that one ONNX file can hold.")
    predictor = with_spelled_levels(predictor, example)
    inputs = inputs_of(predictor, output_names(predictor))
    model = numeric_graph(predictor, inputs)
    prefix = "bls/"
    while any(own.name.startswith(prefix) for own in inputs):
        prefix = "_" + prefix
    onnx.compose.add_prefix(model, prefix, inplace=True)
    rows = block_rows(predictor.nodes)
    if rows is not None:
        run_in_blocks(model.graph, rows, prefix)
    if has_filters(predictor.nodes):
        pad_empty_batch(model.graph, prefix)
    _name_inputs(model, inputs)
    _name_outputs(model.graph, predictor)
    model.producer_name, model.producer_version = "torch_bls", version("torch-bls")
    helper.set_model_props(model, _metadata(predictor, inputs))
    content = model.SerializeToString()
    _require_agreement(content, predictor, inputs)
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def _name_inputs(model: onnx.ModelProto, inputs: list[Input]) -> None:
    graph = model.graph
    for own, value in zip(inputs, graph.input, strict=True):
        steps = [helper.make_node("Identity", [own.name], [value.name])]
        if own.codes is not None:
            codes = f"{value.name}/codes"
            steps = [
                helper.make_node(
                    "LabelEncoder",
                    [own.name],
                    [codes],
                    domain="ai.onnx.ml",
                    keys_strings=[text.encode(errors="replace") for text in own.codes],
                    values_int64s=list(own.codes.values()),
                    default_int64=0,
                ),
                helper.make_node("Cast", [codes], [value.name], to=TensorProto.DOUBLE),
            ]
            value.type.tensor_type.elem_type = TensorProto.STRING
        for step in reversed(steps):
            graph.node.insert(0, step)
        value.name, axes = own.name, value.type.tensor_type.shape.dim
        axes[0].dim_param = "rows"
        if own.free_axis:
            axes[own.free_axis].dim_param = "steps"
    if any(own.codes is not None for own in inputs):
        model.opset_import.append(helper.make_opsetid("ai.onnx.ml", 2))


def _name_outputs(graph: onnx.GraphProto, predictor: Predictor) -> None:
    for name, value in zip(output_names(predictor), graph.output, strict=True):
        step = helper.make_node("Identity", [value.name], [name])
        if name == "prediction" and isinstance(predictor.readout, ClassReadout):
            labels = predictor.readout.label_array
            labels = labels.astype(object) if labels.dtype.kind == "U" else labels
            table = numpy_helper.from_array(labels, f"{value.name}/labels")
            graph.initializer.append(table)
            step = helper.make_node("Gather", [table.name, value.name], [name])
            value.type.tensor_type.elem_type = table.data_type
        graph.node.append(step)
        value.name, value.type.tensor_type.shape.dim[0].dim_param = name, "rows"


def _metadata(predictor: Predictor, inputs: list[Input]) -> dict[str, str]:
    readout, schema = predictor.readout, predictor.form.schema
    described: dict[str, Any] = {}
    if isinstance(readout, ClassReadout):
        described["classes"] = readout.label_array.tolist()
    if schema is not None:
        described["columns"] = [
            {"name": c.name, "input": own.name, "kind": c.kind, "zone": c.zone, "levels": c.levels}
            for own in inputs
            if (c := own.column)
        ]
        if schema.target:
            described["target"] = {"name": schema.target.name, "kind": schema.target.kind}
    return {key: json.dumps(value, ensure_ascii=False) for key, value in described.items()}


def _require_agreement(content: bytes, predictor: Predictor, inputs: list[Input]) -> None:
    """On all the made-up rows, and on one of another length, which shows a shape that was fixed."""
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    whole = [own.sample for own in inputs]
    single = [
        np.delete(own.sample[3:4], 0, own.free_axis)
        if own.free_axis and own.sample.shape[own.free_axis] > 4
        else own.sample[3:4]
        for own in inputs
    ]
    names = [own.name for own in inputs]
    try:
        session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
        runs = [session.run(None, dict(zip(names, x, strict=True))) for x in (whole, single)]
    except Exception as error:  # its errors have no common class
        reason = str(error)[:300]
        raise ValueError(
            f"ONNX Runtime cannot run the model, so no file is written: {reason}"
        ) from error
    with warnings.catch_warnings(action="ignore"):  # of the rows, which are odd on purpose
        rows = [as_model_takes(inputs, predictor, x) for x in (whole, single)]
        parts = [predictor.scores(input_batches(x, predictor.form)) for x in rows]
    scores, readout = torch.cat(parts), predictor.readout
    theirs = [np.concatenate(parts) for parts in zip(*runs, strict=True)]
    ours = np.asarray(readout.decode(scores))
    if isinstance(readout, ClassReadout | MultiLabelReadout):
        margins = (scores - 0.5).abs().amin(dim=1)
        if isinstance(readout, ClassReadout):
            margins = scores.amax(dim=1) - scores.topk(min(2, scores.shape[1])).values[:, -1]
        is_clear = (margins > _WORST_ERROR).numpy()
        agrees = bool((ours == theirs[0])[is_clear].all())
        if has_probabilities(predictor):
            agrees &= _are_close(readout.probabilities(scores).numpy(), theirs[1], 1.0)
    else:
        spread = np.maximum(scores.std(dim=0).numpy(), readout.scale.numpy())
        agrees = _are_close(scores.numpy(), theirs[0].reshape(scores.shape), spread)
    if predictor.familiarity is not None:
        unfamiliarity = predictor.unfamiliarity(input_batches(rows[0], predictor.form)).numpy()
        # It rises in steps, and rounding may take a row across one.
        agrees &= bool(np.median(abs(unfamiliarity - runs[0][-1])) <= _WORST_ERROR)
    if not agrees:
        raise BLSError(
            "The exported model's answers differ from this one's, so no file is written. A "
            "features module may be random, or may branch on its input."
        )


def _are_close(ours: np.ndarray, theirs: np.ndarray, spread: Any) -> bool:
    errors = (abs(ours - theirs) / spread).reshape(len(ours), -1).max(axis=1)
    return bool(np.median(errors) <= _USUAL_ERROR and errors.max() <= _WORST_ERROR)
