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

# These decide only whether to warn that the targets' dtype may have picked the wrong task.
_FEW_VALUES = 30  # so many different targets are plausible as classes
_MOST_USUAL_CLASSES = 100  # more integers than this are as likely to be prices or counts
_LEAST_ROWS_PER_INTEGER_CLASS = 3  # integers that repeat less often look like quantities
_LEAST_ROWS_PER_FLOAT_CLASS = 2  # whole floats that repeat so often look like labels


@dataclass
class ClassTargets:
    """Columns follow the order in which classes appear, so that a new one only adds a column."""

    labels: list[Label] = field(default_factory=list)
    class_weight: dict[Label, float] = field(default_factory=dict)

    def encode(self, rows: Rows) -> tuple[Tensor, np.ndarray]:
        """Y, and each row's weight."""
        distinct, inverse = np.unique(labels_of(rows.y), return_inverse=True)
        present = distinct.tolist()
        if _is_matrix(rows.y):  # each one-hot column is a class, even if no row here has it
            self.include(list(range(rows.y.shape[1])))
        else:
            self.include(present)
        column_by_label = {label: column for column, label in enumerate(self.labels)}
        present_columns = np.array([column_by_label[label] for label in present])
        Y = np.zeros((len(rows), len(column_by_label)))
        Y[np.arange(len(rows)), present_columns[inverse]] = 1
        present_weights = np.array([self.class_weight.get(label, 1.0) for label in present])
        return torch.from_numpy(Y), rows.weight * present_weights[inverse]

    def include(self, labels: list[Label]) -> None:
        """Give a column to each of these labels that has none yet."""
        known = set(self.labels)
        for label in labels:
            if label in known:
                continue
            if self.labels and _is_of_other_kind(label, self.labels[0]):
                raise ValueError(
                    f"The label {label!r} is of another kind than the class {self.labels[0]!r}. "
                    "Keep to one kind of label, or pass task='regression' if these are values."
                )
            self.labels.append(label)
            known.add(label)

    def sorted_columns(self) -> list[int]:
        """The columns of Y, in the order of their sorted labels."""
        return sorted(range(len(self.labels)), key=self.labels.__getitem__)


@dataclass
class ValueTargets:
    """Centring keeps the ridge from pulling predictions to zero, and float32 from losing them."""

    shape: tuple[int, ...]  # of one target: () or (outputs,)
    offset: list[float]
    scale: list[float]
    is_double: bool  # whether the targets came in a dtype that needs float64
    is_multilabel: bool = False

    def encode(self, rows: Rows) -> tuple[Tensor, np.ndarray]:
        """Y, and each row's weight."""
        values = _values_of(rows.y)
        if values.shape[1] != len(self.offset):
            raise ValueError(
                f"The targets have {values.shape[1]} outputs, but the model has {len(self.offset)}."
            )
        if self.is_multilabel and not _is_binary(values):
            raise ValueError("task='multilabel' needs a column of 0 and 1 for each label.")
        return torch.from_numpy((values - self.offset) / self.scale), rows.weight


Targets = ClassTargets | ValueTargets


def infer_targets(sample: Rows, task: str, class_weight: Mapping[Label, float] | None) -> Targets:
    """How to encode the targets, judged by a sample of the rows."""
    if task == "auto":
        task = _infer_task(sample.y)
    if task == "classification":
        return ClassTargets(class_weight=dict(class_weight or {}))
    if class_weight is not None:
        raise ValueError("class_weight needs class labels. For regression, use sample_weight.")
    values = _values_of(sample.y)
    shape = sample.y.shape[1:]
    offset = np.average(values, axis=0, weights=sample.weight)
    if task == "multilabel":
        unscaled = [1.0] * len(offset)
        return ValueTargets(shape, offset.tolist(), unscaled, is_double=False, is_multilabel=True)
    spread = np.abs(values - offset).mean(axis=0)
    varies = np.ptp(values, axis=0) > 0
    scale = np.where(varies, spread, 1.0)
    is_double = sample.y.dtype not in (np.float32, np.bool_)
    return ValueTargets(shape, offset.tolist(), scale.tolist(), is_double)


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
    """Floats are values, unless they are one-hot rows. Anything else is labels."""
    is_one_hot = _is_matrix(y) and _is_one_hot(y)
    if y.dtype.kind == "f" and not is_one_hot:
        _warn_if_like_labels(y)
        return "regression"
    if y.dtype.kind in "iu":
        _warn_if_like_quantities(y)
    return "classification"


def _warn_if_like_labels(y: np.ndarray) -> None:
    distinct = len(np.unique(y))
    are_few = distinct <= min(_FEW_VALUES, len(y) / _LEAST_ROWS_PER_FLOAT_CLASS)
    if not _is_matrix(y) and are_few and (y == y.round()).all():
        warn(
            f"The targets are floats, so this is a regression, but their {distinct} whole values "
            "look like class labels. Pass task='classification' or task='regression' to say which."
        )


def _warn_if_like_quantities(y: np.ndarray) -> None:
    distinct = len(np.unique(y))
    seldom_repeat = distinct > max(_FEW_VALUES, len(y) / _LEAST_ROWS_PER_INTEGER_CLASS)
    if seldom_repeat or distinct > _MOST_USUAL_CLASSES:
        warn(
            f"The integer targets take {distinct} values in {len(y)} rows, and each becomes a "
            "class. Pass task='regression' if they are quantities, or task='classification'."
        )


def _is_of_other_kind(label: Label, first_class: Label) -> bool:
    """Text does not go with numbers, nor a fraction with integers."""
    if isinstance(label, str) != isinstance(first_class, str):
        return True
    is_fraction = isinstance(label, float) and not label.is_integer()
    return is_fraction and not isinstance(first_class, float)


def _values_of(y: np.ndarray) -> np.ndarray:
    if y.dtype.kind == "U":
        raise ValueError("Regression needs numeric targets, but these are strings.")
    return y.reshape(len(y), -1).astype(np.float64)


def _is_matrix(y: np.ndarray) -> bool:
    return y.ndim == 2 and y.shape[1] > 1


def _is_binary(y: np.ndarray) -> bool:
    return bool(((y == 0) | (y == 1)).all())


def _is_one_hot(y: np.ndarray) -> bool:
    if y.dtype.kind == "U":
        return False
    return _is_binary(y) and bool((y.sum(axis=1) == 1).all())
