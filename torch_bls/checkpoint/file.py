"""The model file. docs/architecture.md gives its format."""

import copy
import dataclasses
import hashlib
import json
import math
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from torch_bls.arrays import raw_bytes
from torch_bls.auto.settings import Settings
from torch_bls.checkpoint import layout, training_state
from torch_bls.checkpoint import settings as saved_settings
from torch_bls.checkpoint.features import MissingModule
from torch_bls.checkpoint.record import record_of, with_record
from torch_bls.checkpoint.rows import prefixed
from torch_bls.checkpoint.upgrade.settings import settings_shown_by
from torch_bls.data.tables.spellings import MissingZones
from torch_bls.files import replacing
from torch_bls.nn.saved import require, within
from torch_bls.training.fitted import Fitted, Predictor

FORMAT_VERSION = 5

_FORMAT = "torch_bls"
_TRAINING = "training."
_SETTINGS = "settings."
_KEPT_INPUTS = re.compile(r"training\..*\.(x|cells\.\d+)")  # which may have gaps
_MOST_PROBED_VALUES = 2**24
FAULTS = (
    LookupError,
    TypeError,
    ValueError,
    RuntimeError,
    AttributeError,
    ArithmeticError,
    AssertionError,
)


def write(
    path: Path, state: Mapping[str, Any], settings: Settings, fitted: Fitted, with_state: bool
) -> None:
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
    metadata = {"format": _FORMAT, "version": str(FORMAT_VERSION), "record": json.dumps(record)}
    metadata["sha256"] = checksum(metadata, tensors)
    with replacing(path) as temporary:
        try:
            safetensors.torch.save_file(tensors, temporary, metadata)
        except safetensors.SafetensorError as error:
            raise OSError(f"Cannot write {path}: {error}") from error


def read(path: Path, features: nn.Module | None, device: torch.device) -> tuple[Settings, Fitted]:
    metadata, tensors = _open(path)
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


def checksum(metadata: Mapping[str, str], tensors: Mapping[str, Tensor]) -> str:
    """Against damage, not against forgery: whoever can change the file can change this too."""
    names = sorted(tensors)
    index = [[name, str(tensors[name].dtype), list(tensors[name].shape)] for name in names]
    digest = hashlib.sha256(json.dumps([metadata["version"], metadata["record"], index]).encode())
    for name in names:
        digest.update(raw_bytes(tensors[name]))
    return digest.hexdigest()


@contextmanager
def _as_damage(path: Path) -> Iterator[None]:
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
        with safetensors.safe_open(os.fspath(path), "pt") as file:
            metadata = file.metadata() or {}
            _require_our_format(path, metadata)
            # Copies, so that no mapping keeps the file from being replaced, as it would on Windows.
            return metadata, {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, RuntimeError, TypeError, OverflowError) as error:
        if start[8:] in (b"", b"{"):
            raise ValueError(
                f"{path} is truncated or damaged ({error}). Copy or save it again."
            ) from error
        raise ValueError(
            f"{path} is not a torch_bls model file: it is not safetensors. Write one with "
            "model.save; a file from torch.save opens with torch.load."
        ) from error


def _require_our_format(path: Path, metadata: dict[str, str]) -> None:
    version = metadata.get("version", "")
    if metadata.get("format") != _FORMAT or not (version.isdecimal() and len(version) < 9):
        raise ValueError(
            f"{path} is a safetensors file, but not a torch_bls model. Write one with model.save."
        )
    if int(version) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "release reads. Upgrade torch_bls."
        )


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
