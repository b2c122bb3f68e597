"""One column: learning how it is meant, and reading it so into float64 codes.

Numbers are themselves, dates are seconds by the local clock, levels are hashes, and a gap is NaN.
"""

import functools
import math
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torch_bls.data.tables.cells import (
    SHEET_ERRORS,
    code_of,
    differing_in_zeros,
    is_gap,
    level_of,
    note_spelling,
    require_calculated,
)
from torch_bls.data.tables.folding import folded
from torch_bls.data.tables.frames import Cells, Origin, is_untyped
from torch_bls.data.tables.notations import (
    NOTATIONS,
    USUAL_NOTATIONS,
    Parsed,
    Reading,
    column_place,
    given_notation,
    guessed_notation,
    has_semicolons,
)
from torch_bls.data.tables.spellings import clock_seconds, number_of, zone_of
from torch_bls.data.tables.words import is_free_text, places_for, word_codes
from torch_bls.errors import warn

KINDS = ("number", "date", "category", "text", "ignored")

FEW_SPELLINGS = 64  # up to so many, how often each comes can decide a column's kind

# Numbers or dates must leave under this share of a column's spellings unread, or it is a category.
_STRAY_SHARE = 0.1
_STRAY_MARGIN = 1e-9  # keeps exactly that share out, however the product rounds
# However few the spellings, words are strays too if they fill one cell, or at most this share.
_RARE_CELL_SHARE = 0.02
_LEAST_CELLS_FOR_RARE = 20  # among fewer cells, one word may well be a level
_KEPT_STRAYS = 16  # a limit on the strays that a model remembers as words for a gap
_FEW_CODES = 32  # up to so many different texts of digits in a frame are labels, not quantities
_MOST_NAMES = 2**17  # a limit on the spellings of levels that are collected for one column
_INTEGER_BITS = 64  # of the longest integers that a typed column holds
_QUOTED_LETTERS = 40  # a limit on how much of a cell a message quotes

_PADDED_CODE = re.compile(r"0\d+")
_PADDED_CELL = re.compile(r"\0\s*0\d")  # among cells that each follow a NUL
# A point that cannot mark thousands: it is not before three digits, or is after 0 or four digits.
_PLAINLY_DECIMAL = re.compile(r"\.(?!\d{3}(?!\d))|(?<!\d)0\.|\d{4}\.")


@dataclass(frozen=True)
class Column:
    """How one column of a table is read."""

    name: str
    kind: str
    notation: str | None = None  # the decimal mark, or the order of day and month, if shown
    zone: str | None = None  # whose clock tells a date's time of day
    gaps: tuple[str, ...] = ()  # further words for a gap, in lower case
    levels: tuple[str, ...] = ()  # those that the model knows
    has_time: bool = False  # whether dates that are targets have a time of day
    verbatim: tuple[str, ...] = ()  # levels that only their zeros tell from another level
    is_kind_given: bool = False  # by the user, who then needs no advice on this column
    words: int = 0  # how many of a text are read
    is_folded: bool = False  # whether words and levels match by `folded`, or only in any case
    is_notation_fixed: bool = False  # so that no cell bears on how another is read

    def with_fixed_notation(self) -> "Column":
        if self.kind not in NOTATIONS:
            return self
        notation = self.notation or USUAL_NOTATIONS[self.kind]
        return replace(self, notation=notation, is_notation_fixed=True)


