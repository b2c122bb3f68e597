"""A fit's history and report as JSON."""

import dataclasses
from typing import Any

from torch_bls.checkpoint.tensors import require
from torch_bls.data.targets import ClassTargets, targets_from_json, targets_to_json
from torch_bls.ridge.report import Report
from torch_bls.selection.recipe import NodeRecipe
from torch_bls.training.balance import Balance
from torch_bls.training.fitted import Fitted, History, Predictor


def record_of(fitted: Fitted) -> dict[str, Any]:
    history, report = fitted.history, fitted.report
    if history is None or report is None:
        return {}
    balance = history.balance
    return {
        "history": {
            **dataclasses.asdict(history),
            "targets": targets_to_json(history.targets),
            "balance": balance
            and [[*balance.counted.items()], [*balance.summed.items()], balance.batches],
        },
        "report": {**dataclasses.asdict(report), "validation": list(report.validation.items())},
    }


def with_record(predictor: Predictor, record: dict[str, Any]) -> Fitted:
    if not record:
        return Fitted(predictor=predictor)
    history, report = dict(record["history"]), dict(record["report"])
    history["recipe"] = NodeRecipe(**history["recipe"])
    targets = history["targets"] = targets_from_json(history["targets"])
    outputs = len(targets.labels if isinstance(targets, ClassTargets) else targets.offset)
    require(outputs == predictor.readout.weight.shape[1], "the targets do not fit the weights")
    if balance := history.get("balance"):
        history["balance"] = Balance(dict(balance[0]), dict(balance[1]), int(balance[2]))
    report["validation"] = dict(report["validation"])
    return Fitted(predictor=predictor, history=History(**history), report=Report(**report))
