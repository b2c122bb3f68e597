"""A table's file as inputs and targets."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torch_bls import checks
from torch_bls.data.files.delimited import MOST_CELLS, read_text_table
from torch_bls.data.labels import as_targets
from torch_bls.data.tables import cells
from torch_bls.data.tables.frames import Frame, as_frame
from torch_bls.data.tables.spellings import typed_columns
from torch_bls.errors import listed, warn

_TEXT, _PARQUET = (".csv", ".tsv", ".tab", ".txt"), (".parquet", ".pq")
_WORKBOOKS = (".xlsx", ".xls", ".ods")
_LABELS_LIKE_GAPS = ("none", "-", "--", ".")
_FEW_CLASSES, _MOST_NUMBERED_CLASSES, _MOST_CLASSES = 10, 100, 5000


def is_table(path: Path) -> bool:
    return path.suffix.lower() in (*_TEXT, *_PARQUET, *_WORKBOOKS) and not path.is_dir()


def read_table(
    path: Path, options: Mapping[str, Any], kinds: Mapping[str, str], has_target: bool = True
) -> Frame:
    """`kinds` are those of the columns that a model knows already."""
    if path.suffix.lower() in _PARQUET:
        return _parquet(path)
    for name, choices in (("decimal", (".", ",")), ("date_order", ("dmy", "mdy"))):
        checks.one_of(name, options.get(name, choices[0]), choices)
    table = read_text_table(path, [*kinds, *([options["target"]] if "target" in options else [])])
    if not table.lines:
        raise ValueError(f"{path} has a header but no rows.")
    as_text = {name for name, kind in kinds.items() if kind in ("category", "ignored")}
    if kinds and not has_target:
        as_text |= table.columns.keys() - kinds.keys()  # which nothing will read
    return as_frame(typed_columns(table, as_text, options, str(path)))


def labelled_table(
    path: Path, options: Mapping[str, Any], kinds: Mapping[str, str], task: str
) -> tuple[Frame, np.ndarray]:
    """The dtype of the targets says which task they are for."""
    frame = read_table(path, options, kinds)
    name = _target_name(path, frame.names, options.get("target"), kinds)
    inputs, values = frame.without(name)
    known = np.array([not _is_missing(value) for value in values], dtype=bool)
    if not known.any():
        raise ValueError(f"{path}: the column {name!r} is empty, so there is nothing to learn.")
    if not known.all():
        warn(f"{path}: {int((~known).sum()):,} row(s) with no {name!r} are skipped.")
        inputs, values = inputs[np.flatnonzero(known)], [v for v in values if not _is_missing(v)]
    return inputs, _for_task(as_targets(values, f"The column {name!r}"), task, name)


def _parquet(path: Path) -> Frame:
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise ValueError(f"Reading {path} needs pyarrow: pip install pyarrow") from None
    try:
        with parquet.ParquetFile(path) as file:
            if file.metadata.num_rows * file.metadata.num_columns > MOST_CELLS:
                raise ValueError(
                    f"{path} has over {MOST_CELLS:,} cells. Stream it to fit, in Python."
                )
            table = file.read()
    except pyarrow.ArrowException as error:
        raise ValueError(f"{path} is damaged, or is not Parquet: {error}") from error
    # pandas keeps an index as a column.
    return as_frame(
        table.select([n for n in table.column_names if not n.startswith("__index_level_")])
    )


def _target_name(
    path: Path, names: tuple[str, ...], target: str | None, kinds: Mapping[str, str]
) -> str:
    if target is None:
        found = [name for name in names if name not in kinds] if kinds else []
    else:
        found = (
            [target]
            if target in names
            else [n for n in names if n.lower() == target.strip().lower()]
        )
    if len(found) != 1:
        fault = (
            "Name the column to predict with --target"
            if target is None
            else f"There is no column {target!r}"
        )
        raise ValueError(f"{fault}. {path} has the columns {listed(names, 100)}.")
    return found[0]


def _is_missing(label: Any) -> bool:
    return (cells.is_gap(label) and str(label).lower() not in _LABELS_LIKE_GAPS) or label is None


def _for_task(y: np.ndarray, task: str, name: str) -> np.ndarray:
    distinct, counts = np.unique(y, return_counts=True)
    is_whole = (
        y.dtype.kind in "iuf"
        and bool((distinct == distinct.round()).all())
        and abs(distinct).max() < 2**63
    )
    if task == "regression" and y.dtype.kind == "U":
        raise ValueError(f"A regression needs numbers, but the column {name!r} holds text.")
    if task == "regression" or (
        task == "auto"
        and y.dtype.kind in "iuf"
        and not (is_whole and _are_classes(distinct, counts))
    ):
        return y.astype(np.float64)
    if len(distinct) > (
        _MOST_CLASSES
        if task != "auto"
        else min(_MOST_CLASSES, max(_MOST_NUMBERED_CLASSES, len(y) / 2))
    ):
        raise ValueError(
            f"The column {name!r} has {len(distinct):,} different values in {len(y):,} rows: too "
            "many for classes. Check --target, and that numbers have no text among them."
        )
    return y.astype(np.int64) if is_whole else y


def _are_classes(distinct: np.ndarray, counts: np.ndarray) -> bool:
    """A few whole numbers that come again; or many that count up, and are about equally common."""
    if len(distinct) <= _FEW_CLASSES:
        return len(distinct) <= 2 or bool(counts.mean() >= 3)
    is_numbering = distinct[0] in (0, 1) and distinct[-1] - distinct[0] == len(distinct) - 1
    is_even = counts.min() >= max(3, counts.mean() / 4)
    return bool(is_numbering and is_even and len(distinct) <= _MOST_NUMBERED_CLASSES)
