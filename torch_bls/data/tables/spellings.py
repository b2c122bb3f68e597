"""Numbers and dates as people write them. A column is read in one way, or refused."""

import datetime
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_bls.data.tables import cells

_GROUPS = " \u00a0\u202f'’"
_NUMBERS = {
    point: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{_GROUPS}{other}]\d{{2,3}})*[{_GROUPS}{other}]\d{{3}}|\d+)"
        rf"([{point}]\d*)?|[{point}]\d+)([eE][+-]?\d+)?"
    )
    for point, other in (".,", ",.")
}
_UNGROUP = {p: str.maketrans({**dict.fromkeys(_GROUPS + o), p: "."}) for p, o in (".,", ",.")}
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_CURRENCY = str.maketrans({**dict.fromkeys("$€£¥₹"), "−": "-"})
_DATE = re.compile(
    r"(\d{1,4})([./-])(\d\d?)\2(\d{1,4})(?: (\d\d?):(\d\d)(?::(\d\d))? ?([ap]m)?)?", re.I
)
_DAY, _MONTH, _YEAR = r"(?P<day>\d\d?)", r"(?P<month>[A-Za-z]{3,9})\.?", r"(?P<year>\d{4}|\d\d)"
_DAY_FIRST = re.compile(rf"{_DAY}[ -]{_MONTH}[ -]{_YEAR}(?P<time>( .*)?)")
_MONTH_FIRST = re.compile(rf"{_MONTH} {_DAY},? {_YEAR}(?P<time>( .*)?)")
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {name[:n]: i for i, name in enumerate(_MONTH_NAMES.split(), 1) for n in (3, 4, 9)}
_MOSTLY = 0.9

Values = dict[str, Any]  # by spelling


@dataclass(frozen=True)
class TextTable:
    columns: dict[str, list[str]]
    lines: list[int]  # of each row, in the file
    delimiter: str


def typed_columns(
    table: TextTable, as_text: set[str], options: Mapping[str, Any], where: str
) -> dict[str, Any]:
    """Arrays of numbers and of dates, and lists of other text."""
    spellings = {
        name: [cell for cell in dict.fromkeys(column) if not cells.is_gap(cell)]
        for name, column in table.columns.items()
        if name not in as_text
    }
    points = [options["decimal"]] if "decimal" in options else [".", ","]
    numbers = {name: _readings(own, _number, points) for name, own in spellings.items()}
    # Columns that can be read in only one way show how the others are meant.
    shown = {next(iter(ways)) for ways in numbers.values() if len(ways) == 1}
    point = shown.pop() if len(shown) == 1 else None

    columns: dict[str, Any] = dict(table.columns)
    for name, own in spellings.items():
        column, place = table.columns[name], f"{where}, column {name!r}"
        if any(re.fullmatch(r"0\d+", cell) for cell in own) and all(map(str.isdigit, own)):
            continue  # codes, such as postal ones
        if ways := numbers.pop(name):
            values = _one_number_reading(ways, point, table.delimiter, place)
            columns[name] = _array(column, values)
        elif ways := _readings(
            own, _date, [options["date_order"]] if "date_order" in options else ["dmy", "mdy"]
        ):
            values = _one_date_reading(ways, place)
            columns[name] = np.array([values.get(cell) for cell in column], "datetime64[s]")
        else:
            _refuse_stray_text(column, own, points, table.lines, place)
    return columns


def _readings(
    spellings: list[str], read: Callable[[str, str], Any], ways: list[str]
) -> dict[str, Values]:
    """Each way in which every spelling has a value."""
    readings = {}
    for way in ways:
        values = {}
        for spelling in spellings:
            if (value := read(spelling, way)) is None:
                break
            values[spelling] = value
        else:
            readings[way] = values
    return readings


def _one_number_reading(
    ways: dict[str, Values], point: str | None, delimiter: str, place: str
) -> Values:
    if len(ways) == 1 or (differing := _first_difference(ways)) is None:
        return next(iter(ways.values()))
    if point is None and "," in differing and delimiter != ";":
        raise ValueError(
            f"{place}: the comma in {differing!r} may mark decimals or thousands. Say which with "
            "--decimal , or --decimal ."
        )
    return ways[point or ("," if "," in differing else ".")]


def _one_date_reading(ways: dict[str, Values], place: str) -> Values:
    if len(ways) == 1 or (differing := _first_difference(ways)) is None or "." in differing:
        return next(iter(ways.values()))
    raise ValueError(
        f"{place}: {differing!r} may have its day or its month first. Say which with "
        "--date-order dmy or mdy."
    )


def _first_difference(ways: dict[str, Values]) -> str | None:
    first, second = ways.values()
    return next((spelling for spelling in first if first[spelling] != second[spelling]), None)


def _array(column: list[str], values: Values) -> np.ndarray:
    numbers = [values.get(cell, np.nan) for cell in column]
    are_whole = all(type(number) is int and abs(number) < 2**63 for number in numbers)
    return np.array(numbers, np.int64 if are_whole else np.float64)


def _number(text: str, point: str) -> float | None:
    if text.isascii() and text.isdigit() and len(text) < 20:
        return int(text)
    text = text.translate(_CURRENCY).translate(_FULL_WIDTH).strip()
    if text.lower().lstrip("+-") in ("inf", "infinity") and len(text.lstrip("+-")) >= len(text) - 1:
        return float(text)
    if text.startswith("(") and text.endswith(")"):  # as accountants write a negative
        text = "-" + text[1:-1]
    digits = text.removesuffix("%").rstrip()
    if len(digits) > 400 or not _NUMBERS[point].fullmatch(digits):
        return None
    return float(digits.translate(_UNGROUP[point])) / (100 if text.endswith("%") else 1)


def _date(text: str, order: str) -> datetime.datetime | None:
    if named := _DAY_FIRST.fullmatch(text) or _MONTH_FIRST.fullmatch(text):
        if (name := named["month"].lower()) not in _MONTHS:
            return None
        text, order = f"{named['day']}/{_MONTHS[name]}/{named['year']}{named['time']}", "dmy"
    if not (match := _DATE.fullmatch(text)):
        return None
    first, second, third, hour, minute, seconds = (int(match[i] or 0) for i in (1, 3, 4, 5, 6, 7))
    if len(match[1]) == 4:
        year, month, day = first, second, third
    elif len(match[4]) == 4 or (len(match[4]) == 2 and match[2] == "/"):
        year = third + (0 if len(match[4]) == 4 else 2000 if third < 69 else 1900)
        day, month = (first, second) if order == "dmy" else (second, first)
    else:
        return None
    if match[8]:
        hour = hour % 12 + 12 * (match[8].lower() == "pm")
    try:
        return datetime.datetime(year, month, day, hour, minute, seconds)
    except ValueError:
        return None


def _refuse_stray_text(
    column: list[str], spellings: list[str], points: list[str], lines: list[int], place: str
) -> None:
    """One word among many different numbers must not turn them all into categories."""
    odd = min(([s for s in spellings if _number(s, point) is None] for point in points), key=len)
    if len(odd) < (1 - _MOSTLY) * len(spellings):
        raise ValueError(
            f"{place}, holds numbers, but line {lines[column.index(odd[0])]} has {odd[0][:40]!r}. "
            "Correct that cell, or leave it empty."
        )