class Finding:
    """What a column's cells show by themselves. Other columns may settle what they leave open."""

    def __init__(self, column: Column, cells: Cells, origin: Origin | None) -> None:
        """`column` has the kind that the user gave, or "" for none."""
        self._origin = origin
        column = replace(column, is_kind_given=bool(column.kind))
        self._parsed: Parsed | None = None  # only for numbers or dates that were read one by one
        self._stray_place: str | None = None

        kind = column.kind if column.is_kind_given else cells.kind
        if kind in (None, "number"):
            plain_column = _as_plain_numbers(column, cells, origin)
            if plain_column is not None:
                self._column = plain_column
                return

        values = cells.values
        if isinstance(values, list) and (kind is None or kind in NOTATIONS):
            spellings = _spellings(values, column)
            if any(map(_is_sheet_error, spellings)):
                column = _with_error_gaps(column)
                spellings = _spellings(values, column)
            self._parsed = _parse(spellings, values, kind, origin)
        if self._parsed is not None:
            kind = self._parsed.kind
            self._stray_place = _first_stray_place(self._parsed.strays, values, origin)
        if kind is None and is_free_text(_spellings(values, column), values):
            kind = "text"
        if kind == "text":
            column = replace(column, words=places_for(_spellings(cells.objects(), column)))
        if kind is None:
            kind = "category"  # which takes whatever comes later, even if the column is empty now
        if kind == "category" and isinstance(values, list):
            column = replace(column, verbatim=differing_in_zeros(_spellings(values, column)))
        if kind == "category":
            column = _with_error_gaps(column)  # or a later one would be an unknown level
        self._column = replace(column, kind=kind, is_folded=kind in ("category", "text"))

    @property
    def shown_notation(self) -> str | None:
        """The notation, if the cells allow only one."""
        if self._parsed is not None and len(self._parsed.readings) == 1:
            return next(iter(self._parsed.readings))
        return self._column.notation

    def column(self, shown: Mapping[str, str]) -> Column:
        """The finished column. `shown` has each kind's notation, if the other columns agree."""
        column = self._column
        parsed = self._parsed
        notation = self.shown_notation
        if notation is None:
            notation = shown.get(column.kind)
        if parsed is None:
            return replace(column, notation=notation)

        if notation is None:
            notation = guessed_notation(column.name, parsed, self._origin)
        if parsed.strays:
            if self._origin is not None and is_untyped(self._origin) and not column.is_kind_given:
                raise _stray_error(column, parsed.strays, self._origin, self._stray_place)
            _warn_of_strays(column, parsed.strays, self._origin, self._stray_place)
        stray_words = [str(stray).strip().lower() for stray in parsed.strays[:_KEPT_STRAYS]]
        zone = None
        if column.kind == "date":
            zone = zone_of(parsed.reading(notation).values())
        return replace(column, notation=notation, zone=zone, gaps=(*column.gaps, *stray_words))


def _is_sheet_error(spelling: Any) -> bool:
    return isinstance(spelling, str) and spelling.strip().lower() in SHEET_ERRORS


def _with_error_gaps(column: Column) -> Column:
    gaps = dict.fromkeys((*column.gaps, *SHEET_ERRORS))
    return replace(column, gaps=tuple(gaps))


def _as_plain_numbers(column: Column, cells: Cells, origin: Origin | None) -> Column | None:
    """A quick answer for a file's column of numbers that can have only one meaning."""
    if origin is None or origin.is_typed or origin.decimal == ",":
        return None
    if cells.plain_numbers is None or np.isnan(cells.plain_numbers).all():
        return None
    if any(map(_PLAINLY_DECIMAL.search, cells.texts())):
        return replace(column, kind="number", notation=".")
    for text in cells.texts():
        # "1.234" may be over a thousand, and "007" may be a code.
        if "." in text or _PADDED_CELL.search("\0" + text):
            return None
    return replace(column, kind="number")


def _parse(
    spellings: list[Any], values: list[Any], kind: str | None, origin: Origin | None
) -> Parsed | None:
    """The spellings as `kind`; or without one, as dates or numbers if nearly all of them are."""
    if not spellings:
        return None
    if kind is not None:
        return Parsed.of(spellings, kind, given_notation(kind, origin), math.inf)
    most_strays = _STRAY_SHARE * len(spellings) - _STRAY_MARGIN
    for candidate in ("date", "number"):
        parsed = Parsed.of(spellings, candidate, given_notation(candidate, origin), most_strays)
        if parsed.readings and not _are_codes(parsed, is_typed=not is_untyped(origin)):
            return parsed
    return _with_rare_strays(spellings, values, origin)


def _with_rare_strays(
    spellings: list[Any], values: list[Any], origin: Origin | None
) -> Parsed | None:
    """A few different numbers or dates that fill nearly all the cells, and a word or two."""
    if len(spellings) > FEW_SPELLINGS:
        return None
    counts = Counter(values)
    filled = sum(counts[spelling] for spelling in spellings)
    if filled < _LEAST_CELLS_FOR_RARE:
        return None
    most_strays = max(1, _RARE_CELL_SHARE * filled)
    for kind in ("date", "number"):
        parsed = Parsed.of(spellings, kind, given_notation(kind, origin), most_strays)
        is_rare = 0 < sum(counts[stray] for stray in parsed.strays) <= most_strays
        # The word alone makes a frame keep such digits as text, so that shows no intent.
        if is_rare and not _are_codes(parsed, is_typed=False):
            return parsed
    return None


def _are_codes(parsed: Parsed, is_typed: bool) -> bool:
    """Whether digits name things: they are padded, or are few and someone kept them as text."""
    if parsed.kind != "number":
        return False
    texts = [spelling.strip() for spelling in parsed.reading() if isinstance(spelling, str)]
    if not texts or not all(text.isdigit() for text in texts):
        return False
    if is_typed and len(texts) <= _FEW_CODES:
        return True
    return any(map(_PADDED_CODE.fullmatch, texts))


