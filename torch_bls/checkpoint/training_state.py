"""A local training state as tensors and JSON."""

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bls import checks
from torch_bls.checkpoint.tensors import require, require_compact, within
from torch_bls.data.rows import Reservoir, Rows
from torch_bls.errors import CloudError, JobLostError
from torch_bls.ridge.local import LocalSystem
from torch_bls.ridge.local_solver import LocalRidgeSolver
from torch_bls.ridge.report import Meter
from torch_bls.ridge.system import NOISE_COLUMNS, Problem
from torch_bls.training.early_rows import EarlyRows
from torch_bls.training.fitted import Fitted, TrainingState
from torch_bls.training.pass_summary import SAMPLE_ROWS
from torch_bls.training.settings import Settings

_PLAIN_SETTINGS = (
    "feature_nodes",
    "enhancement_nodes",
    "feature_activation",
    "enhancement_activation",
    "normalise",
    "ridge",
    "task",
    "seed",
    "columns",
    "gaps",
)


def local_state_of(fitted: Fitted, may_fetch: bool = False) -> TrainingState | None:
    """The state with no connection attached, if its sums are in this process or may be fetched."""
    if fitted.state is None:
        return None
    try:
        system = (
            fitted.state.system.fetched_state() if may_fetch else fitted.state.system.local_state()
        )
    except JobLostError as error:
        raise CloudError(
            "The worker no longer holds this model's sums: it was restarted, or the job expired or "
            "was evicted. Save without training_state=True; and next time, save it sooner."
        ) from error
    if system is None:
        return None
    early = fitted.state.early
    if early is not None and not isinstance(early.settings.solver, LocalRidgeSolver):
        early = dataclasses.replace(
            early, settings=dataclasses.replace(early.settings, solver=None)
        )
    return dataclasses.replace(fitted.state, system=system, early=early)


def describe(state: TrainingState) -> tuple[dict[str, Any], dict[str, Tensor]]:
    system = state.system
    assert isinstance(system, LocalSystem)
    tensors = {name: total.cpu().contiguous() for name, total in system.totals().items()}
    record = {
        "precision": system.precision,
        "trace": system.trace,
        "rounding": [system.wire_noise, system.noise_ridge],
        "tuned_trace": state.tuned_trace,
        "knows_all_rows": state.knows_all_rows,
    }
    if state.sample.next_position:
        record["sample"] = _describe_sample(state.sample, "sample.", tensors)
    record["by_class"] = state.by_class and [
        [label, _describe_sample(rows, f"class.{number}.", tensors)]
        for number, (label, rows) in enumerate(state.by_class.items())
    ]
    if early := state.early:
        settings, weights = early.settings, early.settings.class_weight
        record["early"] = {
            "calibrated": early.calibrated,
            "is_stream": early.is_stream,
            "settings": {name: getattr(settings, name) for name in _PLAIN_SETTINGS},
            "features": settings.features if isinstance(settings.features, str) else None,
            "class_weight": list(weights.items()) if isinstance(weights, dict) else weights,
            **_describe_rows(early.rows, "early.", tensors),
        }
    return record, tensors


