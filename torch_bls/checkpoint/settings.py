"""What the user asked of a model, as tensors and JSON. No connection is among them."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_bls.auto.settings import Settings
from torch_bls.checkpoint import features
from torch_bls.checkpoint.rows import Described
from torch_bls.nn.saved import require
from torch_bls.ridge.local_solver import LocalRidgeSolver
from torch_bls.training.fitted import Fitted

_PLAIN = (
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
_DTYPES = {str(dtype): dtype for dtype in (torch.float32, torch.float64)}


def describe(settings: Settings, fitted: Fitted) -> Described:
    plain = {name: getattr(settings, name) for name in _PLAIN}
    class_weight: Any = settings.class_weight
    if isinstance(class_weight, Mapping):  # as pairs, which keep the labels' types
        class_weight = list(class_weight.items())
    is_local = isinstance(settings.solver, LocalRidgeSolver)
    record = {
        "plain": plain,
        "gram_rows": settings.gram_rows,
        "keep_rows": settings.keep_rows,
        "class_weight": class_weight,
        "dtype": str(settings.dtype),
        "has_device": settings.device is not None,
        "precision": settings.solver.precision if is_local else None,  # type: ignore[union-attr]
        "features": "auto",  # unless the lines below say otherwise, or the model has a backbone
    }
    tensors: dict[str, Tensor] = {}
    if isinstance(settings.features, str):
        record["features"] = settings.features
    elif not settings.has_backbone and fitted.history is not None:
        # Without a history the model came from a state_dict, and the layer need not fit its input.
        record["features"], tensors = features.describe_given(settings.features)
    return record, tensors


def rebuild(record: dict[str, Any], tensors: Mapping[str, Tensor], fitted: Fitted) -> Settings:
    """For a model that is on its device already."""
    class_weight = record["class_weight"]
    if isinstance(class_weight, list):
        class_weight = dict(class_weight)
    precision = record["precision"]
    return Settings(
        **{name: record["plain"][name] for name in _PLAIN},
        gram_rows=record.get("gram_rows"),  # which formats before 5 lack
        keep_rows=record.get("keep_rows", True),  # likewise
        features=_features(record["features"], tensors, fitted),
        class_weight=class_weight,
        solver=None if precision is None else LocalRidgeSolver(precision),
        dtype=_DTYPES[record["dtype"]],
        device=fitted.predictor.nodes.template.device if record["has_device"] else None,
    )


def _features(described: Any, tensors: Mapping[str, Tensor], fitted: Fitted) -> str | nn.Module:
    nodes = fitted.predictor.nodes
    if nodes.backbone is not None:
        return nodes.backbone.module
    if isinstance(described, str):
        return described
    shape = fitted.predictor.form.shape if nodes.encoder is None else (nodes.encoder.width,)
    # No tensor vouches for the number of a convolution's windows, but the model's own nodes do.
    require(described["nodes"] == nodes.feature_blocks[0].nodes, "the given layer does not fit")
    return features.rebuild_given(described, tensors, shape)