def coded(
    column: Column,
    cells: Cells,
    origin: Origin | None = None,
    names: dict[int, str] | None = None,
    in_any_case: bool = False,
) -> np.ndarray:
    """The code of each cell.

    `names` takes in the spelling of each level. With `in_any_case`, a level that the model does
    not know counts as one that it knows in another letter case, or with other spaces.
    """
    plain_numbers = _usable_plain_numbers(column, cells, origin)
    if plain_numbers is not None:
        return _without_gap_numbers(plain_numbers, column)

    values = cells.values
    if isinstance(values, np.ndarray):
        if column.kind == cells.kind or np.isnan(values).all():
            if column.kind == "number":
                return _without_gap_numbers(values, column)
            return values
        if cells.kind == "date" and column.kind == "number":
            raise ValueError(f"The column {column.name!r} holds dates now, but did not at first.")
        values = values.tolist()

    spellings = _spellings(values, column)
    if column.kind == "category":
        codes = _level_codes(column, spellings, names, in_any_case)
        if names is not None and not in_any_case:
            _warn_of_merged_codes(column, spellings)
    else:
        codes = _parsed_codes(column, spellings, values, origin)
    # Gaps and strays have no entry.
    return np.fromiter((codes.get(value, math.nan) for value in values), np.float64, len(values))


def coded_words(column: Column, cells: Cells) -> np.ndarray:
    """(rows, column.words), for a column of text."""
    values = cells.objects()
    _spellings(values, column)  # which refuses containers
    return word_codes(values, column.words, column.gaps, column.is_folded)


def _usable_plain_numbers(column: Column, cells: Cells, origin: Origin | None) -> np.ndarray | None:
    """Numbers; or text as `float` reads it, unless its points may mark thousands. This is quick."""
    if column.kind != "number":
        return None
    kind = cells.kind
    if kind is not None:
        values = cells.values
        return values if kind == "number" and isinstance(values, np.ndarray) else None
    if cells.are_floats:
        return np.array(cells.values, dtype=np.float64)
    if cells.plain_numbers is None:
        return None
    notation = _expected_notation(column, origin)
    if notation is None and not has_semicolons(origin):
        notation = "."
    if notation != "." and any("." in text for text in cells.texts()):
        return None
    return cells.plain_numbers


def _expected_notation(column: Column, origin: Origin | None) -> str | None:
    """The one that the user gave, or else that of the training data."""
    given = given_notation(column.kind, origin)
    if given is not None:
        return given
    return column.notation


def _spellings(values: list[Any], column: Column) -> list[Any]:
    """The different values that are not gaps, in the order in which they first appear."""
    try:
        distinct = dict.fromkeys(values)
    except TypeError:
        raise TypeError(
            f"The column {column.name!r} holds lists or other containers. Spread them over columns "
            f"of their own, or pass columns={{{column.name!r}: 'ignore'}}."
        ) from None
    require_calculated(distinct, column.name)
    return [value for value in distinct if not is_gap(value, column.gaps)]


def _level_codes(
    column: Column, spellings: list[Any], names: dict[int, str] | None, in_any_case: bool
) -> dict[Any, float]:
    known, by_folded_text = _known_levels(column.levels, column.verbatim, column.is_folded)
    verbatim = set(column.verbatim)
    codes: dict[Any, float] = {}
    for spelling in spellings:
        level = level_of(spelling, verbatim)
        if level not in known and in_any_case:
            alike = (by_folded_text.get(form) for form in _folded(level, column.is_folded))
            level = next(filter(None, alike), level)
        if level not in known and _is_known_rounded(spelling, known):
            level = level_of(float(spelling))
        code = code_of(level)
        codes[spelling] = code
        if names is not None and len(names) < _MOST_NAMES:
            # Text keeps its own spelling, which an exported model must recognise.
            name = spelling.strip() if isinstance(spelling, str) else level
            note_spelling(names, code, name)
    return codes


def _is_known_rounded(spelling: Any, known: set[str]) -> bool:
    """Whether this is a long integer that the model met as a float, as beside a gap."""
    if not isinstance(spelling, int):
        return False
    return spelling.bit_length() <= _INTEGER_BITS and f"{float(spelling)}" in known


def _warn_of_merged_codes(column: Column, spellings: list[Any]) -> None:
    """Rows that were summed under one code cannot be told apart afterwards."""
    verbatim = set(column.verbatim)
    merged = differing_in_zeros(text for text in spellings if str(text).strip() not in verbatim)
    if merged:
        warn(
            f"The column {column.name!r} has codes that differ only in their zeros, such as "
            f"{merged[0]!r}. Its first rows had no such pair, so they count as one level. If they "
            "differ in meaning, fit on one table that has both."
        )


