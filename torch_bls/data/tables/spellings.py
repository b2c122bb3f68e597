"""Numbers and dates as people write them, and as Python holds them."""

import contextlib
import datetime
import math
import re
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import numpy as np

from torch_bls.data.tables.cells import TRUTH

_GROUP_MARKS = " \u00a0\u202f'’"  # spaces and apostrophes, which group digits in any notation


def _number_pattern(decimal_mark: str, thousands_mark: str) -> re.Pattern[str]:
    mark = f"[{_GROUP_MARKS}{thousands_mark}]"
    # Inner groups may have two digits, as in India: 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}({mark}\d{{2,3}})*{mark}\d{{3}}"
    with_whole_part = rf"({grouped}|\d+)([{decimal_mark}]\d*)?"
    fraction_alone = rf"[{decimal_mark}]\d+"
    exponent = r"[eE][+-]?\d+"
    return re.compile(rf"[+-]?({with_whole_part}|{fraction_alone})({exponent})?")


# By decimal mark: what a number looks like, and how to make it one that `float` reads.
_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_UNGROUP = {
    ".": str.maketrans("", "", _GROUP_MARKS + ","),
    ",": str.maketrans(",", ".", _GROUP_MARKS + "."),
}

# East Asian text has a full-width form of each visible ASCII character, at a fixed distance.
_FULL_WIDTH_OFFSET = 0xFEE0
_FROM_FULL_WIDTH = {code + _FULL_WIDTH_OFFSET: code for code in range(ord("!"), ord("~") + 1)}
_WITHOUT_CURRENCY = str.maketrans("−", "-", "$€£¥₹")  # this also makes the minus sign a hyphen
_WITHOUT_PLAIN_LETTERS = str.maketrans("", "", "0123456789.eE+- \0")
_INFINITY = ("inf", "+inf", "-inf", "infinity", "+infinity", "-infinity")

_QUICK_DIGITS = 300  # fewer digits than this are always a finite float
_MOST_NUMBER_LETTERS = 400  # a limit on the text that the pattern of a number is tried on
_MOST_DATE_LETTERS = 79  # the same for the patterns of a date

_CLOCK = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]\.?m\.?)?"
)
_TIME_OF_DAY = re.compile(_CLOCK, re.I)
# The time within a date: what leads up to it, the clock, and any zone.
_TIME = re.compile(
    rf"(?:,? (?:at )?|(?<=\d)[T:]){_CLOCK}"
    r"(?: ?(?P<utc>Z|UTC|GMT))?(?: ?(?P<offset>[+-]\d\d:?\d\d))?",
    re.I,
)
_WEEKDAY = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +", re.I)
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_MONTH = r"(?P<month>[a-z]{3,9})\.?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_FULL_YEAR = r"(?P<year>\d{4})"
# The notation says which of `first` and `second` is the day.
_DATES = [
    re.compile(pattern, re.I)
    for pattern in (
        # 2020/12/31
        rf"{_FULL_YEAR}(?P<mark>[./-])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        # 31.12.2020
        rf"(?P<first>\d\d?)(?P<mark>[./-]) ?(?P<second>\d\d?)(?P=mark) ?{_FULL_YEAR}",
        # 1/2/20
        r"(?P<first>\d\d?)/(?P<second>\d\d?)/(?P<year>\d\d)",
        # 01.02.20, but not 1.2.20, which may be a version
        r"(?P<first>\d\d)(?P<mark>[.-])(?P<second>\d\d)(?P=mark)(?P<year>\d\d)",
        # 31 Dec 2020
        rf"{_DAY}[ /-]?{_MONTH},?[ /-]?{_YEAR}",
        # December 31st, 2020
        rf"{_MONTH}[ /-]+{_DAY},?[ /-]{_YEAR}",
        # 2020-Dec-31
        rf"{_FULL_YEAR}[ /-]{_MONTH}[ /-]{_DAY}",
        # 2020年12月31日
        rf"{_FULL_YEAR}[年년] ?(?P<month>\d\d?)[月월] ?(?P<day>\d\d?)[日일]",
        # Dec 2020
        rf"{_MONTH}[ /-]{_FULL_YEAR}",
        # 2020-12
        r"(?P<year>(?:19|20)\d\d)[/-](?P<month>\d\d)",
        # 12/2020
        r"(?P<month>\d\d?)/(?P<year>(?:19|20)\d\d)",
    )
]
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_FIRST_SHORT_YEAR_OF_1900S = 69  # as in POSIX: 68 is 2068, and 69 is 1969

