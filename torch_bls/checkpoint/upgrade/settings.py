"""Before format 4 a file held no settings, except those of a young stream."""

import copy
from typing import Any

import torch
from torch import nn

from torch_bls.auto.settings import Settings
from torch_bls.data.targets import ClassTargets
from torch_bls.nn.feature_map import is_own_layer
from torch_bls.ridge.local_solver import LocalRidgeSolver
from torch_bls.training.fitted import Fitted


def settings_shown_by(record: dict[str, Any], fitted: Fitted) -> Settings:
    """What the user is sure to have asked for. The rest keeps its default."""
    nodes = fitted.predictor.nodes
    known: dict[str, Any] = {}
    if nodes.template.dtype.itemsize == 8:
        known["dtype"] = nodes.template.dtype
    if nodes.backbone is not None:
        known["features"] = nodes.backbone.module
    known |= _of_history(fitted)
    known |= _of_schema(fitted)
    training = record.get("training") or {}
    if training.get("early"):
        known |= _of_young_stream(training["early"], fitted)
        known["solver"] = LocalRidgeSolver(training["precision"])
    return Settings(**known)


def _of_history(fitted: Fitted) -> dict[str, Any]:
    history = fitted.history
    if history is None:
        return {}
    known: dict[str, Any] = {}
    if not history.ridge_is_auto:
        known["ridge"] = fitted.predictor.ridge
    if history.balance is not None:
        known["class_weight"] = "balanced"
    elif isinstance(history.targets, ClassTargets):
        known["class_weight"] = history.targets.class_weight or None
    elif history.targets.is_multilabel:
        known["task"] = "multilabel"
    return known


def _of_schema(fitted: Fitted) -> dict[str, Any]:
    schema = fitted.predictor.form.schema
    if schema is None:
        return {}
    ignored = {column.name: "ignore" for column in schema.columns if column.kind == "ignored"}
    return {"columns": ignored} if ignored else {}


def _of_young_stream(early: dict[str, Any], fitted: Fitted) -> dict[str, Any]:
    known = dict(early["settings"])
    class_weight = early["class_weight"]
    known["class_weight"] = dict(class_weight) if isinstance(class_weight, list) else class_weight
    if early["features"] is not None:
        known["features"] = early["features"]
    elif fitted.predictor.nodes.backbone is None:
        known["features"] = _layer_as_given(fitted, known["normalise"])
    return known


def _layer_as_given(fitted: Fitted, asked_normalisation: str) -> nn.Module:
    """Only the model's calibrated copy of the user's layer was saved."""
    nodes = fitted.predictor.nodes
    layer = copy.deepcopy(nodes.first_features)
    assert is_own_layer(layer)
    # One that came calibrated got its inputs as they are, unless the user asked otherwise.
    came_calibrated = asked_normalisation == "auto" and nodes.normaliser.mode == "none"
    layer.calibrated = torch.tensor(came_calibrated)
    return layer
