"""A training state of formats 1 to 3, in today's record and tensors."""

import copy
import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_bls import checks
from torch_bls.checkpoint.rows import Described, describe_rows, prefixed, rebuild_rows
from torch_bls.data.kept_rows import SAMPLE_ROWS
from torch_bls.nn.saved import require, within
from torch_bls.ridge.system import SIGN_COLUMNS
from torch_bls.training.fitted import Fitted
from torch_bls.training.late_levels import still_waiting

# Sharing's grid made a column's sum of squares about this, over a segment of at most so many rows.
_GRID_ENERGY = 2**30 / 1.5
_MOST_SEGMENT_ROWS = 2**16


def upgraded_state(old: dict[str, Any], tensors: dict[str, Tensor], fitted: Fitted) -> Described:
    if "sums" in old:
        return old, tensors
    tensors = dict(tensors)
    record: dict[str, Any] = {
        "sums": _sums(old, tensors, fitted),
        "tuned_trace": old.get("tuned_trace", 0.0),
        "sample": {"size": SAMPLE_ROWS, "seen": 0},
        "classes": None,
    }
    if old.get("sample"):
        # The count was the next position, which ranks could leave beyond the number of rows.
        seen = min(old["sample"]["next"], fitted.require_history().rows)
        record["sample"] = {**old["sample"], "seen": seen}
        _add_waiting_rows(record, tensors, fitted)
    if old.get("by_class"):
        record["classes"] = [label for label, _ in old["by_class"]]
        for number, (_, sample) in enumerate(old["by_class"]):
            record[f"class.{number}"] = {**sample, "seen": sample["next"]}
    if old.get("early"):
        early = old["early"]
        record["young"] = {**early, "calibrated_rows": early["calibrated"], "level_names": {}}
        tensors |= prefixed(within(tensors, "early."), "young.")
    return record, tensors


def _sums(old: dict[str, Any], tensors: dict[str, Tensor], fitted: Fitted) -> dict[str, Any]:
    """Their record. What `tensors` lacks is added to it."""
    gram = tensors["gram"]
    columns = fitted.predictor.nodes.columns
    require(gram.shape == (columns, columns), "the training state does not fit the nodes")
    if "energy" not in tensors:  # format 1 has no sums for choosing the ridge
        outputs = fitted.predictor.readout.weight.shape[1]
        require(tensors["rhs"].shape == (columns, outputs), "rhs does not fit")
        tensors["rhs"] = torch.nn.functional.pad(tensors["rhs"], (SIGN_COLUMNS, 0))
        tensors["energy"] = gram.new_zeros(SIGN_COLUMNS + outputs)

    assert fitted.report is not None
    noise, noise_ridge = old.get("rounding", (0.0, 0.0))
    if checks.real_number("rounding", noise, allow_zero=True):
        tensors["noise"] = gram.new_full((columns,), noise)
    elif fitted.report.protocol == "sharing":  # whose rounding was not saved
        rows = checks.whole_number("rows", fitted.require_history().rows, minimum=1)
        typical_integer = math.sqrt(_GRID_ENERGY / min(rows, _MOST_SEGMENT_ROWS))
        steps = (gram.diagonal().clamp(min=0) / rows).sqrt() / typical_integer
        tensors["noise"] = steps / 2
        noise_ridge = rows * float(tensors["noise"].median()) ** 2
    return {
        "precision": old["precision"],
        "trace": old["trace"],
        "noise_ridge": noise_ridge,
        "least_ridge": 0.0,
        "lacks_rows": False,
        "gram_error": 0.0,  # these formats recorded neither the error nor the fetches
        "fetches": 0,
        "wire_bits": fitted.report.wire_bits or None,
        "has_four_bits": fitted.report.wire_bits == 4,
        "budget": None,
    }


def _add_waiting_rows(record: dict[str, Any], tensors: dict[str, Tensor], fitted: Fitted) -> None:
    """Rows with an unknown level were not kept apart, but the sample has some, or all."""
    form = fitted.predictor.form
    if not form.kinds:
        return
    rows = rebuild_rows(record["sample"], within(tensors, "sample."), form)
    _, weight = copy.deepcopy(fitted.require_history().targets).encode(rows)
    rows = replace(rows, weight=weight)[weight > 0]
    waiting = still_waiting(rows, fitted.predictor.nodes, form)
    if waiting is not None:
        record["waiting"], waiting_tensors = describe_rows(waiting)
        tensors |= prefixed(waiting_tensors, "waiting.")