# One zone for each widely used pair of offsets and rule of summer time.
_SUMMER_TIME_ZONES = (
    "Europe/London",
    "Europe/Berlin",
    "Europe/Athens",
    "America/St_Johns",
    "America/Halifax",
    "America/New_York",
    "America/Chicago",
    "America/Denver",
    "America/Los_Angeles",
    "America/Anchorage",
    "America/Mexico_City",
    "America/Santiago",
    "America/Sao_Paulo",
    "Africa/Cairo",
    "Asia/Jerusalem",
    "Australia/Adelaide",
    "Australia/Sydney",
    "Pacific/Auckland",
)

_EPOCH = datetime.datetime(1970, 1, 1)
_HOUR = datetime.timedelta(hours=1)
_NO_OFFSET = datetime.timedelta()
_SECONDS_PER_MINUTE = 60
_SECONDS_PER_HOUR = 3600.0
_SECONDS_PER_DAY = 86_400
# A predicted date is held between these, so that its year has four digits.
_EARLIEST_SECONDS = -6e10  # in the year 68
_LATEST_SECONDS = 2.5e11  # in the year 9892


class MissingZones(ValueError):
    """The machine has no database of time zones."""


def _month_numbers() -> dict[str, int]:
    """By a month's name, whole or cut to three or four letters."""
    numbers = {}
    for number, name in enumerate(_MONTH_NAMES.split(), 1):
        for spelling in (name[:3], name[:4], name):
            numbers[spelling] = number
    return numbers


_MONTH_NUMBERS = _month_numbers()


def plain_numbers(text: str) -> np.ndarray | None:
    """Cells joined by NUL as numbers, quickly. None unless each is empty or as plain as -1.5e3."""
    other_letters = text.translate(_WITHOUT_PLAIN_LETTERS)
    if other_letters:
        return None
    cells = text.split("\0")
    if "" in cells:
        cells = [cell if cell else "nan" for cell in cells]
    try:
        return np.array(cells, np.float64)
    except ValueError:
        return None


def number_of(value: Any, decimal_mark: str) -> float | None:
    """A cell as a number, if it is one. Durations and times of day are seconds."""
    if isinstance(value, str):
        return _number(value.strip(), decimal_mark)
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, datetime.time):
        return _seconds(value.hour, value.minute, value.second)
    if isinstance(value, Real | Decimal | np.bool_):
        try:
            return float(value)
        except OverflowError:  # an integer of hundreds of digits, whose text is infinity too
            return math.inf
    return None


def moment_of(value: Any, order: str) -> datetime.datetime | None:
    """A cell as a moment, if it is one. `order` is "dmy" or "mdy", for dates all in figures."""
    if isinstance(value, str):
        if len(value) > _MOST_DATE_LETTERS:
            return None
        try:
            return _moment(value.strip(), order)
        except (ValueError, KeyError, OverflowError):  # no such day, month or year
            return None
    if hasattr(value, "to_timestamp"):  # a period of pandas
        value = value.to_timestamp()
    if isinstance(value, datetime.datetime):
        return value
    if isinstance(value, datetime.date):
        return datetime.datetime(value.year, value.month, value.day)
    return None


def zone_of(moments: Iterable[datetime.datetime]) -> str | None:
    """The one zone that they are in, by its name or its offset; None for none, or for several.

    Two offsets are one zone if its summer time explains which moments have which.
    """
    aware = [moment for moment in moments if moment.tzinfo is not None]
    if not aware:
        return None
    names = {_zone_name(moment.tzinfo) for moment in aware}
    if len(names) == 1 and None not in names:
        return names.pop()
    offsets = {_offset_or_zero(moment.utcoffset()) for moment in aware}
    if len(offsets) > 1:
        return _summer_time_zone(aware)
    if offsets == {_NO_OFFSET}:
        return "UTC"
    return aware[0].strftime("%z")


def _summer_time_zone(moments: list[datetime.datetime]) -> str | None:
    """The first zone whose clock shows what each of these moments does."""
    for name in _SUMMER_TIME_ZONES:
        zone = time_zone(name)
        with contextlib.suppress(OverflowError):  # at the ends of the calendar
            if all(moment.astimezone(zone).utcoffset() == moment.utcoffset() for moment in moments):
                return name
    return None


def _zone_name(zone: datetime.tzinfo | None) -> str | None:
    name = getattr(zone, "key", None)  # zoneinfo
    if name:
        return name
    return getattr(zone, "zone", None)  # pytz


def _offset_or_zero(offset: datetime.timedelta | None) -> datetime.timedelta:
    if offset is None:
        return _NO_OFFSET
    return offset


def clock_seconds(moment: datetime.datetime, zone: str | None) -> float:
    """Seconds since 1970 by the clock of `zone`; or by the moment's own, without one."""
    if zone is not None:
        moment = _on_clock_of(zone, moment)
    return (moment.replace(tzinfo=None) - _EPOCH).total_seconds()


