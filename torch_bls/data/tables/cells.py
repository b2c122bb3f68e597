"""Gaps, and the codes of a category's levels.

A level's code is a hash, so rows can be read, sampled and fingerprinted before any is learnt.
"""

import hashlib
import math
import re
import unicodedata
from collections.abc import Collection
from decimal import Decimal
from numbers import Real
from typing import Any

GAP_SPELLINGS = frozenset(
    ["", *"na n/a n.a. #n/a #na <na> nan nat null none ? - -- — . #value! #div/0! #nv".split()]  # noqa: SIM905
)
TRUTH = {"true": 1, "false": 0}

_GAP_TYPES = ("NAType", "NaTType")  # pandas' own


def is_gap(value: Any, words: Collection[str] = ()) -> bool:
    """Among categories a gap is a level too, so an answer such as "None" is not lost."""
    if isinstance(value, str):
        return (text := value.strip().lower()) in GAP_SPELLINGS or text in words
    if isinstance(value, Real | Decimal):
        return math.isnan(value) or (bool(words) and level_of(value) in words)
    return value is None or type(value).__name__ in _GAP_TYPES


def level_of(value: Any) -> str:
    """One spelling for 7, 7.0 and "007", since readers differ in which they make of a file."""
    text = unicodedata.normalize("NFC", str(value).strip())
    if text.lower() in TRUTH:
        return str(TRUTH[text.lower()])
    if re.fullmatch(r"-?\d{1,30}(\.0*)?", text):
        return str(int(text.partition(".")[0]))
    return text


def code_of(level: str) -> int:
    return int.from_bytes(hashlib.blake2b(level.encode(errors="replace"), digest_size=6).digest())
