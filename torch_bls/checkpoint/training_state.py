"""A training state as tensors and JSON."""

import dataclasses
from collections.abc import Mapping
from typing import Any, cast, get_args

import torch
from torch import Tensor

from torch_bls import checks
from torch_bls.checkpoint import cells, sums
from torch_bls.checkpoint.rows import (
    Described,
    describe_keys,
    describe_reservoir,
    describe_rows,
    describe_targets,
    prefixed,
    rebuild_keys,
    rebuild_reservoir,
    rebuild_rows,
    rebuild_targets,
)
from torch_bls.checkpoint.upgrade.training_state import upgraded_state
from torch_bls.data.feed import CheckedBatch
from torch_bls.data.inputs import InputForm
from torch_bls.data.judging_keys import JudgedBy
from torch_bls.data.kept_rows import KeptRows
from torch_bls.data.rows import Rows
from torch_bls.errors import CloudError, JobLostError
from torch_bls.judging.verdict import Verdict
from torch_bls.nn.saved import Tensors, require, within
from torch_bls.ridge.sums import Sums
from torch_bls.training.fitted import Fitted, TrainingState
from torch_bls.training.growth.young_stream import EARLIER_ROWS, YoungStream


def local_state_of(fitted: Fitted) -> TrainingState | None:
    """The training state, if all of it is in this process."""
    if fitted.state is not None and isinstance(fitted.state.sums, Sums):
        return fitted.state
    return None


def fetched_state_of(fitted: Fitted) -> TrainingState:
    """The training state, with its sums brought here if a worker holds them."""
    state = fitted.state
    if state is None:
        raise _unsavable("has none")
    if isinstance(state.sums, Sums):
        return state
    if not state.sums.can_fetch_sums:
        raise _unsavable("was fitted by the paper's protocol")
    try:
        return dataclasses.replace(state, sums=state.sums.sums())
    except JobLostError as error:
        raise CloudError(
            "The worker no longer holds this model's sums: it was restarted, or the job expired or "
            "was evicted. Save without training_state=True; and next time, save it sooner."
        ) from error


def describe(state: TrainingState) -> Described:
    """For a state whose sums are in this process."""
    assert isinstance(state.sums, Sums)
    kept = state.kept
    record: dict[str, Any] = {"tuned_trace": state.tuned_trace, "classes": None}
    record["has_forgotten"] = kept.has_forgotten
    record["sums"], tensors = sums.describe(state.sums)

    parts = {"sample": describe_reservoir(kept.sample)}
    if kept.node_sample is not None:
        parts["node_sample"] = describe_reservoir(kept.node_sample)
    if kept.by_class is not None:
        record["classes"] = list(kept.by_class)
        for number, reservoir in enumerate(kept.by_class.values()):
            parts[f"class.{number}"] = describe_reservoir(reservoir)
    if kept.waiting is not None:
        parts["waiting"] = describe_rows(kept.waiting)
    if kept.groups is not None and len(kept.groups):
        tensors["groups"] = torch.tensor(kept.groups)
    if state.verdict is not None:
        parts["verdict"] = _describe_verdict(state.verdict)
    if state.young is not None:
        parts["young"] = _describe_young(state.young)
    for name, (part_record, part_tensors) in parts.items():
        record[name] = part_record
        tensors |= prefixed(part_tensors, f"{name}.")
    return record, tensors


def rebuild(record: dict[str, Any], tensors: dict[str, Tensor], fitted: Fitted) -> TrainingState:
    """For a model that is on its device already."""
    record, tensors = upgraded_state(record, tensors, fitted)
    form = fitted.predictor.form

    def part(name: str) -> Described:
        return record[name], within(tensors, f"{name}.")

    kept = KeptRows(rebuild_reservoir(*part("sample"), form))
    kept.has_forgotten = bool(record.get("has_forgotten"))
    if "node_sample" in record:
        nodes_form = InputForm((fitted.predictor.nodes.columns,))
        kept.node_sample = rebuild_reservoir(*part("node_sample"), nodes_form)
    if record["classes"] is not None:
        kept.by_class = {
            label: rebuild_reservoir(*part(f"class.{number}"), form)
            for number, label in enumerate(record["classes"])
        }
    if "waiting" in record:
        kept.waiting = rebuild_rows(*part("waiting"), form)
    if "groups" in tensors:
        kept.groups = Tensors(tensors).take("groups", None).double().numpy()
    return TrainingState(
        sums=sums.rebuild(record["sums"], tensors, fitted),
        kept=kept,
        tuned_trace=checks.real_number("tuned_trace", record["tuned_trace"], allow_zero=True),
        verdict=_verdict(*part("verdict"), fitted) if "verdict" in record else None,
        young=_young(*part("young"), form) if "young" in record else None,
    )


def _describe_verdict(verdict: Verdict) -> Described:
    tensors = {name: getattr(verdict, name).contiguous() for name in ("scores", "Y", "weight")}
    return {"by": verdict.by}, tensors | describe_keys(verdict.keys)


def _verdict(record: dict[str, Any], stored: Mapping[str, Tensor], fitted: Fitted) -> Verdict:
    tensors = Tensors(stored)
    scores = tensors.take("scores", None, None).double()
    keys = rebuild_keys(stored, len(scores))
    assert keys is not None
    require(scores.shape[1] <= fitted.predictor.readout.weight.shape[1], "the verdict does not fit")
    return Verdict(
        by=cast(JudgedBy, checks.one_of("by", record["by"], get_args(JudgedBy))),
        scores=scores,
        Y=tensors.take("Y", *scores.shape).double(),
        weight=tensors.take("weight", len(scores)).double(),
        keys=keys,
    )


def _describe_young(young: YoungStream) -> Described:
    rows = young.rows
    if rows.is_converted:
        record, tensors = describe_rows(Rows(rows.x, rows.y, rows.weight))
    else:
        record, tensors = describe_targets(rows.y, rows.weight)
        record["cells"], cell_tensors = cells.describe(rows.x)
        tensors |= cell_tensors
    tensors |= describe_keys(rows.keys)
    record["calibrated_rows"] = young.calibrated_rows
    record["is_stream"] = young.is_stream
    record["level_names"] = young.level_names
    return record, tensors


def _young(record: dict[str, Any], tensors: Mapping[str, Tensor], form: InputForm) -> YoungStream:
    if "cells" in record:
        assert form.schema is not None
        frame = cells.rebuild(record["cells"], tensors, form.schema)
        y, weight = rebuild_targets(record, tensors, len(frame))
        batch = CheckedBatch(frame, y, weight, EARLIER_ROWS)
    else:
        rows = rebuild_rows(record, tensors, form)
        batch = CheckedBatch(rows.x, rows.y, rows.weight, EARLIER_ROWS, is_converted=True)
    level_names = {  # JSON has turned the keys into text
        int(column): {int(code): str(spelling) for code, spelling in spellings.items()}
        for column, spellings in record["level_names"].items()
    }
    return YoungStream(
        rows=dataclasses.replace(batch, keys=rebuild_keys(tensors, len(batch.y))),
        level_names=level_names,
        calibrated_rows=checks.whole_number("calibrated_rows", record["calibrated_rows"]),
        is_stream=bool(record["is_stream"]),
    )


def _unsavable(reason: str) -> ValueError:
    return ValueError(
        f"This model's training state cannot be saved, since the model {reason}. "
        "Save it without training_state=True."
    )
