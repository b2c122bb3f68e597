"""A column's notation: the decimal mark of its numbers, or the order of day and month in its dates.

A spelling is one of the different cells of a column. A stray is a spelling that cannot be read as
the column's kind, such as a word among numbers.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch_bls.data.tables.frames import Origin, is_untyped
from torch_bls.data.tables.spellings import moment_of, number_of
from torch_bls.errors import warn

NOTATIONS = {"number": (".", ","), "date": ("dmy", "mdy")}
USUAL_NOTATIONS = {"number": ".", "date": "mdy"}

Reading = dict[Any, Any]  # each spelling's number or moment, in one notation

_READERS: dict[str, Callable[[Any, str], Any]] = {"number": number_of, "date": moment_of}
_LEAST_LARGE_NUMBER = 100  # beside numbers so large, "1.234" is more likely 1234 than about 1


@dataclass
class Parsed:
    """A column's spellings read as one kind, in each notation that leaves the fewest strays."""

    kind: str
    readings: dict[str, Reading] = field(default_factory=dict)  # by notation
    strays: list[Any] = field(default_factory=list)  # in the first of these notations

    @classmethod
    def of(
        cls, spellings: list[Any], kind: str, notation: str | None, most_strays: float
    ) -> "Parsed":
        """Without a `notation`, each is tried. One that leaves too many strays gives no reading."""
        candidates = (notation,) if notation else NOTATIONS[kind]
        best = cls(kind)
        for candidate in candidates:
            attempt = _read(spellings, kind, candidate, most_strays)
            if attempt is None:
                continue
            reading, strays = attempt
            if not best.readings or len(strays) < len(best.strays):
                best = cls(kind, strays=strays)
                most_strays = len(strays)  # a later notation must do at least as well
            best.readings[candidate] = reading
        return best

    def reading(self, notation: str | None = None) -> Reading:
        """The reading in this notation if there is one, and otherwise the first."""
        if notation is not None and notation in self.readings:
            return self.readings[notation]
        return next(iter(self.readings.values()))

    def ambiguous_spelling(self) -> Any | None:
        """A spelling on whose value the readings disagree, if there is one."""
        first, *others = self.readings.values()
        for other in others:
            for spelling, value in first.items():
                if value != other.get(spelling):
                    return spelling
        return None


def _read(
    spellings: list[Any], kind: str, notation: str, most_strays: float
) -> tuple[Reading, list[Any]] | None:
    """The reading and its strays, or None as soon as there are too many strays."""
    read = _READERS[kind]
    reading = {}
    strays = []
    for spelling in spellings:
        value = read(spelling, notation)
        if value is not None:
            reading[spelling] = value
            continue
        strays.append(spelling)
        if len(strays) > most_strays:
            return None
    return reading, strays


def given_notation(kind: str, origin: Origin | None) -> str | None:
    """The notation that the user gave for a file's columns of this kind."""
    if origin is None:
        return None
    return {"number": origin.decimal, "date": origin.date_order}.get(kind)


def has_semicolons(origin: Origin | None) -> bool:
    """Spreadsheets delimit by semicolons where the comma is the decimal mark."""
    return origin is not None and origin.delimiter == ";"


def guessed_notation(name: str, parsed: Parsed, origin: Origin | None) -> str | None:
    """The likely notation of the column `name`, or None where it makes no difference.

    Where neither is likely, a file is refused, and a frame gets a guess and a warning.
    """
    spelling = parsed.ambiguous_spelling()
    if spelling is None:
        return None
    place = column_place(name, origin)
    if parsed.kind == "date":
        if "." in spelling.split()[0]:  # those who write dates with dots put the day first
            return "dmy"
        doubt = "may have its day or its month first"
        fix = "--date-order dmy or mdy"
    else:
        if has_semicolons(origin):
            return _decimal_mark_among_semicolons(spelling, parsed, place)
        if "," not in spelling:
            return "."
        doubt = "may mark decimals or thousands"
        fix = "--decimal , or --decimal ."
    if is_untyped(origin):
        raise ValueError(f"{place}: {spelling!r} {doubt}. Say which with {fix}")
    guess = USUAL_NOTATIONS[parsed.kind]
    warn(
        f"{place}: {spelling!r} {doubt}, and is read as {parsed.readings[guess][spelling]}. "
        "If that is wrong, convert the column first."
    )
    return guess


def _decimal_mark_among_semicolons(spelling: str, parsed: Parsed, place: str) -> str:
    """A comma marks decimals there. A point marks thousands if the column has large numbers."""
    if "," in spelling:
        return ","
    with_point, with_comma = parsed.readings.values()
    for other, number in with_point.items():
        is_large = abs(number) >= _LEAST_LARGE_NUMBER
        if is_large and other in with_comma and abs(number) == abs(with_comma[other]):
            return ","
    warn(f"{place}: {spelling!r} is read as a decimal. If it is not, pass --decimal ,")
    return "."


def column_place(name: str, origin: Origin | None) -> str:
    """How a message about a column begins."""
    if origin is None:
        return f"The column {name!r}"
    return f"{origin.name}, column {name!r}"
