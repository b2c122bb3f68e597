"""A model's answers on labelled data, beside the true ones."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torch_bls.cli.splits import Role
from torch_bls.data.feed import Feed
from torch_bls.data.source import Source
from torch_bls.data.targets import labels_of
from torch_bls.errors import listed, warn
from torch_bls.model import BLS
from torch_bls.nn.readout import ClassReadout, MultiLabelReadout, Readout

_CHUNK_ROWS = 1024


@dataclass(frozen=True, kw_only=True)
class Answers:
    """Classes are places in `labels`, of shape (rows,). Other answers are (rows, outputs)."""

    task: str
    role: Role
    labels: list[Any]  # the model's classes, then any that only the data has; or outputs' numbers
    truth: np.ndarray
    predicted: np.ndarray
    chances: np.ndarray | None = None  # of the predicted class; or that each label applies
    leaning: np.ndarray | None = None  # towards the second of two classes


def task_of(model: BLS) -> str:
    if model.classes is not None:
        return "classification"
    if isinstance(model.readout, MultiLabelReadout):
        return "multilabel"
    return "regression"


def source_for(model: BLS, data: Any) -> Source:
    source = Source(Feed(data), model._predictor.form, to_predict=True)
    source.feed.first_batch("The test data")
    return source


def answers_of(model: BLS, data: Any, role: Role) -> Answers:
    """One pass, which keeps no row's input and no score of a class that was not predicted."""
    predictor = model._predictor
    targets = []
    parts = []
    for rows in source_for(model, data).chunks(_CHUNK_ROWS):
        targets.append(rows.y)
        parts.append(_read_out(predictor.readout, predictor.scores([rows.x])))
    y = np.concatenate(targets)
    fields = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    task = task_of(model)
    if model.classes is None:
        truth = _values(y, fields["predicted"], task)
        labels = list(range(1, truth.shape[1] + 1))
    else:
        labels, truth = _coded(labels_of(y), model.classes.tolist())
    return Answers(task=task, role=role, labels=labels, truth=truth, **fields)


def predicted_from(readout: Readout, scores: Tensor) -> np.ndarray:
    """In the form of `Answers.predicted`."""
    if isinstance(readout, ClassReadout):
        return scores.argmax(dim=1).cpu().numpy()
    values = readout.decode(scores).reshape(len(scores), math.prod(readout.shape))
    return values.cpu().double().numpy()


def _read_out(readout: Readout, scores: Tensor) -> dict[str, np.ndarray]:
    part = {"predicted": predicted_from(readout, scores)}
    scores = scores.cpu().double()  # float32 would round many probabilities to 1
    if isinstance(readout, MultiLabelReadout) and readout.sharpness is not None:
        part["chances"] = readout.probabilities(scores).reshape(scores.shape).numpy()
    if not isinstance(readout, ClassReadout):
        return part
    if readout.sharpness is not None:  # which the earliest model files lack
        scores = readout.probabilities(scores)
        part["chances"] = scores.amax(dim=1).numpy()
    if len(readout.labels) == 2:
        part["leaning"] = (scores[:, 1] - scores[:, 0]).numpy()
    return part


def _coded(y: np.ndarray, classes: list[Any]) -> tuple[list[Any], np.ndarray]:
    """All the labels, and each row's place among them."""
    keys = classes
    if y.dtype.kind == "U" or isinstance(classes[0], str):  # a folder named "7" holds the class 7
        y = y.astype(str)
        keys = [str(label) for label in classes]
    places = {key: place for place, key in enumerate(keys)}
    distinct, inverse = np.unique(y, return_inverse=True)
    known_by_label = _in_other_case(distinct.tolist(), keys)
    labels = [known_by_label.get(label, label) for label in distinct.tolist()]
    codes = [places.setdefault(label, len(places)) for label in labels]
    truth = np.array(codes)[inverse]
    unknown = list(places)[len(classes) :]
    if unknown:
        warn(
            f"{(truth >= len(classes)).sum():,} scored row(s) count as wrong, since the model has "
            f"no class {listed(map(repr, unknown), 5)}. Its classes are "
            f"{listed(map(repr, classes), 12)}."
        )
    return [*classes, *unknown], truth


def _in_other_case(labels: list[Any], classes: list[Any]) -> dict[str, str]:
    """The class of each unknown label that differs from just one class, and only in letter case."""
    classes_by_folded = defaultdict(list)
    for known in classes:
        classes_by_folded[str(known).casefold()].append(known)
    known_by_label = {}
    for label in labels:
        alike = classes_by_folded[str(label).casefold()]
        if len(alike) == 1 and alike[0] != label:
            known_by_label[label] = alike[0]
    if known_by_label:
        pairs = [f"{label!r} as {known!r}" for label, known in known_by_label.items()]
        warn(f"Labels are scored as the classes that differ only in case: {listed(pairs, 5)}.")
    return known_by_label


def _values(y: np.ndarray, predicted: np.ndarray, task: str) -> np.ndarray:
    is_unlike = y.dtype.kind == "U" or y.size != predicted.size
    if is_unlike or (task == "multilabel" and not np.isin(y, (0, 1)).all()):
        raise ValueError(
            f"The model predicts values such as {predicted[0].squeeze()}, not {y[0].tolist()!r}. "
            "Score it on targets like those that it was trained on."
        )
    return y.reshape(predicted.shape).astype(np.float64)
