"""A table's file as inputs and targets."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torch_bls.cli.readers.labels import indicator_lists, missing_labels
from torch_bls.cli.readers.tables import read_table
from torch_bls.cli.readers.totals import warn_of_total
from torch_bls.cli.readers.unpacked import name_of
from torch_bls.data.judging_keys import JudgedBy, Judging, KeyReader
from torch_bls.data.tables.cells import differing_in_zeros, level_of, require_calculated
from torch_bls.data.tables.columns import Column, coded
from torch_bls.data.tables.frames import Cells, Frame, Origin
from torch_bls.data.tables.schema import Schema, TableOptions, position_of, require_finite
from torch_bls.errors import listed, warn

_TARGET_NAMES = ("target", "label", "class", "y", "outcome")
_ID_NAME = re.compile(r"(?i:(.*[\W_])?(id|uuid|index|key))|.*[a-z]I[dD]")  # "row_id", "userId"
_WHOLE_NUMBER = re.compile(r"0|-?[1-9]\d{0,17}")  # 18 digits always fit int64
_SECONDS_PER_DAY = 86_400

_MOST_CLASSES = 5000  # a limit, since each class is a column of the targets' matrix
_FEW_CLASSES = 10  # up to so many whole numbers can be classes whatever their values
_MOST_NUMBERED_CLASSES = 100  # up to so many can be, if they count up from 0 or 1
_LEAST_ROWS_PER_CLASS = 3  # numbers that repeat less often look like quantities
_LEAST_SHARE_OF_MEAN_CLASS = 1 / 4  # a quantity such as age has rare values at its ends

_ROWS_TO_JUDGE_COUNTER = 1000  # a limit on the work of telling whether a column counts the rows
_LEAST_COUNTER_ROWS = 4  # fewer numbers can be consecutive by chance


def labelled_table(
    path: Path,
    options: Mapping[str, Any],
    task: str = "auto",
    schema: Schema | None = None,
    classes: Sequence[Any] = (),
) -> tuple[Frame, np.ndarray]:
    """The inputs and targets of the rows that have a target.

    `schema` and `classes` are those of a model, if there is one already. The dtype of the targets
    says which task they are for.
    """
    inputs, y, _ = keyed_table(path, options, task, schema, classes, judging=None)
    return inputs, y


def keyed_table(
    path: Path,
    options: Mapping[str, Any],
    task: str,
    schema: Schema | None,
    classes: Sequence[Any],
    judging: Judging | None,
) -> tuple[Frame, np.ndarray, np.ndarray | None]:
    """`labelled_table`, and each row's group or time if `judging` names their column."""
    file_name = name_of(path)
    wanted = _wanted_target(options, schema)
    expected = _expected_names(wanted, schema)
    key_name = None if judging is None or judging.place is None else str(judging.place)
    frame = read_table(path, options, [*expected, key_name] if key_name else expected, schema)

    if len(frame.names) == 1:
        raise ValueError(
            f"{file_name} has only one column, {frame.names[0]!r}, but a target and an input are "
            "needed. Part the cells by commas, semicolons, tabs or bars."
        )
    position = _target_position(frame, wanted, schema, file_name)
    name = frame.names[position]
    cells = frame.columns[position]
    inputs = Frame(_without(frame.names, position), _without(frame.columns, position), frame.origin)

    table_options = _table_options(options, task, name, schema)
    is_category = _is_given_as_category(options, name)
    listed_labels = None if task == "classification" else indicator_lists(cells.values, name)
    if listed_labels is not None:
        table_options = replace(table_options, kinds={**table_options.kinds, name: "ignored"})
    elif task == "multilabel" and _holds_lists(cells):
        raise ValueError(
            f"{file_name}: for several labels, the column {name!r} needs lists of 0 and 1 with a "
            "place for each label, such as [0, 1, 1]."
        )
    keys = None
    if judging is not None and key_name is not None:
        key_name, keys = _keys(inputs, key_name, judging.by, table_options.gaps, file_name)
        if judging.by == "groups" and schema is None:
            kinds = {**table_options.kinds, key_name: "ignored"}
            table_options = replace(table_options, kinds=kinds)
    if schema is None:
        columns = Schema.learnt(frame, table_options).columns
        schema = Schema(tuple(_without(columns, position)))
        target = columns[position]
    elif schema.target is not None and _suits(schema.target, task):
        target = schema.target
    else:
        target_alone = Frame([name], [cells], frame.origin)
        target = Schema.learnt(target_alone, table_options).columns[0]

    if target.kind == "text":  # a class may have a long name
        target = replace(target, kind="category")
    rows, numbers = listed_labels or _present_targets(
        target, cells, frame.origin, classes, is_category
    )
    if not len(rows):
        raise ValueError(
            f"{file_name}: the column {name!r} is empty, so there is nothing to learn."
        )
    if listed_labels is not None:
        _, y = listed_labels
        target = Column(name, "")
    elif numbers is None or (task == "auto" and _are_classes(target, numbers, table_options)):
        y = class_labels(cells[rows], classes, task, name)
        target = Column(name, "category", gaps=target.gaps)
    else:
        y = numbers.astype(np.float64)
        warn_of_total(inputs, rows, y, name)
        has_time = target.kind == "date" and bool((y % _SECONDS_PER_DAY).any())
        target = replace(target, has_time=has_time)

    inputs = replace(schema, target=target).typed(inputs, file_name)
    if len(rows) < len(frame):
        is_settled = is_category or "na" in target.gaps or len(classes) or y.dtype.kind != "U"
        has_na = not is_settled and "NA" in cells.objects()
        advice = f" If NA is a class, pass --columns '{name}=category'." if has_na else ""
        warn(
            f"{file_name}: {len(frame) - len(rows):,} row(s) with no {name!r} are skipped.{advice}"
        )
        inputs = inputs[rows]
    return inputs, y, None if keys is None else keys[rows]


