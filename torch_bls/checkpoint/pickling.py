"""A model in a pickle: plain data, which later releases can read. No training state, no cloud."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_bls.auto.settings import Settings
from torch_bls.checkpoint import layout
from torch_bls.checkpoint.record import record_of, with_record
from torch_bls.ridge.local_solver import LocalRidgeSolver
from torch_bls.training.fitted import Fitted


def plain_state(state: dict[str, Any], tensors: dict[str, Tensor]) -> dict[str, Any]:
    """Of a model's attributes and its state_dict."""
    settings = state["_settings"]
    fitted = state["_fitted"]
    plain_settings = dict(vars(settings))
    if not isinstance(settings.solver, LocalRidgeSolver):
        plain_settings["solver"] = None
    modules = dict(state["_modules"])
    plain_fit = None
    if fitted is not None:
        for name in fitted.predictor.modules:
            del modules[name]
        custom = custom_module(settings, fitted)
        if settings.has_backbone:  # one copy of it is enough
            plain_settings["features"] = custom
        plain_fit = (tensors, custom, record_of(fitted))
    return {**state, "_modules": modules, "_settings": plain_settings, "_fitted": plain_fit}


def settings_and_fit(state: dict[str, Any]) -> tuple[Settings, Fitted | None]:
    settings = Settings(**state["_settings"])
    if state["_fitted"] is None:
        return settings, None
    tensors, custom, record = state["_fitted"]
    tensors = layout.upgraded(tensors, custom)
    return settings, rebuilt(tensors, custom, record, state["_buffers"]["layout"].device)


def rebuilt(
    tensors: Mapping[str, Tensor],
    custom: nn.Module | None,
    record: dict[str, Any],
    device: torch.device,
) -> Fitted:
    predictor = layout.rebuild(tensors, custom)
    predictor.move_to(device)
    return with_record(predictor, record)


def custom_module(settings: Settings, fitted: Fitted | None) -> nn.Module | None:
    if fitted is not None and fitted.predictor.nodes.backbone is not None:
        return fitted.predictor.nodes.backbone.module
    if isinstance(settings.features, str):
        return None
    return settings.features
