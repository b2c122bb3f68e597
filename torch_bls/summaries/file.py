"""The summary file. docs/architecture.md gives its format."""

import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bls import checks
from torch_bls.checkpoint.container import FAULTS, UNREADABLE, Container, checksum
from torch_bls.checkpoint.rows import require_compact
from torch_bls.data.targets import ClassTargets, Label
from torch_bls.memory import CPU, available_bytes, format_bytes
from torch_bls.nn.saved import require
from torch_bls.ridge.gram import from_lower_half, lower_half
from torch_bls.summaries.contents import Contents

FORMAT_VERSION = 1

_CONTAINER = Container(
    "torch_bls.summary", FORMAT_VERSION, "not a summary. A model opens with torch_bls.load."
)
_AMOUNTS = ("factors", "squared_factors", "gross_trace", "gross_energy")
_TENSORS = {"gram", "rhs", "energy"}
_MEMORY_PER_BYTE = 3  # of the file: the half, and then the whole matrix


def write(path: Path, contents: Contents) -> None:
    record = {
        "digest": contents.digest,
        "labels": contents.labels,
        "rows": contents.rows,
        "dates": np.where(np.isnan(contents.dates), None, contents.dates).T.tolist(),  # type: ignore[call-overload]
        **{name: getattr(contents, name) for name in _AMOUNTS},
    }
    tensors = {
        "gram": lower_half(contents.gram),
        "rhs": contents.rhs.contiguous(),
        "energy": contents.energy.contiguous(),
    }
    _CONTAINER.write(path, record, tensors)


def read(path: Path) -> Contents:
    metadata, tensors = _open(path)
    try:
        require(metadata.get("sha256") == checksum(metadata, tensors), "its checksum is wrong")
        return _contents(json.loads(metadata["record"]), tensors)
    except FAULTS as error:
        reason = repr(error)[:300]
        raise ValueError(f"{path} is a damaged summary file ({reason}). Save it again.") from error


def _open(path: Path) -> tuple[dict[str, str], dict[str, Tensor]]:
    with path.open("rb") as file:  # for Python's own errors about a missing file or a folder
        needed = _MEMORY_PER_BYTE * os.fstat(file.fileno()).st_size
    available = available_bytes(CPU)
    if needed > available:
        raise ValueError(
            f"{path} is too large: opening it needs {format_bytes(needed)} of memory, but "
            f"{format_bytes(available)} is available."
        )
    try:
        return _CONTAINER.read(path)
    except UNREADABLE as error:
        raise ValueError(
            f"{path} is truncated, damaged or no summary file ({error}). Copy or save it again."
        ) from error


def _contents(record: dict[str, Any], tensors: dict[str, Tensor]) -> Contents:
    require(tensors.keys() == _TENSORS, "it has other tensors")
    for name, tensor in tensors.items():
        is_usable = tensor.dtype == torch.float64 and bool(tensor.isfinite().all())
        require(is_usable, f"{name} is not of finite float64")
    columns, outputs = tensors["rhs"].shape
    require(
        columns > 0 and tensors["gram"].shape == (math.comb(columns + 1, 2),), "gram does not fit"
    )
    require(tensors["energy"].shape == (outputs,), "energy does not fit")
    require(isinstance(record["digest"], str), "it has no digest")
    dates = np.array(record["dates"], dtype=np.float64).reshape(-1, 2).T
    require(not np.isinf(dates).any(), "a date is infinite")
    amounts = {name: float(record[name]) for name in _AMOUNTS}
    require(math.isfinite(sum(amounts.values())), "an amount is not finite")
    return Contents(
        digest=record["digest"],
        labels=_labels(record["labels"], outputs),
        rows=checks.whole_number("rows", record["rows"]),
        gram=from_lower_half(tensors["gram"], columns),
        rhs=tensors["rhs"],
        energy=tensors["energy"],
        dates=dates,
        **amounts,
    )


def _labels(labels: Any, outputs: int) -> list[Label] | None:
    if labels is None:
        return None
    require(all(isinstance(label, bool | int | float | str) for label in labels), "a label is odd")
    require_compact(labels, len(labels))
    targets = ClassTargets()
    targets.include(labels)
    require(sorted(targets.labels) == labels and len(labels) == outputs, "the labels do not fit")
    return targets.labels
