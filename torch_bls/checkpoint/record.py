"""A fit's history and report as JSON."""

import dataclasses
from typing import Any

from torch_bls.data.targets import targets_from_json, targets_to_json
from torch_bls.ridge.report import Report
from torch_bls.training.fitted import Fitted, History, Predictor
from torch_bls.training.layers import Recipe


def record_of(fitted: Fitted) -> dict[str, Any]:
    history, report = fitted.history, fitted.report
    if history is None or report is None:
        return {}
    return {
        "history": {
            **dataclasses.asdict(history),
            "targets": targets_to_json(history.targets),
        },
        "report": {**dataclasses.asdict(report), "validation": list(report.validation.items())},
    }


def with_record(predictor: Predictor, record: dict[str, Any]) -> Fitted:
    if not record:
        return Fitted(predictor=predictor)
    history, report = dict(record["history"]), dict(record["report"])
    history["recipe"] = Recipe(**history["recipe"])
    history["targets"] = targets_from_json(history["targets"])
    report["validation"] = dict(report["validation"])
    return Fitted(predictor=predictor, history=History(**history), report=Report(**report))
