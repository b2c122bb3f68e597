"""The lines of the two formats of series: aeon's and sktime's .ts, and the UCR archive's .tsv."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torch_bls.data.tables.cells import is_gap
from torch_bls.data.tables.spellings import number_of
from torch_bls.errors import warn

Lines = Iterator[tuple[int, str]]  # those that are not blank, each with its number

_COMMENT_MARKS = ("#", "%")  # the second is from ARFF, from which many files were converted
_STAMPED_STEP = re.compile(r"\([^()]*,([^(),]*)\)")  # "(2020-01-01 10:00:00,1.5)"
_QUOTED_LETTERS = 40  # a limit on how much of a value a message quotes


class Case(NamedTuple):
    """One series."""

    line: int
    channels: list[np.ndarray]
    label: str | None


class TsHeader(NamedTuple):
    task: str | None  # None if the series have no targets
    has_timestamps: bool
    channels: int | None
    steps: int | None  # of every series, if they are said to be equally long
    classes: frozenset[str]  # in lower case, as aeon compares them


def ts_header(lines: Lines, name: str) -> TsHeader:
    """Takes the lines up to "@data". Tags may be in any order and letter case."""
    tags: dict[str, list[str]] = {}
    for line, text in lines:
        if text.startswith(_COMMENT_MARKS):
            continue
        if not text.startswith("@"):
            raise ValueError(
                f"{name}, line {line}, is no comment or tag. A .ts file has a line @data before "
                "its series."
            )
        tag, *words = text.lower().split()
        if tag == "@data":
            return _header_of(tags, name)
        tags[tag] = words
    raise ValueError(f"{name} has no line @data, which a .ts file has before its series.")


def _header_of(tags: dict[str, list[str]], name: str) -> TsHeader:
    true_tags = {tag for tag, words in tags.items() if words[:1] == ["true"]}
    if "@targetlabel" in true_tags:
        task = "regression"
    elif "@classlabel" in true_tags:
        task = "classification"
    elif tags.keys() & {"@targetlabel", "@classlabel"}:
        task = None
    else:
        raise ValueError(
            f"{name} does not say whether its series have targets. Above @data, add "
            "'@classLabel true' and the classes, '@targetLabel true' or '@classLabel false'."
        )
    channels = None
    count = "".join(tags.get("@dimensions", tags.get("@dimension", [])))
    if count.isdecimal():
        channels = int(count)
    elif "@univariate" in true_tags:
        channels = 1
    steps = None
    length = "".join(tags.get("@serieslength", []))
    if length.isdecimal() and "@equallength" in true_tags:
        steps = int(length)
    classes = frozenset(tags.get("@classlabel", [])[1:])
    return TsHeader(task, "@timestamps" in true_tags, channels, steps, classes)


def ts_cases(lines: Lines, header: TsHeader, name: str) -> Iterator[Case]:
    """Commas part the steps, and colons the channels and the target, which is last."""
    if header.has_timestamps:
        warn(f"{name}: the timestamps are skipped, and the steps are taken as evenly spaced.")
    channel_count = header.channels
    undeclared: dict[str, int] = {}  # labels, each with its first line
    odd_line = None  # the first whose series is not as long as the header says
    for line, text in lines:
        if text.startswith(_COMMENT_MARKS):
            continue
        if header.has_timestamps:
            text = _STAMPED_STEP.sub(r"\1", text)
        parts = text.split(":")
        label = None
        if header.task is not None:
            label = parts.pop().strip()
        elif not parts[-1]:  # sktime may end each channel with a colon
            parts.pop()
        if channel_count is None:
            channel_count = max(1, len(parts))
        if len(parts) != channel_count:
            raise ValueError(
                f"{name}, line {line}, has {len(parts)} channel(s), not {channel_count}. Put a "
                "colon between channels, and before the target if the header declares one."
            )
        if header.classes and label and not is_gap(label) and label.lower() not in header.classes:
            undeclared.setdefault(label, line)
        channels = [numbers_of(part.split(","), line, name) for part in parts]
        if header.steps and not odd_line and set(map(len, channels)) != {header.steps}:
            odd_line = line
        yield Case(line, channels, label)
    if odd_line:
        warn(
            f"{name}, line {odd_line}, does not have the {header.steps:,} steps that @seriesLength "
            "declares. Series are read as long as they are; check that none was cut off."
        )
    if undeclared:
        label, line = next(iter(undeclared.items()))
        warn(f"{name}, line {line}: the class {label!r} is not among those after @classLabel.")


def ucr_cases(lines: Lines, name: str, has_labels: bool) -> Iterator[Case]:
    """The label comes first. NaN pads the shorter series, and marks gaps."""
    for line, text in lines:
        fields = ucr_fields(text)
        label = fields.pop(0).strip() if has_labels else None
        yield Case(line, [numbers_of(fields, line, name)], label)


def ucr_fields(text: str) -> list[str]:
    """The archive has tabs. Its earlier editions have commas or spaces."""
    for delimiter in "\t,":
        if delimiter in text:
            return [field.strip('"') for field in text.split(delimiter)]
    return text.split()


def numbers_of(fields: list[str], line: int, name: str) -> np.ndarray:
    """With NaN for a gap."""
    try:
        numbers = np.array(fields, np.float64)
    except ValueError:
        numbers = np.array([_number(field, line, name) for field in fields])
    if np.isinf(numbers).any():
        raise ValueError(f"{name}, line {line}, holds infinity. Write NaN for a gap.")
    return numbers


def _number(field: str, line: int, name: str) -> float:
    if is_gap(field):
        return np.nan
    try:
        return float(field)
    except ValueError:
        number = number_of(field, ".")
    if number is None or "," in field:  # which may mark decimals or thousands
        raise ValueError(
            f"{name}, line {line}: {field.strip()[:_QUOTED_LETTERS]!r} is no number. Write "
            "numbers with a decimal point, and NaN or ? for a gap."
        )
    return number
