"""How a delimited text is to be read: what parts its cells, and whether quotation marks count."""

import contextlib
import io
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from itertools import islice
from typing import IO

from torch_bls.cli.readers.decoding import lines_of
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
    file.seek(0)
    plain = Counter(
        len(cells) for _, cells in records(file, replace(dialect, is_quoted=False), name) if cells
    )
    quoted: Counter[int] = Counter()
    spans = []  # the first and last line of each record that has several
    file.seek(0)
    try:
        for line, cells in records(file, dialect, name):
            if cells:
                quoted[len(cells)] += 1
            breaks = sum(cell.count("\n") for cell in cells)
            if breaks:
                spans.append((line, line + breaks))
    except QuotingError:
        return False
    if _misfits(quoted) != _misfits(plain):
        return _misfits(quoted) < _misfits(plain)
    return not spans or _are_long_cells(file, name, dialect, spans)


def _misfits(widths: Counter[int]) -> int:
    return widths.total() - max(widths.values(), default=0)


def _are_long_cells(
    file: IO[str], name: str, dialect: Dialect, spans: list[tuple[int, int]]
) -> bool:
    """Whether quotation marks join these lines, each of which would also do as a row."""
    if not dialect.is_split and name.lower().removesuffix(".gz").endswith(".csv"):
        return True
    first, last = spans[0]
    if dialect.is_split and last - first + 1 >= SURE_LINES:
        return False
    are_cells = not dialect.is_split and _was_written_quoted(file, name, len(spans))
    reading = "one row" if are_cells else "a row each"
    warn(
        f"{name}: quotation marks enclose lines {first} to {last}, which are read as {reading}. "
        "If that is wrong, save the file as CSV or JSON lines."
    )
    return are_cells


def _was_written_quoted(file: IO[str], name: str, long_cells: int) -> bool:
    """A program doubles the marks within a quoted cell. Stray ones seldom pair up twice."""
    file.seek(0)
    return long_cells > 1 or any('""' in line for line in lines_of(file, name))
