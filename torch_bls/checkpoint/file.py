"""The model file. docs/architecture.md gives its format."""

import copy
import dataclasses
import json
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_bls.auto.settings import Settings
from torch_bls.checkpoint import layout, training_state
from torch_bls.checkpoint import settings as saved_settings
from torch_bls.checkpoint.container import FAULTS, UNREADABLE, Container, checksum
from torch_bls.checkpoint.features import MissingModule
from torch_bls.checkpoint.record import record_of, with_record
from torch_bls.checkpoint.rows import prefixed
from torch_bls.checkpoint.upgrade.settings import settings_shown_by
from torch_bls.data.tables.spellings import MissingZones
from torch_bls.memory import CPU
from torch_bls.nn.saved import require, within
from torch_bls.training.fitted import Fitted, Predictor

FORMAT_VERSION = 5

_CONTAINER = Container(
    "torch_bls", FORMAT_VERSION, "not a torch_bls model. Write one with model.save."
)
_TRAINING = "training."
_SETTINGS = "settings."
_KEPT_INPUTS = re.compile(r"training\..*\.(x|cells\.\d+)")  # which may have gaps
_MOST_PROBED_VALUES = 2**24


def write(
    path: Path, state: Mapping[str, Any], settings: Settings, fitted: Fitted, with_state: bool
) -> None:
    _CONTAINER.write(path, *_contents(state, settings, fitted, with_state))


def read(path: Path, features: nn.Module | None, device: torch.device) -> tuple[Settings, Fitted]:
    return _rebuilt(path, *_open(path), features, device)


def to_bytes(state: Mapping[str, Any], settings: Settings, fitted: Fitted) -> bytes:
    """Those of a file without the training state."""
    return _CONTAINER.to_bytes(*_contents(state, settings, fitted, with_state=False))


def from_bytes(content: bytes, name: str, features: nn.Module | None) -> tuple[Settings, Fitted]:
    try:
        metadata, tensors = _CONTAINER.from_bytes(content, name)
    except (*UNREADABLE, LookupError) as error:
        raise ValueError(f"{name} is no model file ({error}).") from error
    return _rebuilt(name, metadata, tensors, features, CPU)


def _contents(
    state: Mapping[str, Any], settings: Settings, fitted: Fitted, with_state: bool
) -> tuple[dict[str, Any], dict[str, Tensor]]:
    odd = [name for name, value in state.items() if not isinstance(value, Tensor)]
    if odd:
        raise TypeError(f"A model file holds only tensors, but the features module has {odd}.")
    record = record_of(fitted)
    record["settings"], layer_tensors = saved_settings.describe(settings, fitted)
    weights = {**state, **prefixed(layer_tensors, _SETTINGS)}
    # Copies, because a custom module may tie weights together, which safetensors refuses.
    tensors = {
        name: value.detach().to("cpu", copy=True).contiguous() for name, value in weights.items()
    }
    if with_state:
        fetched = training_state.fetched_state_of(fitted)
        record["training"], state_tensors = training_state.describe(fetched)
        tensors |= prefixed(state_tensors, _TRAINING)
    name = _first_non_finite(tensors)
    if name is not None:
        raise ValueError(
            f"The model's {name} holds NaN or infinity, so it is not saved. Fit again."
        )
    return record, tensors


def _rebuilt(
    path: Path | str,
    metadata: dict[str, str],
    tensors: dict[str, Tensor],
    features: nn.Module | None,
    device: torch.device,
) -> tuple[Settings, Fitted]:
    with _as_damage(path):
        has_checksum = int(metadata["version"]) != 1 or "sha256" in metadata
        if has_checksum:
            require(metadata.get("sha256") == checksum(metadata, tensors), "its checksum is wrong")
        tensors = layout.upgraded(tensors, features)
        name = _first_non_finite(tensors)
        require(name is None, f"{name} holds NaN or infinity")
        record = json.loads(metadata["record"])
        fitted = with_record(layout.rebuild(tensors, copy.deepcopy(features)), record)
    _fill_custom_module(fitted.predictor, within(tensors, layout.CUSTOM_PREFIX))
    fitted.predictor.move_to(device)
    with _as_damage(path):
        if "settings" in record:
            layer_tensors = within(tensors, _SETTINGS)
            settings = saved_settings.rebuild(record["settings"], layer_tensors, fitted)
        else:
            settings = settings_shown_by(record, fitted)
        if record.get("training"):
            state = training_state.rebuild(record["training"], within(tensors, _TRAINING), fitted)
            fitted = dataclasses.replace(fitted, state=state)
    return settings, fitted


@contextmanager
def _as_damage(path: Path | str) -> Iterator[None]:
    try:
        yield
    except (MissingModule, MissingZones):
        raise
    except FAULTS as error:
        reason = repr(error)[:300]
        raise ValueError(f"{path} is a damaged model file ({reason}). Save it again.") from error


def _first_non_finite(tensors: Mapping[str, Tensor]) -> str | None:
    for name, tensor in tensors.items():
        if not tensor.is_floating_point() or not tensor.numel() or _KEPT_INPUTS.fullmatch(name):
            continue
        if tensor.element_size() == 1:  # torch cannot compare such floats
            tensor = tensor.float()
        extremes = torch.stack(torch.aminmax(tensor))
        # A user's module may hold masks of infinity.
        may_be_infinite = name.startswith(layout.CUSTOM_PREFIX)
        if extremes.isnan().any() or (extremes.isinf().any() and not may_be_infinite):
            return name
    return None


def _open(path: Path) -> tuple[dict[str, str], dict[str, Tensor]]:
    with path.open("rb") as file:  # for Python's own errors about a missing file or a folder
        start = file.read(9)
    try:
        return _CONTAINER.read(path)
    except UNREADABLE as error:
        if start[8:] in (b"", b"{"):
            raise ValueError(
                f"{path} is truncated or damaged ({error}). Copy or save it again."
            ) from error
        raise ValueError(
            f"{path} is not a torch_bls model file: it is not safetensors. Write one with "
            "model.save; a file from torch.save opens with torch.load."
        ) from error


def _fill_custom_module(predictor: Predictor, state: dict[str, Tensor]) -> None:
    backbone = predictor.nodes.backbone
    shape = predictor.form.shape
    if backbone is None:
        return
    try:
        backbone.module.load_state_dict(state)
        # No tensor vouches for the shape, and only a tokenizer knows what a dict may hold.
        if math.prod(shape) <= _MOST_PROBED_VALUES and not backbone.fields:
            x = torch.zeros(1, *shape, device="cpu")
            width = backbone(x).shape[1]
            wanted = predictor.nodes.feature_blocks[0].nodes
            if width != wanted:
                raise RuntimeError(f"It gives {width} features, not {wanted}.")
    except RuntimeError as error:
        raise ValueError(
            f"The features module is not the kind that the model was fitted with. {error}"
        ) from error