def _on_clock_of(zone: str, moment: datetime.datetime) -> datetime.datetime:
    offset = moment.utcoffset()
    if offset is None:
        return moment
    clock = time_zone(zone)
    # A zone that is only an offset has no rule for summer time. A moment one hour ahead of it is
    # taken to be in its summer time, and so on the local clock already, unless it is in UTC.
    if _is_offset(zone) and offset != _NO_OFFSET:
        ahead = offset - _offset_or_zero(clock.utcoffset(None))
        if ahead == _HOUR:
            return moment
    return moment.astimezone(clock)


def _is_offset(zone: str) -> bool:
    return zone[0] in "+-"


def time_zone(zone: str) -> datetime.tzinfo:
    """From "UTC", an offset such as "+0100", or a name such as "Europe/Paris"."""
    if zone == "UTC":
        return datetime.UTC
    if _is_offset(zone):
        fixed_zone = datetime.datetime.strptime(zone, "%z").tzinfo
        assert fixed_zone is not None
        return fixed_zone
    try:
        return ZoneInfo(zone)
    except ZoneInfoNotFoundError:
        if available_timezones():
            raise
        raise MissingZones(
            f"The time zone {zone!r} is needed, but this machine has no database of zones: "
            "pip install tzdata"
        ) from None


def date_text(seconds: float, has_time: bool) -> str:
    """Seconds since 1970 in ISO 8601, to the nearest second or day."""
    seconds = min(max(seconds, _EARLIEST_SECONDS), _LATEST_SECONDS)
    if has_time:
        return str(np.datetime64(round(seconds), "s"))
    return str(np.datetime64(round(seconds / _SECONDS_PER_DAY), "D"))


def _number(text: str, decimal_mark: str) -> float | None:
    if text.isascii() and text.isdigit() and len(text) < _QUICK_DIGITS:
        return float(text)
    if text.lower() in TRUTH:
        return TRUTH[text.lower()]
    if ":" in text:
        clock = _TIME_OF_DAY.fullmatch(text)
        if clock:
            return _since_midnight(clock)
    text = text.translate(_WITHOUT_CURRENCY).translate(_FROM_FULL_WIDTH).strip()
    if text.lower() in _INFINITY:
        return float(text)
    if text.startswith("(") and text.endswith(")"):  # as accountants write a negative
        text = "-" + text[1:-1]
    digits = text.removesuffix("%").rstrip()
    if len(digits) > _MOST_NUMBER_LETTERS or not _NUMBERS[decimal_mark].fullmatch(digits):
        return None
    number = float(digits.translate(_UNGROUP[decimal_mark]))
    if text.endswith("%"):
        return number / 100
    return number


def _seconds(hours: int, minutes: int, seconds: float) -> float:
    return _SECONDS_PER_HOUR * hours + _SECONDS_PER_MINUTE * minutes + seconds


def _since_midnight(clock: re.Match[str]) -> float:
    """The seconds of a match of `_CLOCK`."""
    hour = int(clock["hour"])
    if clock["half"]:
        hour %= 12
        if clock["half"].lower().startswith("p"):
            hour += 12
    second = 0.0
    if clock["second"]:
        second = float(clock["second"].replace(",", "."))
    return _seconds(hour, int(clock["minute"]), second)


def _moment(text: str, order: str) -> datetime.datetime | None:
    looks_like_iso = text[4:5] == "-" and text[7:8] == "-"
    if looks_like_iso:
        with contextlib.suppress(ValueError):
            return datetime.datetime.fromisoformat(text)

    time_of_day = datetime.timedelta()
    zone = None
    clock = _TIME.search(text)
    if clock:
        text = text[: clock.start()] + text[clock.end() :]
        time_of_day = _since_midnight(clock) / _SECONDS_PER_HOUR * _HOUR
        if clock["offset"]:
            zone = time_zone(clock["offset"])
        elif clock["utc"]:
            zone = datetime.UTC

    weekday = _WEEKDAY.match(text)
    if weekday:
        text = text[weekday.end() :]
    for pattern in _DATES:
        date = pattern.fullmatch(text)
        if date:
            return _midnight(date.groupdict(), order, zone) + time_of_day
    return None


def _midnight(parts: dict[str, str], order: str, zone: datetime.tzinfo | None) -> datetime.datetime:
    """The start of the day that one of `_DATES` matched. A month alone means its first day."""
    if "first" not in parts:
        day = parts.get("day", "1")
        month = parts["month"]
    elif order == "dmy":
        day = parts["first"]
        month = parts["second"]
    else:
        day = parts["second"]
        month = parts["first"]
    return datetime.datetime(_year(parts["year"]), _month(month), int(day), tzinfo=zone)


def _year(digits: str) -> int:
    year = int(digits)
    if len(digits) == 4:
        return year
    if year < _FIRST_SHORT_YEAR_OF_1900S:
        return 2000 + year
    return 1900 + year


def _month(text: str) -> int:
    if text.isdigit():
        return int(text)
    return _MONTH_NUMBERS[text.lower()]