def task_shown_by(y: np.ndarray) -> str:
    """Of the targets that a reader gave."""
    if y.ndim == 2:
        return "multilabel"
    return "regression" if y.dtype.kind == "f" else "classification"


def _keys(
    inputs: Frame, name: str, by: JudgedBy, gaps: tuple[str, ...], file_name: str
) -> tuple[str, np.ndarray]:
    """The column's own name, and its keys."""
    position = position_of(name, inputs.names)
    if position is None:
        raise ValueError(
            f"{file_name} has no column {name!r} for --{by}. Beside the target, it has "
            f"{listed(inputs.names, 100)}."
        )
    name = inputs.names[position]
    reader = KeyReader(by, inputs.origin, gaps)
    return name, reader.keys_of(inputs.columns[position], f"The column {name!r}")


def _without(items: Sequence[Any], position: int) -> list[Any]:
    return [*items[:position], *items[position + 1 :]]


def _wanted_target(options: Mapping[str, Any], schema: Schema | None) -> str | None:
    """The name of the targets' column, if the user or the model gives one."""
    if "target" in options:
        return options["target"]
    if schema is not None and schema.target is not None:
        return schema.target.name
    return None


def _expected_names(wanted: str | None, schema: Schema | None) -> list[str]:
    names: list[str] = []
    if schema is not None:
        names += schema.names
    if wanted:
        names.append(wanted)
    return names


def _table_options(
    options: Mapping[str, Any], task: str, target_name: str, schema: Schema | None
) -> TableOptions:
    kinds = None  # a model's columns keep the kinds that they have
    if schema is None:
        kinds = options.get("columns")
    table_options = TableOptions.checked(kinds, options.get("gaps"))
    if task == "classification":
        return replace(table_options, kinds={**table_options.kinds, target_name: "category"})
    return table_options


def _is_given_as_category(options: Mapping[str, Any], name: str) -> bool:
    kinds = TableOptions.checked(options.get("columns"), None).kinds
    return any(position_of(given, [name]) == 0 and kinds[given] == "category" for given in kinds)


def _holds_lists(cells: Cells) -> bool:
    return str(cells.values[0]).startswith("[")


def _suits(target: Column, task: str) -> bool:
    """Whether a model's own column of targets is of the kind that this task needs."""
    if not target.kind:  # `fit` saw only its name
        return False
    if task == "classification":
        return target.kind == "category"
    return target.kind != "category"


def _target_position(
    frame: Frame, wanted: str | None, schema: Schema | None, file_name: str
) -> int:
    if wanted is not None:
        position = position_of(wanted, frame.names)
        if position is not None:
            return position
        fault = f"There is no column {wanted!r} to take the targets from"
    else:
        position = _guessed_target_position(frame, schema)
        if position is not None:
            name = frame.names[position]
            warn(f"{file_name}: {name!r} is taken as the target. If not, pass --target.")
            return position
        fault = "Name the column to predict with --target"
    raise ValueError(f"{fault}. {file_name} has the columns {listed(frame.names, 100)}.")


