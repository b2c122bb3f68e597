"""A file of series as one array of (rows, channels, steps), padded with NaN, and its targets."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np

from torch_bls.cli.readers import limits, series_text
from torch_bls.cli.readers.decoding import decoded, lines_of
from torch_bls.cli.readers.delimited import require_few_fields
from torch_bls.cli.readers.headers import are_consecutive, are_mostly_values, is_numbered_header
from torch_bls.cli.readers.labelled import class_labels
from torch_bls.cli.readers.labels import missing_labels
from torch_bls.cli.readers.margins import is_value
from torch_bls.cli.readers.series_text import Case, Lines
from torch_bls.cli.readers.unpacked import size_of, unpacked
from torch_bls.data.inputs import InputForm
from torch_bls.data.series import time_axis_of
from torch_bls.data.tables.cells import is_gap
from torch_bls.data.tables.frames import Cells
from torch_bls.errors import warn

_ARCHIVE_NAME = re.compile(r".+_(TRAIN|TEST)(?i:(\.tsv|\.txt)?(\.gz)?)")
_JUDGED_LINES = 50
_LEAST_STEPS = 8  # under another name, a shorter row is more likely of a table with no header
_FEW_CLASSES = 10  # up to so many whole numbers are classes, however seldom they repeat
_PADDING_STEPS = 2  # the fewest that show `fit` which axis is time


def is_series(path: Path, options: Mapping[str, Any], columns: Sequence[str] | None = None) -> bool:
    """Whether this is a .ts file, or a .tsv file of numbers with no header.

    `columns` are those of the model, if it reads a table.
    """
    if not path.is_file():
        return False
    if _suffix(path) == ".ts":
        return True
    has_archive_name = _ARCHIVE_NAME.fullmatch(path.name) is not None
    if "target" in options or not (has_archive_name or _suffix(path) == ".tsv"):
        return False
    rows = _first_rows(path, options)
    if not rows:
        return False
    if columns and len(set(columns).intersection(rows[0])) > len(columns) / 2:
        return False
    label, *steps = rows[0]
    is_label = _is_number(label) or any(row[0] == label for row in rows[1:])
    if not is_label or are_consecutive(rows[0]):
        return False
    if _has_header(rows, has_archive_name):
        return False
    # A word among the steps is for the reader to name.
    if has_archive_name and _is_number(label):
        return True
    if not are_mostly_values([step for step in steps if not is_gap(step)]):
        return False
    return has_archive_name or len(steps) >= _LEAST_STEPS


def labelled_series(
    path: Path, options: Mapping[str, Any], task: str = "auto", classes: Sequence[Any] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """The series that have a target. The dtype of the targets says which task they are for."""
    given = sorted(options.keys() & {"target", "columns", "gaps"})
    if given:
        raise ValueError(f"--{given[0]} is for a table's columns, but {path} holds series.")
    cases, own_task = _read(path, options, has_labels=True)
    missing = missing_labels([case.label for case in cases], classes=classes)
    labelled = [case for case in cases if case.label not in missing]
    if not labelled:
        raise ValueError(f"{path} has no classes or targets, so only predict can take it.")
    if len(labelled) < len(cases):
        warn(f"{path}: {len(cases) - len(labelled):,} series with no target are skipped.")
    labels = [str(case.label) for case in labelled]
    if own_task is None:
        own_task = "regression" if any(map(_is_fraction, labels)) else "classification"
        labels = list(map(_without_exponent, labels))
        if task == "auto" and own_task == "classification":
            _warn_of_quantities(labels, path)
    elif task == "auto" and own_task == "classification" and _are_measured(labels):
        warn(
            f"{path} declares classes, as sktime does for any target, but they are fractions that "
            "seldom repeat, and are read as a regression. If not, pass --task classification."
        )
        own_task = "regression"
    elif task == "auto" and own_task == "classification":
        _warn_of_quantities(labels, path)
    if task == "auto":
        task = own_task
    if task == "regression":
        targets = [
            series_text.numbers_of([str(case.label)], case.line, str(path)) for case in labelled
        ]
        y = np.concatenate(targets)
    else:
        y = class_labels(Cells(labels), classes, task, "label")
    return _padded(labelled, path), y


def input_series(path: Path, options: Mapping[str, Any], has_classes: bool) -> np.ndarray:
    """Every series, to predict for. `has_classes` is of the model."""
    has_labels = True
    if has_classes and _suffix(path) != ".ts":
        has_labels = not any(_is_fraction(row[0]) for row in _first_rows(path, options))
        if not has_labels:
            warn(f"{path}: the first column holds no classes, so it is read as the first step.")
    cases, _ = _read(path, options, has_labels)
    return _padded(cases, path)


def for_new_model(x: np.ndarray, path: Path, may_convolve: bool) -> np.ndarray:
    """`fit` takes the padded axis for time, or else a far longer one. This makes it the last."""
    if not may_convolve:
        if np.isnan(x).any():
            raise ValueError(
                f"{path} has series with gaps or of unequal lengths, which the nodes that you "
                "asked for cannot read. Leave out --features, --normalise and the --feature- flags."
            )
        return x
    if time_axis_of(x, "The series", is_asked=True) == 1:
        return x
    return np.pad(x, [(0, 0), (0, 0), (0, _PADDING_STEPS)], constant_values=np.nan)


def fit_settings(x: np.ndarray, y: np.ndarray) -> dict[str, str]:
    """What `fit` must be told, because the arrays alone do not show it."""
    settings = {"task": "regression" if y.dtype.kind == "f" else "classification"}
    if np.isnan(x).any() and time_axis_of(x, "The series", is_asked=False) is None:
        settings["features"] = "conv"  # or series so short would be rows that may have no gaps
    return settings


def for_model(x: np.ndarray, form: InputForm, path: Path) -> np.ndarray:
    """With the axes in the order of the model, which may have been fitted in Python."""
    if form.schema is not None:
        raise ValueError(
            f"{path} holds series, or a table with no header, but the model reads a table's "
            "columns by name. Add a header."
        )
    _, channels, steps = x.shape
    if len(form.shape) == 2 and form.time_axis is not None:
        needed = form.shape[1 - form.time_axis]
        if channels != needed:
            raise ValueError(
                f"{path} has series of {channels:,} channel(s), but the model reads {needed:,}. "
                "Give it the channels that it was trained on, in the same order."
            )
    if len(form.shape) == 2 and form.time_axis == 0:
        return x.swapaxes(1, 2)
    if form.time_axis is None and channels != steps and form.shape == (steps, channels):
        return x.swapaxes(1, 2)
    return x


def _are_measured(labels: list[str]) -> bool:
    distinct = set(labels)
    are_rare = len(distinct) > len(labels) / 2
    return are_rare and all(map(_is_number, distinct)) and any(map(_is_fraction, distinct))


def _warn_of_quantities(labels: list[str], path: Path) -> None:
    """The archive may have one series of each class, but then numbers its classes in turn."""
    distinct = set(labels)
    if len(distinct) <= max(_FEW_CLASSES, len(labels) / 2) or not all(map(_is_number, distinct)):
        return
    numbers = list(map(float, distinct))
    if max(numbers) - min(numbers) >= len(numbers):
        warn(
            f"{path}: the {len(distinct):,} different labels of {len(labels):,} series are taken "
            "as classes. If they are quantities, pass --task regression."
        )


def _has_header(rows: list[list[str]], has_archive_name: bool) -> bool:
    """Whether a first row that is mostly numbers names the columns all the same."""
    first, *others = rows
    has_word = not all(is_value(step) or is_gap(step) for step in first[1:])
    if has_archive_name:
        return has_word and is_numbered_header(first, others)
    return has_word or is_numbered_header(first, others)


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


@contextmanager
def _text(path: Path, options: Mapping[str, Any]) -> Iterator[IO[str]]:
    with unpacked(path) as file:
        limits.require_few_bytes(size_of(file), str(path))
        with decoded(file, str(path), options.get("encoding")) as text:
            yield text


def _filled_lines(text: IO[str], name: str) -> Lines:
    for line, content in enumerate(lines_of(text, name), 1):
        if content.strip("\x1a \t\r\n"):
            yield line, content.strip("\ufeff \r\n")


def _first_rows(path: Path, options: Mapping[str, Any]) -> list[list[str]]:
    # Whichever reader takes the file gives the warnings on its encoding.
    with warnings.catch_warnings(action="ignore"), _text(path, options) as text:
        lines = islice(_filled_lines(text, str(path)), _JUDGED_LINES)
        return [series_text.ucr_fields(content) for _, content in lines]


def _read(
    path: Path, options: Mapping[str, Any], has_labels: bool
) -> tuple[list[Case], str | None]:
    """The series, and their task if the file declares one. `has_labels` is for a .tsv file."""
    name = str(path)
    task = None
    with _text(path, options) as text:
        require_few_fields(text, ",\t", name)
        lines = _filled_lines(text, name)
        if _suffix(path) == ".ts":
            header = series_text.ts_header(lines, name)
            task = header.task
            found = series_text.ts_cases(lines, header, name)
        else:
            if has_labels and not _ARCHIVE_NAME.fullmatch(path.name):
                warn(f"{name} has no header, so each line is read as a label and then a series.")
            found = series_text.ucr_cases(lines, name, has_labels)
        cases = []
        longest = 0
        for case in found:
            cases.append(case)
            longest = max(longest, *map(len, case.channels))
            limits.require_few_cells(len(cases) * len(case.channels) * longest, name)
    if not cases:
        raise ValueError(f"{name} has a header but no series.")
    return cases, task


def _padded(cases: list[Case], path: Path) -> np.ndarray:
    longest = max(len(channel) for case in cases for channel in case.channels)
    x = np.full((len(cases), len(cases[0].channels), longest), np.nan)
    for series, case in zip(x, cases, strict=True):
        for channel, values in zip(series, case.channels, strict=True):
            channel[: len(values)] = values
        if np.isnan(series).all():
            raise ValueError(f"{path}, line {case.line}, has a series of only gaps. Remove it.")
    return x


def _is_number(text: str) -> bool:
    try:
        return bool(np.isfinite(float(text)))
    except ValueError:
        return False


def _is_fraction(text: str) -> bool:
    return _is_number(text) and not float(text).is_integer()


def _without_exponent(label: str) -> str:
    """The archive's earlier editions write the class 1 as 1.0000000e+00."""
    if "e" in label.lower() and _is_number(label) and not _is_fraction(label):
        return str(int(float(label)))
    return label