def rebuild(record: dict[str, Any], tensors: dict[str, Tensor], fitted: Fitted) -> TrainingState:
    """For a model that is on its device already."""
    assert fitted.history is not None
    nodes, outputs = fitted.predictor.nodes, fitted.predictor.readout.weight.shape[1]
    n, like, tensors = nodes.columns, nodes.like, dict(tensors)
    require(tensors["gram"].shape == (n, n), "the training state does not fit the nodes")
    if "energy" not in tensors:  # format 1 has no sums for choosing the ridge
        require(tensors["rhs"].shape == (n, outputs), "rhs does not fit")
        tensors["rhs"] = torch.nn.functional.pad(tensors["rhs"], (NOISE_COLUMNS, 0))
        tensors["energy"] = tensors["gram"].new_zeros(NOISE_COLUMNS + outputs)
    solver = LocalRidgeSolver(record["precision"])
    system = solver.open_system(Problem.of_fit(n, like), Meter())
    shapes = {name: total.shape for name, total in system.sums.items()}
    for name, shape in {
        **shapes,
        "rhs": (n, NOISE_COLUMNS + outputs),
        "energy": (NOISE_COLUMNS + outputs,),
    }.items():
        require(
            (tensors[name].shape, tensors[name].dtype) == (shape, torch.float64),
            f"{name} does not fit",
        )
    system.restore(
        tensors,
        checks.whole_number("rows", fitted.history.rows),
        checks.real_number("trace", record["trace"], allow_zero=True),
    )

    system.wire_noise, system.noise_ridge = (
        checks.real_number("rounding", size, allow_zero=True)
        for size in record.get("rounding", (0, 0))
    )

    sample, early = Reservoir(SAMPLE_ROWS), None
    if described := record.get("sample"):
        sample = _sample(described, within(tensors, "sample."), fitted)
    by_class = {
        label: _sample(described, within(tensors, f"class.{number}."), fitted)
        for number, (label, described) in enumerate(record.get("by_class") or ())
    }
    if described := record.get("early"):
        weights, first = described["class_weight"], next(nodes.each_group()).features
        settings = Settings(
            **described["settings"],
            features=described["features"] or (nodes.backbone.module if nodes.backbone else first),  # type: ignore[arg-type]
            class_weight=dict(weights) if isinstance(weights, list) else weights,
            solver=solver,
            dtype=like.dtype,
            device=like.device,
        )
        early = EarlyRows(
            rows=_rows(described, within(tensors, "early."), fitted),
            calibrated=int(described["calibrated"]),
            is_stream=bool(described["is_stream"]),
            settings=settings,
        )
    return TrainingState(
        system=system,
        sample=sample,
        tuned_trace=float(record.get("tuned_trace", 0.0)),
        knows_all_rows=bool(record.get("knows_all_rows")),
        early=early,
        by_class=by_class or None,
    )


def _describe_sample(sample: Reservoir, prefix: str, tensors: dict[str, Tensor]) -> dict[str, Any]:
    rows, positions = sample.contents()
    tensors[prefix + "positions"] = torch.from_numpy(positions.astype(np.int64))
    return {
        "size": sample.size,
        "next": sample.next_position,
        **_describe_rows(rows, prefix, tensors),
    }


def _sample(record: dict[str, Any], tensors: dict[str, Tensor], fitted: Fitted) -> Reservoir:
    sample = Reservoir(checks.whole_number("size", record["size"], minimum=1), int(record["next"]))
    rows, positions = _rows(record, tensors, fitted), tensors["positions"]
    require(positions.shape == (len(rows),), "the sample does not fit its positions")
    sample.offer(rows, positions.numpy().astype(np.uint64))
    return sample


def _describe_rows(rows: Rows, prefix: str, tensors: dict[str, Tensor]) -> dict[str, Any]:
    y, names = rows.y, None
    if y.dtype.kind == "U":
        names, codes = np.unique(y, return_inverse=True)
        y = codes.reshape(y.shape)
    is_unsigned = y.dtype == np.uint64  # which older safetensors cannot hold
    tensors[prefix + "x"] = rows.x.clone(memory_format=torch.contiguous_format)
    tensors[prefix + "y"] = torch.tensor(y.view(np.int64) if is_unsigned else y).contiguous()
    tensors[prefix + "weight"] = torch.tensor(rows.weight)
    return {"names": None if names is None else names.tolist(), "is_unsigned": is_unsigned}


def _rows(record: dict[str, Any], tensors: dict[str, Tensor], fitted: Fitted) -> Rows:
    x, y, weight = tensors["x"], tensors["y"].numpy(), tensors["weight"].numpy()
    form = fitted.predictor.form
    fits = (
        x.ndim == 1 + len(form.shape)
        and form.is_batch(x)
        and weight.shape == x.shape[:1] == y.shape[:1]
    )
    require(fits and len(x) > 0 and x.is_floating_point(), "the kept rows do not fit the input")
    if record["names"] is not None:
        require_compact(record["names"], max(y.size, len(record["names"])))
        y = np.array(record["names"], dtype=str)[y]
    return Rows(
        x, y.view(np.uint64) if record["is_unsigned"] else y, weight, form.time_axis is not None
    )
