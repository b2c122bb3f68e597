"""How a delimited text is to be read: what parts its cells, and whether quotation marks count."""

import contextlib
import io
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import IO

from torch_bls.cli.readers.delimited import (
    SURE_LINES,
    TEXT_LETTERS,
    Dialect,
    QuotingError,
    records,
)
from torch_bls.cli.readers.sheets import HEAD_RECORDS
from torch_bls.errors import warn

_DELIMITERS = "\t;,|"  # of two that fit equally well, the earlier wins
_ENCLOSED = re.compile('".*"')
_DECLARATION = re.compile(r'"?sep=(.)"?[ \t]*[\r\n]', re.IGNORECASE)  # Excel's first line "sep=;"


def dialect_of(file: IO[str], name: str, expected: Collection[str]) -> Dialect:
    """`expected` names some of the columns."""
    head = file.read(TEXT_LETTERS)
    dialect = _by_head(head, {each.strip().casefold() for each in expected})
    # Programs quote what they part by commas. Texts are often just joined by tabs, or by line ends.
    may_be_joined = dialect.delimiter == "\t" or not dialect.is_split
    if may_be_joined and _has_quotes(file) and not _is_quoted(file, name, dialect):
        dialect = replace(dialect, is_quoted=False)
    file.seek(0)
    return dialect


def _by_head(head: str, wanted: set[str]) -> Dialect:
    """The delimiter that the file declares, or else the one that splits its head most evenly."""
    declaration = _DECLARATION.match(head)
    if declaration:
        return Dialect(declaration[1])
    candidates = [*map(Dialect, _DELIMITERS), Dialect("\t", is_quoted=False)]
    heads = {each: _head_records(head, each) for each in candidates}
    best = max(heads, key=lambda each: _fit(heads[each], wanted))
    if not _has_one_column(heads[best], wanted):
        return Dialect(best.delimiter)
    has_commas = any(len(cells) > 1 for cells in heads[Dialect(",")])
    # Commas in one column may be decimal marks, as they are between semicolons.
    return Dialect(";" if has_commas else ",", is_split=False)


def _head_records(head: str, dialect: Dialect) -> list[list[str]]:
    """The cells of the first records that are not empty, as far as they can be read."""
    found: list[list[str]] = []
    rows = (cells for _, cells in records(io.StringIO(head, newline=""), dialect, ""))
    with contextlib.suppress(ValueError):  # a wrong delimiter, or the head ends inside a quote
        for cells in islice(filter(any, rows), HEAD_RECORDS):
            found.append(cells)
    return found


def _usual_width(rows: list[list[str]]) -> tuple[int, int]:
    """The width of two or more on which the most rows agree, and how many do."""
    widths = Counter(len(cells) for cells in rows if len(cells) > 1)
    return max(widths.most_common(1), default=(1, 0))


def _header_widths(rows: list[list[str]], wanted: set[str]) -> list[int]:
    """Of the rows that have an expected name."""
    return [
        len(cells) for cells in rows if any(cell.strip().casefold() in wanted for cell in cells)
    ]


def _fit(rows: list[list[str]], wanted: set[str]) -> tuple[bool, int]:
    width, agreeing = _usual_width(rows)
    return width > 1 and width in _header_widths(rows, wanted), agreeing


def _has_one_column(rows: list[list[str]], wanted: set[str]) -> bool:
    """Even if some of its cells hold a delimiter."""
    width, agreeing = _usual_width(rows)
    if width == 1:
        return True
    starts_alone = len(rows[0]) == 1
    are_few_split = agreeing < len(rows) / 2
    header_widths = _header_widths(rows, wanted)
    if set(header_widths) == {1}:
        return True
    is_lone_name_likely = header_widths[0] == 1 if header_widths else len(wanted) == 1
    return starts_alone and are_few_split and is_lone_name_likely


def _has_quotes(file: IO[str]) -> bool:
    file.seek(0)
    return any('"' in text for text in iter(lambda: file.read(TEXT_LETTERS), ""))


def _is_quoted(file: IO[str], name: str, dialect: Dialect) -> bool:
    """By the reading under which fewer lines of the whole file are out of shape."""
    plain = _Reading.of(file, name, replace(dialect, is_quoted=False))
    try:
        quoted = _Reading.of(file, name, dialect)
    except QuotingError:
        return plain.is_mostly_enclosed  # and is then refused, with the line at fault
    if quoted.misfits != plain.misfits:
        return quoted.misfits < plain.misfits
    if not quoted.spans:
        return True

    # Marks enclose some lines, each of which would also do as a row.
    first, last = quoted.spans[0]
    is_by_program = plain.is_mostly_enclosed or plain.has_doubled_marks
    if dialect.is_split:
        is_one_row = is_by_program
    else:
        # Stray marks seldom pair up twice, or so near each other.
        is_one_row = is_by_program or len(quoted.spans) > 1 or last - first + 1 < SURE_LINES
        if name.lower().removesuffix(".gz").endswith(".csv"):
            if is_one_row:
                return True
            is_one_row = True
    warn(
        f"{name}: quotation marks enclose lines {first} to {last}, which are read as "
        f"{'one row' if is_one_row else 'a row each'}. If that is wrong, save the table as JSON "
        "lines, or as CSV with a column of row numbers."
    )
    return is_one_row


@dataclass
class _Reading:
    """What the whole file is like in one dialect."""

    widths: Counter[int] = field(default_factory=Counter)
    spans: list[tuple[int, int]] = field(default_factory=list)  # of records with several lines
    enclosed: int = 0  # records with a cell that begins and ends with a mark
    has_doubled_marks: bool = False

    @classmethod
    def of(cls, file: IO[str], name: str, dialect: Dialect) -> "_Reading":
        reading = cls()
        file.seek(0)
        for line, cells in records(file, dialect, name):
            if not cells:
                continue
            reading.widths[len(cells)] += 1
            text = "".join(cells)
            if "\n" in text:
                reading.spans.append((line, line + text.count("\n")))
            if '"' in text:
                reading.enclosed += any(map(_ENCLOSED.fullmatch, cells))
                reading.has_doubled_marks |= any('""' in cell for cell in cells)
        return reading

    @property
    def misfits(self) -> int:
        return self.widths.total() - max(self.widths.values(), default=0)

    @property
    def is_mostly_enclosed(self) -> bool:
        return self.enclosed > self.widths.total() / 2
