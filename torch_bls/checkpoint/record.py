"""A fit's history and report as JSON."""

import dataclasses
from typing import Any

from torch_bls.auto.recipe import NodeRecipe
from torch_bls.checkpoint.upgrade.record import upgraded_history
from torch_bls.data.balance import Balance
from torch_bls.data.targets import ClassTargets, targets_from_json, targets_to_json
from torch_bls.nn.saved import require
from torch_bls.ridge.report import Report
from torch_bls.training.fitted import Fitted, History, Predictor


def record_of(fitted: Fitted) -> dict[str, Any]:
    history = fitted.history
    report = fitted.report
    if history is None or report is None:
        return {}
    return {
        "history": {
            **dataclasses.asdict(history),
            "targets": targets_to_json(history.targets),
            "balance": _describe_balance(history.balance),
        },
        "report": {**dataclasses.asdict(report), "validation": list(report.validation.items())},
    }


def with_record(predictor: Predictor, record: dict[str, Any]) -> Fitted:
    if "history" not in record:  # as for a model that came from a state_dict
        return Fitted(predictor=predictor)
    history = upgraded_history(record["history"])
    targets = targets_from_json(history["targets"])
    outputs = len(targets.labels if isinstance(targets, ClassTargets) else targets.offset)
    require(outputs == predictor.readout.weight.shape[1], "the targets do not fit the weights")
    history["targets"] = targets
    history["recipe"] = NodeRecipe(**history["recipe"])
    history["balance"] = _balance(history["balance"])
    report = {**record["report"], "validation": dict(record["report"]["validation"])}
    return Fitted(predictor=predictor, history=History(**history), report=Report(**report))


def _describe_balance(balance: Balance | None) -> list[Any] | None:
    """As pairs, since JSON's keys could not keep the labels' types."""
    if balance is None:
        return None
    totals = [list(balance.counted.items()), list(balance.summed.items())]
    return [*totals, balance.passes, balance.first_imbalance]


def _balance(described: list[Any] | None) -> Balance | None:
    if described is None:
        return None
    counted, summed, passes, *more = described  # formats before 5 have no more
    first_imbalance = float(more[0]) if more and more[0] is not None else None
    return Balance(dict(counted), dict(summed), int(passes), first_imbalance)
