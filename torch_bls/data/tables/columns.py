"""One column: learning how it is meant, and reading it so into float64 codes.

Numbers are themselves, dates are seconds by the local clock, levels are hashes, and a gap is NaN.
"""

import functools
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torch_bls.data.tables.cells import code_of, is_gap, level_of
from torch_bls.data.tables.frames import Cells, Origin
from torch_bls.data.tables.spellings import (
    clock_seconds,
    moment_of,
    number_of,
    zone_of,
)
from torch_bls.errors import warn

KINDS = ("number", "date", "category", "ignored")

_WAYS: dict[str, tuple[Callable[[Any, str], Any], tuple[str, str]]] = {
    "number": (number_of, (".", ",")),
    "date": (moment_of, ("dmy", "mdy")),
}
_MOST_STRAYS = 0.1  # of a column's different spellings
_FEW_CODES, _KEPT_STRAYS, _MOST_NAMES = 32, 16, 2**17
_PADDED_CODE = re.compile(r"0\d+")
_PLAINLY_DECIMAL = re.compile(r"\.(?!\d{3}(?!\d))|(?<!\d)0\.|\d{4}\.")


@dataclass(frozen=True)
class Column:
    name: str
    kind: str
    way: str | None = None  # the decimal mark, or the order of day and month, if it was shown
    zone: str | None = None  # whose clock tells a date's time of day
    gaps: tuple[str, ...] = ()  # further words for a gap, in lower case
    levels: tuple[str, ...] = ()  # those that the model knows
    has_time: bool = False  # whether dates that are targets have a time of day


@dataclass
class Parsed:
    """A column's different spellings as one kind, in each way that reads the most of them."""

    kind: str
    ways: dict[str, dict[Any, Any]] = field(default_factory=dict)
    strays: list[Any] = field(default_factory=list)

    @classmethod
    def of(cls, spellings: list[Any], kind: str, given: str | None, most_strays: float) -> "Parsed":
        best, (read, ways) = cls(kind), _WAYS[kind]
        for way in [given] if given else ways:
            values: dict[Any, Any] = {}
            strays: list[Any] = []
            for spelling in spellings:
                if (value := read(spelling, way)) is not None:
                    values[spelling] = value
                elif len(strays) + 1 > most_strays:
                    break
                else:
                    strays.append(spelling)
            else:
                if not best.ways or len(strays) < len(best.strays):
                    best, most_strays = cls(kind, {}, strays), len(strays)
                best.ways[way] = values
        return best

    @property
    def differing(self) -> Any:
        """A spelling whose value depends on the way, if nothing shows which is meant."""
        first, *others = self.ways.values()
        return next((s for other in others for s in first if first[s] != other.get(s)), None)


class Finding:
    """What a column's cells show by themselves. Other columns may settle what they leave open."""

    def __init__(self, column: Column, cells: Cells, origin: Origin | None) -> None:
        """`column` has the kind that the user gave, or "" for none."""
        self._column, self._origin, self._parsed = column, origin, Parsed("")
        self._is_given = bool(column.kind)
        kind, self._line = column.kind or cells.kind, ""
        if origin and kind in (None, "number") and origin.decimal != "," and self._is_plain(cells):
            self._column = replace(self._column, kind="number")
            return
        self._values = cells.values
        if isinstance(self._values, list) and kind in (None, *_WAYS):
            kind = self._parse(kind)
        self._column = replace(self._column, kind=kind or "category")
        self._line = _line_of(self._parsed.strays, self._values, origin)
        del self._values

    @property
    def shown_way(self) -> str | None:
        return next(iter(self._parsed.ways)) if len(self._parsed.ways) == 1 else self._column.way

    def column(self, shown: Mapping[str, str]) -> Column:
        """`shown` has the way of each kind on which the table's columns agree."""
        column, parsed = self._column, self._parsed
        way = self.shown_way or shown.get(column.kind)
        if not parsed.ways:
            return replace(column, way=way)
        way = way or _guessed_way(column, parsed, self._origin)
        if parsed.strays:
            _report_strays(column, parsed.strays, self._origin, self._line, not self._is_given)
        words = (str(stray).strip().lower() for stray in parsed.strays[:_KEPT_STRAYS])
        values = parsed.ways.get(way or "") or next(iter(parsed.ways.values()))
        zone = zone_of(values.values()) if column.kind == "date" else None
        return replace(column, way=way, zone=zone, gaps=(*column.gaps, *words))

    def _is_plain(self, cells: Cells) -> bool:
        """Whether a file's column is numbers that can be read in only one way."""
        if cells.plain_numbers is None or np.isnan(cells.plain_numbers).all():
            return False
        if any(map(_PLAINLY_DECIMAL.search, cells.texts())):
            self._column = replace(self._column, way=".")
            return True
        return not any("." in text or re.search(r"\0\s*0\d", "\0" + text) for text in cells.texts())

    def _parse(self, kind: str | None) -> str | None:
        values, origin = self._values, self._origin
        spellings = _spellings(values, self._column)
        if not spellings:
            return kind  # a category takes whatever comes later
        most = math.inf if kind else _MOST_STRAYS * len(spellings) - 1e-9
        for tried in [kind] if kind else ["date", "number"]:
            parsed = Parsed.of(spellings, tried, _given_way(tried, origin), most)
            if parsed.ways and (kind or not _are_codes(parsed, is_typed=origin is None)):
                self._parsed = parsed
                return tried
        return None


