"""The model file. docs/architecture.md gives its format."""

import copy
import dataclasses
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from torch_bls.checkpoint import layout
from torch_bls.checkpoint.record import record_of, with_record
from torch_bls.files import replacing
from torch_bls.nn.frozen import FrozenFeatures
from torch_bls.ridge.local import LocalSystem
from torch_bls.ridge.local_solver import LocalRidgeSolver
from torch_bls.ridge.report import Meter
from torch_bls.training.fitted import Fitted, Predictor

FORMAT_VERSION = 1

_FORMAT = "torch_bls"
_SUMS = "training."


def write(path: Path, state: Mapping[str, Any], fitted: Fitted, training_state: bool) -> None:
    if odd := [name for name, value in state.items() if not isinstance(value, Tensor)]:
        raise TypeError(f"A model file holds only tensors, but the features module has {odd}.")
    # Copies, because a custom module may tie weights together, which safetensors refuses.
    tensors = {
        name: value.detach().to("cpu", copy=True).contiguous() for name, value in state.items()
    }
    record = record_of(fitted)
    if training_state:
        system = fitted.system
        if not isinstance(system, LocalSystem):
            reason = "has none" if system is None else "keeps it on a worker, under secret keys"
            raise ValueError(
                f"Only a local training state can be saved, and this model {reason}. "
                "Save it without training_state=True."
            )
        tensors |= {_SUMS + name: total.cpu().contiguous() for name, total in system.sums.items()}
        record["training"] = {"precision": system.precision, "trace": system.trace}
    metadata = {"format": _FORMAT, "version": str(FORMAT_VERSION), "record": json.dumps(record)}
    with replacing(path) as temporary:
        try:
            safetensors.torch.save_file(tensors, temporary, metadata)
        except safetensors.SafetensorError as error:
            raise OSError(f"Cannot write {path}: {error}") from error


def read(path: Path, features: nn.Module | None, device: torch.device) -> Fitted:
    metadata, tensors = _open(path)
    try:
        record = json.loads(metadata["record"])
        fitted = with_record(layout.rebuild(tensors, copy.deepcopy(features)), record)
        sums = layout.within(tensors, _SUMS)
        if training := record.get("training"):
            solver, trace = LocalRidgeSolver(training["precision"]), float(training["trace"])
            if sums["gram"].shape != (fitted.predictor.nodes.columns,) * 2:
                raise ValueError("the training state does not fit the nodes")
    except layout.MissingModule:
        raise
    except (LookupError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise ValueError(f"{path} is a damaged model file ({error!r}). Save it again.") from error
    _fill_custom_module(fitted.predictor, layout.within(tensors, layout.CUSTOM_PREFIX))
    fitted.predictor.move_to(device)
    if not training:
        return fitted
    system = solver.open_system(len(sums["gram"]), device, Meter())
    system.sums = {name: total.to(system.device, copy=True) for name, total in sums.items()}
    system.rows, system.trace = record["history"]["rows"], trace
    return dataclasses.replace(fitted, system=system)


def _open(path: Path) -> tuple[dict[str, str], dict[str, Tensor]]:
    with path.open("rb") as file:  # for Python's own errors about a missing file or a folder
        start = file.read(9)
    try:
        with safetensors.safe_open(os.fspath(path), "pt") as file:
            metadata = file.metadata() or {}
            _require_our_format(path, metadata)
            return metadata, {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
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
    if metadata.get("format") != _FORMAT or not version.isdecimal():
        raise ValueError(
            f"{path} is a safetensors file, but not a torch_bls model. Write one with model.save."
        )
    if int(version) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "release reads. Upgrade torch_bls."
        )


def _fill_custom_module(predictor: Predictor, state: dict[str, Tensor]) -> None:
    group = next(predictor.nodes.each_group())
    if not isinstance(group.features, FrozenFeatures):
        return
    try:
        group.features.module.load_state_dict(state)
        width = group.features(torch.zeros(1, *predictor.form.shape, device="cpu")).shape[1]
        if width != group.feature_nodes:
            raise RuntimeError(f"It gives {width} features, not {group.feature_nodes}.")
    except RuntimeError as error:
        raise ValueError(
            f"The features module is not the kind that the model was fitted with. {error}"
        ) from error
