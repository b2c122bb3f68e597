"""Numbers and dates as people write them, and as Python holds them."""

import contextlib
import datetime
import re
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from torch_bls.data.tables.cells import TRUTH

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
_NOT_PLAIN = str.maketrans(dict.fromkeys("0123456789.eE+- \0"))
_CLOCK = r"(?P<h>\d\d?):(?P<m>\d\d)(?::(?P<s>\d\d)(?P<f>[.,]\d+)?)? ?(?P<half>[ap]\.?m\.?)?"
_TIME_OF_DAY = re.compile(_CLOCK, re.I)
_TIME = re.compile(
    rf"(?:,? (?:at )?|(?<=\d)[T:]){_CLOCK}"
    r"(?: ?(?P<utc>Z|UTC|GMT))?(?: ?(?P<offset>[+-]\d\d:?\d\d))?",
    re.I,
)
_WEEKDAY = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +", re.I)
_DAY, _MONTH = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?", r"(?P<month>[a-z]{3,9})\.?"
_YEAR, _FULL_YEAR = r"(?P<year>\d{4}|\d\d)", r"(?P<year>\d{4})"
_DATES = [
    re.compile(pattern, re.I)
    for pattern in (
        rf"{_FULL_YEAR}(?P<mark>[./-])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        rf"(?P<first>\d\d?)(?P<mark>[./-]) ?(?P<second>\d\d?)(?P=mark) ?{_FULL_YEAR}",
        r"(?P<first>\d\d?)/(?P<second>\d\d?)/(?P<year>\d\d)",
        r"(?P<first>\d\d)(?P<mark>[.-])(?P<second>\d\d)(?P=mark)(?P<year>\d\d)",
        rf"{_DAY}[ /-]?{_MONTH},?[ /-]?{_YEAR}",
        rf"{_MONTH}[ /-]+{_DAY},?[ /-]{_YEAR}",
        rf"{_FULL_YEAR}[ /-]{_MONTH}[ /-]{_DAY}",
        rf"{_FULL_YEAR}[年년] ?(?P<month>\d\d?)[月월] ?(?P<day>\d\d?)[日일]",
        rf"{_MONTH}[ /-]{_FULL_YEAR}",
        r"(?P<year>(?:19|20)\d\d)[/-](?P<month>\d\d)",
        r"(?P<month>\d\d?)/(?P<year>(?:19|20)\d\d)",
    )
]
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {name[:n]: i for i, name in enumerate(_MONTH_NAMES.split(), 1) for n in (3, 4, 9)}
_EPOCH, _HOUR = datetime.datetime(1970, 1, 1), datetime.timedelta(hours=1)


def plain_numbers(text: str) -> np.ndarray | None:
    """The quick way, for cells that are all digits and decimal points, or empty, joined by NUL."""
    if text.translate(_NOT_PLAIN):
        return None
    cells = text.split("\0")
    try:
        return np.array([cell or "nan" for cell in cells] if "" in cells else cells, np.float64)
    except ValueError:
        return None


def number_of(value: Any, point: str) -> float | None:
    """`point` is the decimal mark. Durations and times of day are seconds."""
    if isinstance(value, str):
        return _number(value.strip(), point)
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, datetime.time):
        return 3600.0 * value.hour + 60 * value.minute + value.second
    return float(value) if isinstance(value, Real | Decimal | np.bool_) else None


def moment_of(value: Any, order: str) -> datetime.datetime | None:
    """`order` is "dmy" or "mdy", for dates that have both in figures."""
    if isinstance(value, str):
        try:
            return _date(value.strip(), order) if len(value) < 80 else None
        except (ValueError, KeyError, OverflowError):
            return None
    if hasattr(value, "to_timestamp"):  # a period of pandas
        value = value.to_timestamp()
    if isinstance(value, datetime.datetime) or not isinstance(value, datetime.date):
        return value if isinstance(value, datetime.datetime) else None
    return datetime.datetime(value.year, value.month, value.day)


