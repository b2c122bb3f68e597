"""A model in a pickle: plain data, which later releases can read. No training state, no cloud."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from torch_bls.checkpoint import layout, training_state
from torch_bls.checkpoint.record import record_of, with_record
from torch_bls.ridge.local_solver import LocalRidgeSolver
from torch_bls.training.fitted import Fitted
from torch_bls.training.settings import Settings


def plain_state(state: dict[str, Any], tensors: dict[str, Tensor]) -> dict[str, Any]:
    """Of a model's attributes and its state_dict."""
    settings, fitted = state["_settings"], state["_fitted"]
    modules = {k: v for k, v in state["_modules"].items() if k not in ("nodes", "readout")}
    local = settings.solver if isinstance(settings.solver, LocalRidgeSolver) else None
    state = {**state, "_modules": modules, "_settings": {**vars(settings), "solver": local}}
    if fitted is not None:
        custom = custom_module(settings, fitted)
        if settings.has_backbone:  # one copy of it is enough
            state["_settings"]["features"] = custom
        state["_fitted"] = (tensors, custom, record_of(fitted))
    return state


def settings_and_fit(state: dict[str, Any]) -> tuple[Settings, Fitted | None]:
    fitted = state["_fitted"] and rebuilt(*state["_fitted"], like=state["_buffers"]["layout"])  # type: ignore[misc]
    return Settings(**state["_settings"]), fitted


def rebuilt(
    tensors: Mapping[str, Tensor], custom: nn.Module | None, record: dict[str, Any], like: Tensor
) -> Fitted:
    predictor = layout.rebuild(tensors, custom)
    predictor.move_to(like.device)
    return with_record(predictor, record)


def custom_module(settings: Settings, fitted: Fitted | None) -> nn.Module | None:
    if fitted and (backbone := fitted.predictor.nodes.backbone):
        return backbone.module
    return None if isinstance(settings.features, str) else settings.features


def sharing_state(twin: Fitted | None, original: Fitted | None) -> Fitted | None:
    """Increments never change a local state in place, so a deep copy can share it."""
    return twin and original and replace(twin, state=training_state.local_state_of(original))
