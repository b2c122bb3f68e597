"""A table's cells as float64: numbers as they are, dates as seconds, categories as hashes.

A gap is NaN. The codes need no knowledge of other rows, so they can be made before calibration.
"""

import datetime
import hashlib
import math
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

KINDS = ("number", "date", "category")
GAP_SPELLINGS = frozenset(
    ["", *"na n/a n.a. #n/a #na <na> nan nat null none ? - -- — . #value! #div/0! #nv".split()]  # noqa: SIM905
)

_TRUTH = {"true": 1.0, "false": 0.0}
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE)
_PADDED_CODE = re.compile(r"0\d+")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")
_FEW_CODES = 32
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


def kind_of(cells: Sequence[Any]) -> str:
    """Of a column of Python objects or text."""
    values = [value for value in _distinct(cells) if not is_gap(value)]
    if not values:
        return "category"  # which takes whatever comes later
    if all(_seconds(value) is not None for value in values):
        return "date"
    if any(_number(value) is None for value in values):
        return "category"
    texts = [value.strip() for value in values if isinstance(value, str)]
    # Whole numbers that someone took the trouble to keep as text are codes, if few or padded.
    if texts and all(text.isdigit() for text in texts):
        is_code = len(texts) <= _FEW_CODES or any(map(_PADDED_CODE.fullmatch, texts))
        return "category" if is_code else "number"
    return "number"


def coded(cells: Sequence[Any], kind: str, column: str) -> np.ndarray:
    codes = {value: _code(value, kind, column) for value in _distinct(cells, column)}
    # NaN is not equal to itself, and so may not find its own entry.
    return np.fromiter((codes.get(value, math.nan) for value in cells), np.float64, len(cells))


def is_gap(value: Any) -> bool:
    """Among categories a gap is a level too, so an answer such as "None" is not lost."""
    if isinstance(value, str):
        return value.strip().lower() in GAP_SPELLINGS
    return value is None or (isinstance(value, Real | Decimal) and math.isnan(value))


def _distinct(cells: Sequence[Any], column: str | None = None) -> set[Any]:
    try:
        return set(cells)
    except TypeError:
        name = "A column" if column is None else f"The column {column!r}"
        raise TypeError(
            f"{name} holds lists or other containers. Spread them over columns of their own."
        ) from None


def _code(value: Any, kind: str, column: str) -> float:
    if is_gap(value):
        return math.nan
    if kind == "category":
        digest = hashlib.blake2b(_level(value).encode(errors="replace"), digest_size=6).digest()
        return float(int.from_bytes(digest))
    code = _seconds(value) if kind == "date" else _number(value)
    if code is None:
        raise ValueError(
            f"The column {column!r} held {kind}s at first, but now holds {str(value)[:40]!r}. "
            "Give it one type in all the data."
        )
    return code


def _level(value: Any) -> str:
    """One spelling for 7, 7.0 and "007", since readers differ in which they make of a file."""
    text = unicodedata.normalize("NFC", str(value).strip())
    if text.lower() in _TRUTH:
        return str(int(_TRUTH[text.lower()]))
    if re.fullmatch(r"-?\d{1,30}(\.0*)?", text):
        return str(int(text.partition(".")[0]))
    return text


def _number(value: Any) -> float | None:
    if isinstance(value, str):
        text = value.strip()
        return float(text) if _NUMBER.fullmatch(text) else _TRUTH.get(text.lower())
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, datetime.time):
        return 3600.0 * value.hour + 60 * value.minute + value.second
    return float(value) if isinstance(value, Real | Decimal | np.bool_) else None


def _seconds(value: Any) -> float | None:
    if isinstance(value, str) and _ISO_DATE.fullmatch(value.strip()):
        try:
            value = datetime.datetime.fromisoformat(value.strip())
        except ValueError:
            return None
    if hasattr(value, "to_timestamp"):  # a period of pandas
        value = value.to_timestamp()
    if not isinstance(value, datetime.date):
        return None
    if not isinstance(value, datetime.datetime):
        value = datetime.datetime(value.year, value.month, value.day)
    moment = value if value.tzinfo else value.replace(tzinfo=datetime.UTC)
    return float((moment - _EPOCH).total_seconds())
