"""A table's file as inputs and targets."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torch_bls.data.files.tables import read_table
from torch_bls.data.files.unpacked import name_of
from torch_bls.data.tables.cells import is_gap, level_of
from torch_bls.data.tables.columns import Column, coded
from torch_bls.data.tables.frames import Cells, Frame
from torch_bls.data.tables.schema import Schema, TableOptions, position_of
from torch_bls.errors import listed, warn

_LABELS_LIKE_GAPS = ("none", "-", "--", ".")
_FEW_CLASSES, _MOST_NUMBERED_CLASSES, _MOST_CLASSES = 10, 100, 5000
_TARGET_NAMES = ("target", "label", "class", "y", "outcome")
_ID_NAME = re.compile(r"(?i:(.*[\W_])?(id|uuid|index|key))|.*[a-z]I[dD]")
_WHOLE = re.compile(r"0|-?[1-9]\d{0,17}")


def labelled_table(
    path: Path,
    options: Mapping[str, Any],
    task: str = "auto",
    schema: Schema | None = None,
    classes: Sequence[Any] = (),
) -> tuple[Frame, np.ndarray]:
    """`schema` and `classes` are those of a model, if there is one already.

    The dtype of the targets says which task they are for.
    """
    place, target = name_of(path), schema.target if schema else None
    wanted = options.get("target", target and target.name)
    frame = read_table(path, options, [*(schema.names if schema else ()), *filter(None, [wanted])])
    at = _target_position(frame, wanted, schema, place)
    name, cells, origin = frame.names[at], frame.columns[at], frame.origin
    inputs = Frame(_without(frame.names, at), _without(frame.columns, at), origin)
    table = TableOptions.checked(None if schema else options.get("columns"), options.get("gaps"))
    if task == "classification":
        table = replace(table, kinds={**table.kinds, name: "category"})
    if schema is None:
        learnt = Schema.learnt(frame, table).columns
        schema, target = Schema(tuple(_without(learnt, at))), learnt[at]
    elif target is None or (target.kind == "category") != (task == "classification"):
        target = Schema.learnt(Frame([name], [cells], origin), table).columns[0]
    values = cells.objects() if target.kind == "category" else coded(target, cells, origin)
    if isinstance(values, list):
        missing = {value for value in set(values) if _is_missing(value, target)}
        rows = np.flatnonzero([value not in missing for value in values])
    else:
        rows = np.flatnonzero(~np.isnan(values))
    if not len(rows):
        raise ValueError(f"{place}: the column {name!r} is empty, so there is nothing to learn.")
    if target.kind == "category" or (task == "auto" and _are_classes(target, values[rows], table)):
        y = _labels(cells[rows], classes, task, name)
        target = Column(name, "category", gaps=target.gaps)
    else:
        y = values[rows].astype(np.float64)
        target = replace(target, has_time=target.kind == "date" and bool((y % 86_400).any()))
    inputs = replace(schema, target=target).typed(inputs, place)
    if len(rows) < len(frame):
        warn(f"{place}: {len(frame) - len(rows):,} row(s) with no {name!r} are skipped.")
        inputs = inputs[rows]
    return inputs, y


def _without(items: Sequence[Any], position: int) -> list[Any]:
    return [*items[:position], *items[position + 1 :]]


def _target_position(frame: Frame, wanted: str | None, schema: Schema | None, place: str) -> int:
    names, fault = frame.names, f"There is no column {wanted!r} to take the targets from"
    if wanted is not None and (position := position_of(wanted, names)) is not None:
        return position
    if wanted is None:
        if schema:
            found = [i for i, name in enumerate(names) if position_of(name, schema.names) is None]
        else:
            found = [i for i, name in enumerate(names) if name.lower() in _TARGET_NAMES]
            found = found or [len(names) - 1]
        if len(found) == 1 and not _is_identifier(names[found[0]], frame.columns[found[0]]):
            warn(f"{place}: {names[found[0]]!r} is taken as the target. If not, pass --target.")
            return found[0]
        fault = "Name the column to predict with --target"
    raise ValueError(f"{fault}. {place} has the columns {listed(names, 100)}.")


def _is_identifier(name: str, cells: Cells) -> bool:
    """By its name, or since it counts the rows."""
    levels = [level_of(value) for value in cells.values[:1000]]
    is_whole = len(levels) > 3 and all(map(_WHOLE.fullmatch, levels))
    counts_up = is_whole and bool((np.diff(np.sort(np.array(levels, np.int64))) == 1).all())
    return counts_up or bool(_ID_NAME.fullmatch(name))


def _is_missing(value: Any, target: Column) -> bool:
    if isinstance(value, str) and (text := value.strip().lower()) in _LABELS_LIKE_GAPS:
        return text in target.gaps
    return is_gap(value, target.gaps)


def _labels(cells: Cells, classes: Sequence[Any], task: str, name: str) -> np.ndarray:
    """As they are spelled; or as the model spells them, if it has them."""
    if task == "regression":
        raise ValueError(f"A regression needs numbers, but the column {name!r} holds text.")
    values = cells.values if isinstance(cells.values, list) else cells.values.tolist()
    known, exact = {level_of(c): str(c) for c in classes}, set(map(str, classes))
    spelled = {}
    for value in dict.fromkeys(values):
        text = str(value).strip() if isinstance(value, str | bool) else level_of(value)
        spelled[value] = text if text in exact else known.setdefault(level_of(text), text)
    labels = set(spelled.values())
    most = max(_MOST_NUMBERED_CLASSES, len(values) / 2) if task == "auto" else _MOST_CLASSES
    if len(labels) > min(most, _MOST_CLASSES):
        raise ValueError(
            f"The column {name!r} has {len(labels):,} different values in {len(values):,} rows: "
            "too many for classes. Check --target, and that numbers have no text among them."
        )
    y = np.array([spelled[value] for value in values])
    if any(isinstance(label, str) for label in classes):
        return y
    return y.astype(np.int64) if all(map(_WHOLE.fullmatch, labels)) else y


def _are_classes(target: Column, y: np.ndarray, table: TableOptions) -> bool:
    """A few whole numbers that come again; or many that count up, and are about equally common."""
    distinct, counts = np.unique(y, return_counts=True)
    is_whole = bool((distinct == distinct.round()).all() and abs(distinct).max() < 2**63)
    if target.kind != "number" or not is_whole or target.name in table.kinds:
        return False
    if len(distinct) <= _FEW_CLASSES:
        return len(distinct) <= 2 or bool(counts.mean() >= 3)
    is_numbering = distinct[0] in (0, 1) and distinct[-1] - distinct[0] == len(distinct) - 1
    is_even = counts.min() >= max(3, counts.mean() / 4)
    return bool(is_numbering and is_even and len(distinct) <= _MOST_NUMBERED_CLASSES)
