"""Cells of targets: which are missing, and which list several labels."""

import json
import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from torch_bls.data.tables.cells import TRUTH, is_gap
from torch_bls.data.tables.spellings import number_of
from torch_bls.errors import warn

# These spell a gap among inputs. As targets they are labels, unless the user names them as gaps.
_LABELS_LIKE_GAPS = ("none", "-", "--", ".")
_INDICATOR = r"\s*(?:[01](?:\.0)?|true|false)\s*"
_INDICATORS = re.compile(rf"\[{_INDICATOR}(?:,{_INDICATOR})+\]")


def missing_labels(
    labels: Iterable[Any],
    gaps: Collection[str] = (),
    classes: Sequence[Any] = (),
    is_category: bool = False,
) -> set[Any]:
    """`classes` are a model's own, and `is_category` is the user's word."""
    distinct = set(labels)
    missing = {label for label in distinct if _is_missing(label, gaps)}
    others = [str(label).strip() for label in distinct - missing]
    for label in [label for label in missing if str(label).strip().lower() == "na"]:
        if "na" not in gaps and _is_code(label.strip(), others, classes, is_category):
            missing.remove(label)
    return missing


def _is_missing(label: Any, gaps: Collection[str]) -> bool:
    if isinstance(label, str):
        text = label.strip().lower()
        if text in _LABELS_LIKE_GAPS:
            return text in gaps
    return is_gap(label, gaps)


def _is_code(label: str, others: list[str], classes: Sequence[Any], is_category: bool) -> bool:
    """Whether "NA" is North America or sodium, and not R's word for a gap."""
    if label in classes:
        return True
    if is_category:
        return not all(text.lower() in TRUTH or number_of(text, ".") is not None for text in others)
    if len(classes) or not others or not all(_is_written_like(label, text) for text in others):
        return False
    warn(f"{label!r} is taken for a class, like the other codes. If it is a gap, pass --gaps NA.")
    return True


def _is_written_like(label: str, other: str) -> bool:
    if label.istitle():  # as the symbols of elements are
        return other.istitle() and len(other) <= len(label)
    return label.isupper() and other.isupper() and len(other) == len(label)


def indicator_lists(values: Any, name: str) -> tuple[np.ndarray, np.ndarray] | None:
    """The rows that have a target and their labels, if all are lists such as [0, 1, 1]."""
    if not isinstance(values, list):
        return None
    rows = []
    lists = []
    for row, value in enumerate(values):
        if is_gap(value):
            continue
        text = str(value).strip().lower()
        if not _INDICATORS.fullmatch(text):
            return None
        rows.append(row)
        lists.append(json.loads(text))
    lengths = sorted(set(map(len, lists)))
    if len(lengths) > 1:
        raise ValueError(
            f"The column {name!r} has lists of {lengths[0]} and of {lengths[-1]} labels. Give "
            "every row a 0 or a 1 for each label."
        )
    return (np.array(rows), np.array(lists, dtype=bool)) if rows else None