def coded(
    column: Column,
    cells: Cells,
    origin: Origin | None = None,
    names: dict[int, str] | None = None,
    in_any_case: bool = False,
) -> np.ndarray:
    """`names` takes in the spelling of each level. With `in_any_case`, a level that the model does
    not know counts as one that it knows in another letter case."""
    if column.kind == "number" and cells.kind is None and cells.plain_numbers is not None:
        point = _given_way("number", origin) or column.way or _usual_point(origin)
        if point == "." or not any("." in text for text in cells.texts()):
            return _without_gap_numbers(cells.plain_numbers, column)
    values = cells.values
    if isinstance(values, np.ndarray):
        if column.kind == cells.kind or np.isnan(values).all():
            return _without_gap_numbers(values, column) if column.kind == "number" else values
        if cells.kind == "date" and column.kind == "number":
            raise ValueError(f"The column {column.name!r} holds dates now, but did not at first.")
        values = values.tolist()
    spellings = _spellings(values, column)
    if column.kind == "category":
        codes = _level_codes(column, spellings, names, in_any_case)
    else:
        codes = _parsed_codes(column, spellings, values, origin)
    # NaN is not equal to itself, and so may not find its own entry.
    return np.fromiter((codes.get(value, math.nan) for value in values), np.float64, len(values))


def _spellings(values: list[Any], column: Column) -> list[Any]:
    try:
        return [value for value in dict.fromkeys(values) if not is_gap(value, column.gaps)]
    except TypeError:
        raise TypeError(
            f"The column {column.name!r} holds lists or other containers. Spread them over columns "
            f"of their own, or pass columns={{{column.name!r}: 'ignore'}}."
        ) from None


def _level_codes(
    column: Column, spellings: list[Any], names: dict[int, str] | None, in_any_case: bool
) -> dict[Any, float]:
    known, folded = _known_levels(column.levels if in_any_case else ())
    codes: dict[Any, float] = {}
    for spelling in spellings:
        if (level := level_of(spelling)) not in known:
            level = folded.get(level.casefold(), level)
        codes[spelling] = code = code_of(level)
        if names is not None and len(names) < _MOST_NAMES:
            # As text it keeps its own spelling, which an exported model must recognise.
            names.setdefault(code, spelling.strip() if isinstance(spelling, str) else level)
    return codes


@functools.lru_cache(maxsize=256)
def _known_levels(spellings: tuple[str, ...]) -> tuple[set[str], dict[str, str]]:
    levels = [level_of(spelling) for spelling in spellings]
    return set(levels), {level.casefold(): level for level in levels}