def zone_of(moments: Iterable[datetime.datetime]) -> str | None:
    """The one zone that they are in, by its name or its offset; None for none, or for several."""
    aware = [moment for moment in moments if moment.tzinfo is not None]
    names = {getattr(m.tzinfo, "key", None) or getattr(m.tzinfo, "zone", None) for m in aware}
    if len(names) == 1 and None not in names:
        return names.pop()
    offsets = {moment.utcoffset() or 0 * _HOUR for moment in aware}
    if not offsets or max(offsets) - min(offsets) > _HOUR:  # an hour is daylight saving
        return None
    if not any(offsets):
        return "UTC"
    return datetime.datetime(2000, 1, 1, tzinfo=datetime.timezone(min(offsets))).strftime("%z")


def clock_seconds(moment: datetime.datetime, zone: str | None) -> float:
    """Since 1970 by the clock of `zone`; or by the moment's own, without one."""
    if zone is not None and (own := moment.utcoffset()) is not None:
        clock = time_zone(zone)
        is_summer = zone[0] in "+-" and own and own - (clock.utcoffset(None) or 0 * _HOUR) == _HOUR
        moment = moment if is_summer else moment.astimezone(clock)
    return (moment.replace(tzinfo=None) - _EPOCH).total_seconds()


def time_zone(zone: str) -> datetime.tzinfo:
    if zone == "UTC":
        return datetime.UTC
    if zone[0] in "+-":
        return datetime.datetime.strptime(zone, "%z").tzinfo or datetime.UTC
    return ZoneInfo(zone)


def date_text(seconds: float, has_time: bool) -> str:
    unit = 1 if has_time else 86_400
    ticks = round(min(max(seconds, -6e10), 2.5e11) / unit)  # the years 68 to 9892
    return str(np.datetime64(ticks, "s" if has_time else "D"))


def _number(text: str, point: str) -> float | None:
    if text.isascii() and text.isdigit() and len(text) < 300:
        return float(text)
    if text.lower() in TRUTH:
        return TRUTH[text.lower()]
    if ":" in text and (clock := _TIME_OF_DAY.fullmatch(text)):
        return _since_midnight(clock)
    text = text.translate(_CURRENCY).translate(_FULL_WIDTH).strip()
    if text.lower().lstrip("+-") in ("inf", "infinity") and len(text.lstrip("+-")) >= len(text) - 1:
        return float(text)
    if text.startswith("(") and text.endswith(")"):  # as accountants write a negative
        text = "-" + text[1:-1]
    digits = text.removesuffix("%").rstrip()
    if len(digits) > 400 or not _NUMBERS[point].fullmatch(digits):
        return None
    return float(digits.translate(_UNGROUP[point])) / (100 if text.endswith("%") else 1)


def _since_midnight(clock: re.Match[str]) -> float:
    hour = int(clock["h"])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"][0].lower() == "p")
    seconds = float((clock["s"] or "0") + (clock["f"] or "").replace(",", "."))
    return 3600.0 * hour + 60 * int(clock["m"]) + seconds


def _date(text: str, order: str) -> datetime.datetime | None:
    if text[4:5] == text[7:8] == "-":
        with contextlib.suppress(ValueError):
            return datetime.datetime.fromisoformat(text)
    time, zone = datetime.timedelta(), None
    if clock := _TIME.search(text):
        text, time = (
            text[: clock.start()] + text[clock.end() :],
            _since_midnight(clock) / 3600 * _HOUR,
        )
        zone = time_zone(clock["offset"] or "UTC") if clock["offset"] or clock["utc"] else None
    if weekday := _WEEKDAY.match(text):
        text = text[weekday.end() :]
    if not (match := next(filter(None, (form.fullmatch(text) for form in _DATES)), None)):
        return None
    parts = match.groupdict()
    if "first" in parts:
        parts["day"], parts["month"] = (parts["first"], parts["second"])[
            :: 1 if order == "dmy" else -1
        ]
    year = int(parts["year"])
    year += 0 if len(parts["year"]) == 4 else 2000 if year < 69 else 1900
    month = int(parts["month"]) if parts["month"].isdigit() else _MONTHS[parts["month"].lower()]
    return datetime.datetime(year, month, int(parts.get("day", 1)), tzinfo=zone) + time
