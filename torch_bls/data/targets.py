"""Targets as the matrix Y: one column per class, or standardised values."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bls.data.rows import Rows
from torch_bls.errors import warn

Label = bool | int | float | str

TASKS = ("auto", "classification", "regression", "multilabel")

_FEW_VALUES = 30


@dataclass
class ClassTargets:
    """Columns follow the order in which classes appear, so that a new one only adds a column."""

    labels: list[Label] = field(default_factory=list)
    class_weight: dict[Label, float] = field(default_factory=dict)

    def encode(self, rows: Rows) -> tuple[Tensor, np.ndarray]:
        """Y, and each row's weight."""
        distinct, inverse = np.unique(labels_of(rows.y), return_inverse=True)
        present = distinct.tolist()
        self.include(list(range(rows.y.shape[1])) if _is_matrix(rows.y) else present)
        columns = {label: column for column, label in enumerate(self.labels)}
        Y = np.zeros((len(rows), len(columns)))
        Y[np.arange(len(rows)), np.array([columns[label] for label in present])[inverse]] = 1
        weights = np.array([self.class_weight.get(label, 1.0) for label in present])
        return torch.from_numpy(Y), rows.weight * weights[inverse]

    def include(self, labels: list[Label]) -> None:
        known = set(self.labels)
        for label in labels:
            if label in known:
                continue
            first = self.labels[0] if self.labels else label
            fractional = isinstance(label, float) and not label.is_integer()
            if isinstance(label, str) != isinstance(first, str) or (
                fractional and not isinstance(first, float)
            ):
                raise ValueError(
                    f"The label {label!r} is of another kind than the class {first!r}. Keep to one "
                    "kind of label, or pass task='regression' if these are values."
                )
            self.labels.append(label)

    def sorted_columns(self) -> list[int]:
        return sorted(range(len(self.labels)), key=self.labels.__getitem__)


@dataclass
class ValueTargets:
    """Centring keeps the ridge from pulling predictions to zero, and float32 from losing them."""

    shape: tuple[int, ...]  # of one target: () or (outputs,)
    offset: list[float]
    scale: list[float]
    is_double: bool
    is_multilabel: bool = False

    def encode(self, rows: Rows) -> tuple[Tensor, np.ndarray]:
        values = _values_of(rows.y)
        if values.shape[1] != len(self.offset):
            raise ValueError(
                f"The targets have {values.shape[1]} outputs, but the model has {len(self.offset)}."
            )
        if self.is_multilabel and not ((values == 0) | (values == 1)).all():
            raise ValueError("task='multilabel' needs a column of 0 and 1 for each label.")
        return torch.from_numpy((values - self.offset) / self.scale), rows.weight


Targets = ClassTargets | ValueTargets


def infer_targets(sample: Rows, task: str, class_weight: Mapping[Label, float] | None) -> Targets:
    if (_infer_task(sample.y) if task == "auto" else task) == "classification":
        return ClassTargets(class_weight=dict(class_weight or {}))
    if class_weight is not None:
        raise ValueError("class_weight needs class labels. For regression, use sample_weight.")
    values = _values_of(sample.y)
    offset = np.average(values, axis=0, weights=sample.weight)
    if task == "multilabel":
        return ValueTargets(sample.y.shape[1:], offset.tolist(), [1.0] * len(offset), False, True)
    spread = np.abs(values - offset).mean(axis=0)
    scale = np.where(np.ptp(values, axis=0) > 0, spread, 1.0)
    is_double = sample.y.dtype not in (np.float32, np.bool_)
    return ValueTargets(sample.y.shape[1:], offset.tolist(), scale.tolist(), is_double)


def labels_of(y: np.ndarray) -> np.ndarray:
    """One label per row, from labels, a column of them, or one-hot rows."""
    if not _is_matrix(y):
        return y.reshape(len(y))
    if not _is_one_hot(y):
        raise ValueError(
            f"Targets of {y.shape[1]} columns are classes only if every row is one-hot. For "
            "several outputs or soft labels, pass task='regression'; for several labels a row, "
            "task='multilabel'."
        )
    return y.argmax(axis=1)


def targets_to_json(targets: Targets) -> dict[str, Any]:
    if isinstance(targets, ValueTargets):
        return dict(vars(targets))
    return {"labels": targets.labels, "class_weight": list(targets.class_weight.items())}


def targets_from_json(fields: dict[str, Any]) -> Targets:
    if "labels" in fields:
        return ClassTargets(fields["labels"], dict(fields["class_weight"]))
    return ValueTargets(**{**fields, "shape": tuple(fields["shape"])})


def _infer_task(y: np.ndarray) -> str:
    distinct = len(np.unique(y))
    if y.dtype.kind != "f" or (_is_matrix(y) and _is_one_hot(y)):
        if y.dtype.kind in "iu" and distinct > max(_FEW_VALUES, len(y) / 3):
            warn(
                f"The integer targets take {distinct} values in {len(y)} rows, and each becomes a "
                "class. Pass task='regression' if they are quantities, or task='classification'."
            )
        return "classification"
    if not _is_matrix(y) and distinct <= min(_FEW_VALUES, len(y) / 2) and (y == y.round()).all():
        warn(
            f"The targets are floats, so this is a regression, but their {distinct} whole values "
            "look like class labels. Pass task='classification' or task='regression' to say which."
        )
    return "regression"


def _values_of(y: np.ndarray) -> np.ndarray:
    if y.dtype.kind == "U":
        raise ValueError("Regression needs numeric targets, but these are strings.")
    return y.reshape(len(y), -1).astype(np.float64)


def _is_matrix(y: np.ndarray) -> bool:
    return y.ndim == 2 and y.shape[1] > 1


def _is_one_hot(y: np.ndarray) -> bool:
    return y.dtype.kind != "U" and bool(((y == 0) | (y == 1)).all() and (y.sum(axis=1) == 1).all())