@functools.lru_cache(maxsize=4096)  # each batch asks again, for each column
def _known_levels(
    spellings: tuple[str, ...], verbatim: tuple[str, ...], is_folded: bool
) -> tuple[set[str], dict[str, str]]:
    """A model's levels, and the same by their folded text."""
    levels = [level_of(spelling, verbatim) for spelling in spellings]
    forms = {level: _folded(level, is_folded) for level in levels}
    by_loosest = {forms[level][-1]: level for level in levels}
    return set(levels), by_loosest | {forms[level][0]: level for level in levels}


def _folded(level: str, is_folded: bool) -> list[str]:
    """In one letter case and with plain spaces; and then more loosely."""
    forms = [level.casefold(), folded(level)] if is_folded else [level.casefold()]
    return [" ".join(form.split()) for form in forms]


def _parsed_codes(
    column: Column, spellings: list[Any], values: list[Any], origin: Origin | None
) -> dict[Any, float]:
    """The code of each spelling of a number or a date."""
    as_expected = Parsed.of(spellings, column.kind, _expected_notation(column, origin), math.inf)
    parsed = as_expected
    if as_expected.strays and column.notation and not column.is_notation_fixed:
        # These cells may be in another notation than the training data were.
        parsed = Parsed.of(spellings, column.kind, given_notation(column.kind, origin), math.inf)
    reading = parsed.reading(_chosen_notation(column, parsed, origin))

    if column.notation is not None and column.notation in as_expected.readings:
        _warn_of_changed_values(column, as_expected.readings[column.notation], reading, origin)
    if parsed.strays:
        if not is_untyped(origin):
            _require_few_strays(column, parsed.strays, values)
        place = _first_stray_place(parsed.strays, values, origin)
        _warn_of_strays(column, parsed.strays, origin, place)

    if column.kind == "number":
        return reading
    return {spelling: clock_seconds(moment, column.zone) for spelling, moment in reading.items()}


def _chosen_notation(column: Column, parsed: Parsed, origin: Origin | None) -> str | None:
    """The expected notation if it is among the best, or else a guess. None if any will do."""
    expected = _expected_notation(column, origin)
    if expected in parsed.readings:
        return expected
    return guessed_notation(column.name, parsed, origin)


def _warn_of_changed_values(
    column: Column, as_in_training: Reading, reading: Reading, origin: Origin | None
) -> None:
    for spelling, trained_value in as_in_training.items():
        if spelling in reading and reading[spelling] != trained_value:
            warn(
                f"{column_place(column.name, origin)} is spelled otherwise than in training, so "
                f"{spelling!r} is read as {reading[spelling]}. Spell it as in training."
            )
            return


def gap_numbers(column: Column) -> list[float]:
    """The column's words for a gap that are numbers, such as -999."""
    numbers = [number_of(word, ".") for word in column.gaps]
    return [number for number in numbers if number is not None]


def _without_gap_numbers(numbers: np.ndarray, column: Column) -> np.ndarray:
    gaps = gap_numbers(column) if column.gaps else None
    if not gaps:
        return numbers
    return np.where(np.isin(numbers, gaps), np.nan, numbers)


def _require_few_strays(column: Column, strays: list[Any], values: list[Any]) -> None:
    """If most cells are strays, the column has changed its kind."""
    stray_set = set(strays)
    stray_cells = [value for value in values if value in stray_set]
    if len(stray_cells) > len(values) / 2:
        raise ValueError(
            f"The column {column.name!r} held {column.kind}s at first, but now holds "
            f"{str(strays[0])[:_QUOTED_LETTERS]!r}. Give it one type in all the data."
        )


def _first_stray_place(strays: list[Any], values: list[Any], origin: Origin | None) -> str | None:
    if origin is None or not strays:
        return None
    return origin.place(values.index(strays[0]))


def _stray_error(column: Column, strays: list[Any], origin: Origin, line: str | None) -> ValueError:
    word = _stray_word(strays)
    return ValueError(
        f"{_stray_fault(column, word, origin, line)}. If that means a gap, pass --gaps {word!r}; "
        f"or give the column's kind, as in --columns '{column.name}={column.kind}', with category "
        "or ignore as the other choices."
    )


def _warn_of_strays(
    column: Column, strays: list[Any], origin: Origin | None, line: str | None
) -> None:
    fault = _stray_fault(column, _stray_word(strays), origin, line)
    warn(
        f"{fault}. Such cells ({len(strays):,} different) are read as gaps. Correct them; or when "
        f"fitting, name them in gaps=, or pass columns={{{column.name!r}: 'category'}}."
    )


def _stray_word(strays: list[Any]) -> str:
    """The stray that a message quotes."""
    return str(strays[0]).strip()[:_QUOTED_LETTERS]


def _stray_fault(column: Column, word: str, origin: Origin | None, line: str | None) -> str:
    place = column_place(column.name, origin)
    if line is None:
        return f"{place} holds {column.kind}s, but also has {word!r}"
    return f"{place} holds {column.kind}s, but {line} has {word!r}"
