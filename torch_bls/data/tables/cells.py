"""Gaps, and the codes of a category's levels.

A level's code is a hash, so rows can be read, sampled and fingerprinted before any is learnt.
"""

import hashlib
import math
import re
import unicodedata
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

GAP_SPELLINGS = frozenset(
    ["", *"na n/a n.a. #n/a #na <na> nan nat null none ? - -- — . #value! #div/0! #nv".split()]  # noqa: SIM905
)
# Further gaps. A column saves these with its own, since an earlier model may know one as a level.
SHEET_ERRORS = ("#num!", "#ref!", "#name?", "#null!", "#spill!", "#calc!")
TRUTH = {"true": 1, "false": 0}

_GAP_TYPES = ("NAType", "NaTType")  # pandas' own
_WHOLE_NUMBER = re.compile(r"-?\d{1,30}(\.0*)?")  # longer digits stay text; saved codes rely on it
_CODE_BYTES = 6  # 48 bits, which float64 holds exactly


@dataclass(frozen=True)
class Uncalculated:
    """A workbook's formula whose value was not saved. A column that is read must have none."""

    place: str

    def __str__(self) -> str:
        return "(a formula with no saved value)"


def require_calculated(values: Iterable[Any], column_name: str) -> None:
    for value in values:
        if isinstance(value, Uncalculated):
            raise ValueError(
                f"{value.place}: the column {column_name!r} has a formula with no saved value. "
                "Open the workbook in a spreadsheet program and save it, which calculates it."
            )


def is_gap(value: Any, words: Collection[str] = ()) -> bool:
    """Whether a cell is missing. `words` are further spellings of a gap, in lower case.

    Among categories a gap is a level too, so an answer such as "None" is not lost.
    """
    if isinstance(value, str):
        text = value.strip().lower()
        return text in GAP_SPELLINGS or text in words
    if isinstance(value, Real | Decimal):
        if not isinstance(value, int) and math.isnan(value):  # an int may be past any float
            return True
        return len(words) > 0 and level_of(value) in words
    return value is None or type(value).__name__ in _GAP_TYPES


def level_of(value: Any, verbatim: Collection[str] = ()) -> str:
    """One spelling for 7, 7.0 and "007", since readers differ in which they make of a file.

    The texts in `verbatim` keep their zeros.
    """
    text = unicodedata.normalize("NFC", str(value).strip())
    if text in verbatim and isinstance(value, str):
        return text
    if text.lower() in TRUTH:
        return str(TRUTH[text.lower()])
    if _WHOLE_NUMBER.fullmatch(text):
        digits = text.partition(".")[0]
        return str(int(digits))
    return text


def differing_in_zeros(values: Iterable[Any]) -> tuple[str, ...]:
    """The texts that must keep their zeros to stay apart, such as "042" beside "0042" or "42"."""
    texts_by_level: dict[str, set[str]] = {}
    for value in values:
        if isinstance(value, str) and _WHOLE_NUMBER.fullmatch(value.strip()):
            texts_by_level.setdefault(level_of(value), set()).add(value.strip())
    verbatim: set[str] = set()
    for level, texts in texts_by_level.items():
        # "7.0" is only how a program writes 7 in a column that has gaps.
        codes = {text.removesuffix(".0") for text in texts}
        if len(codes) > 1:
            verbatim |= texts - {level, f"{level}.0"}
    return tuple(sorted(verbatim))


def code_of(level: str) -> int:
    """The hash that stands for a level. Saved models depend on it."""
    hashed = hashlib.blake2b(level.encode(errors="replace"), digest_size=_CODE_BYTES)
    return int.from_bytes(hashed.digest())


def note_spelling(names: dict[int, str], code: int, spelling: str) -> None:
    """Of a level's spellings, keep the least, which does not depend on the order of the rows."""
    names[code] = min(spelling, names.get(code, spelling))