def _guessed_target_position(frame: Frame, schema: Schema | None) -> int | None:
    """The one column that the model does not read; or one named like a target; or the last."""
    names = frame.names
    if schema is not None:
        candidates = [i for i, name in enumerate(names) if position_of(name, schema.names) is None]
    else:
        candidates = [i for i, name in enumerate(names) if name.lower() in _TARGET_NAMES]
        if not candidates:
            candidates = [len(names) - 1]
    if len(candidates) != 1:
        return None
    position = candidates[0]
    if _counts_rows(frame.columns[position]) or _ID_NAME.fullmatch(names[position]):
        return None  # an identifier is nothing to predict
    return position


def _counts_rows(cells: Cells) -> bool:
    """Whether the first cells are consecutive whole numbers, in any order."""
    levels = [level_of(value) for value in cells.values[:_ROWS_TO_JUDGE_COUNTER]]
    if len(levels) < _LEAST_COUNTER_ROWS or not all(map(_WHOLE_NUMBER.fullmatch, levels)):
        return False
    steps = np.diff(np.sort(np.array(levels, np.int64)))
    return bool((steps == 1).all())


def _present_targets(
    target: Column, cells: Cells, origin: Origin | None, classes: Sequence[Any], is_category: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """The rows that have a target, and those targets as numbers unless they are a category."""
    if target.kind == "category":
        labels = cells.objects()
        require_calculated(labels, target.name)
        missing = missing_labels(labels, target.gaps, classes, is_category)
        return np.flatnonzero([label not in missing for label in labels]), None
    numbers = coded(target, cells, origin)
    require_finite(numbers, target.name, origin)
    rows = np.flatnonzero(~np.isnan(numbers))
    return rows, numbers[rows]


def class_labels(cells: Cells, classes: Sequence[Any], task: str, name: str) -> np.ndarray:
    """Integers if all the labels are whole numbers and no class is text, and otherwise text."""
    if task == "regression":
        raise ValueError(f"A regression needs numbers, but the column {name!r} holds text.")
    values = cells.values
    if not isinstance(values, list):
        values = values.tolist()
    label_by_value = _label_by_value(values, classes)
    labels = set(label_by_value.values())
    if len(labels) > _most_classes(task, len(values)):
        raise ValueError(
            f"The column {name!r} has {len(labels):,} different values in {len(values):,} rows: "
            "too many for classes. Check --target, and that numbers have no text among them."
        )
    y = np.array([label_by_value[value] for value in values])
    has_text_classes = any(isinstance(label, str) for label in classes)
    if not has_text_classes and all(map(_WHOLE_NUMBER.fullmatch, labels)):
        return y.astype(np.int64)
    return y


def _label_by_value(values: list[Any], classes: Sequence[Any]) -> dict[Any, str]:
    """Values of one level, such as 7 and "007", get one label: the model's, or else the first.

    A new model keeps apart the texts that differ only in their zeros.
    """
    exact_labels = set(map(str, classes))
    if not exact_labels:
        exact_labels = set(differing_in_zeros(set(values)))
    label_by_level = {level_of(label): str(label) for label in classes}
    label_by_value = {}
    for value in dict.fromkeys(values):
        label = str(value).strip() if isinstance(value, str | bool) else level_of(value)
        if label not in exact_labels:
            label = label_by_level.setdefault(level_of(label), label)
        label_by_value[value] = label
    return label_by_value


def _most_classes(task: str, rows: int) -> float:
    if task != "auto":
        return _MOST_CLASSES
    # Where nobody asked for classes, many labels with under two rows each suggest a wrong column.
    plausible = max(_MOST_NUMBERED_CLASSES, rows / 2)
    return min(plausible, _MOST_CLASSES)


def _are_classes(target: Column, numbers: np.ndarray, table_options: TableOptions) -> bool:
    """A few whole numbers that repeat; or many that count up, and are about equally common."""
    if target.kind != "number" or target.name in table_options.kinds:
        return False
    distinct, counts = np.unique(numbers, return_counts=True)
    are_whole = (distinct == distinct.round()).all()
    fit_int64 = abs(distinct).max() < 2**63
    if not (are_whole and fit_int64):
        return False
    if len(distinct) <= 2:
        return True
    if len(distinct) <= _FEW_CLASSES:
        return bool(counts.mean() >= _LEAST_ROWS_PER_CLASS)
    if len(distinct) > _MOST_NUMBERED_CLASSES:
        return False
    count_up = distinct[0] in (0, 1) and distinct[-1] - distinct[0] == len(distinct) - 1
    least_rows = max(_LEAST_ROWS_PER_CLASS, _LEAST_SHARE_OF_MEAN_CLASS * counts.mean())
    return bool(count_up and counts.min() >= least_rows)