def _parsed_codes(
    column: Column, spellings: list[Any], values: list[Any], origin: Origin | None
) -> dict[Any, float]:
    kind, given = column.kind, _given_way(column.kind, origin)
    own = Parsed.of(spellings, kind, given or column.way, math.inf)
    parsed = Parsed.of(spellings, kind, given, math.inf) if own.strays and column.way else own
    way = next((way for way in (given, column.way) if way in parsed.ways), None)
    way = way or (_guessed_way(column, parsed, origin) if len(parsed.ways) > 1 else None)
    found = parsed.ways[way or next(iter(parsed.ways))]
    before = own.ways.get(column.way or "", {})
    if changed := [s for s in before if s in found and found[s] != before[s]]:
        warn(
            f"{_place(column, origin)} is spelled otherwise than in training, so {changed[0]!r} is "
            f"read as {found[changed[0]]}. Spell it as in training."
        )
    if parsed.strays:
        stray_set = set(parsed.strays)
        if origin is None and 2 * sum(value in stray_set for value in values) > len(values):
            raise ValueError(
                f"The column {column.name!r} held {kind}s at first, but now holds "
                f"{str(parsed.strays[0])[:40]!r}. Give it one type in all the data."
            )
        _report_strays(
            column, parsed.strays, origin, _line_of(parsed.strays, values, origin), False
        )
    if kind == "number":
        return found
    return {spelling: clock_seconds(moment, column.zone) for spelling, moment in found.items()}


def gap_numbers(column: Column) -> list[float]:
    return [number for word in column.gaps if (number := number_of(word, ".")) is not None]


def _without_gap_numbers(numbers: np.ndarray, column: Column) -> np.ndarray:
    codes = gap_numbers(column)
    return np.where(np.isin(numbers, codes), np.nan, numbers) if codes else numbers


def _are_codes(parsed: Parsed, is_typed: bool) -> bool:
    """Digits that are padded; or that are few, and that someone chose to keep as text."""
    texts = [s.strip() for s in next(iter(parsed.ways.values())) if isinstance(s, str)]
    if parsed.kind != "number" or not texts or not all(text.isdigit() for text in texts):
        return False
    return (is_typed and len(texts) <= _FEW_CODES) or any(map(_PADDED_CODE.fullmatch, texts))


def _given_way(kind: str, origin: Origin | None) -> str | None:
    return {"number": origin.decimal, "date": origin.date_order}.get(kind) if origin else None


def _usual_point(origin: Origin | None) -> str | None:
    return None if origin and origin.delimiter == ";" else "."


def _guessed_way(column: Column, parsed: Parsed, origin: Origin | None) -> str | None:
    """None where the way makes no difference."""
    if (spelling := parsed.differing) is None:
        return None
    if column.kind == "date":
        doubt, fix, guess = "may have its day or its month first", "--date-order dmy or mdy", "mdy"
        if "." in spelling.split()[0]:
            return "dmy"
    else:
        doubt, fix, guess = "may mark decimals or thousands", "--decimal , or --decimal .", "."
        if _usual_point(origin) and "," not in spelling:
            return "."
        if not _usual_point(origin):  # semicolons go with decimal commas
            first, second = parsed.ways.values()
            if "," in spelling or any(100 <= abs(v) == abs(second[s]) for s, v in first.items()):
                return ","
            warn(
                f"{_place(column, origin)}: {spelling!r} is read as a decimal. "
                f"If it is not, pass --decimal ,"
            )
            return "."
    if origin is not None:
        raise ValueError(f"{_place(column, origin)}: {spelling!r} {doubt}. Say which with {fix}")
    warn(
        f"{_place(column, origin)}: {spelling!r} {doubt}, and is read as "
        f"{parsed.ways[guess][spelling]}. If that is wrong, convert the column first."
    )
    return guess


def _report_strays(
    column: Column, strays: list[Any], origin: Origin | None, line: str, may_refuse: bool
) -> None:
    word, name = str(strays[0]).strip()[:40], column.name
    fault = f"{_place(column, origin)} holds {column.kind}s, but {line}has {word!r}"
    if origin is not None and may_refuse:
        raise ValueError(
            f"{fault}. If that means a gap, pass --gaps {word!r}; or give the column's kind, as in "
            f"--columns '{name}={column.kind}', with category or ignore as the other choices."
        )
    warn(
        f"{fault}. Such cells ({len(strays):,} different) are read as gaps. Correct them; or when "
        f"fitting, name them in gaps=, or pass columns={{{name!r}: 'category'}}."
    )


def _line_of(strays: list[Any], values: Any, origin: Origin | None) -> str:
    return f"line {origin.lines[values.index(strays[0])]} " if origin and strays else "also "


def _place(column: Column, origin: Origin | None) -> str:
    return f"{origin.name}, column {column.name!r}" if origin else f"The column {column.name!r}"
