"""Delimited text, as spreadsheets save it, to records.

It uses the csv module, since the readers of pandas, Arrow and DuckDB misread about half of the ways
in which people save one table.
"""

import csv
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

from torch_bls.cli.readers import limits
from torch_bls.cli.readers.decoding import lines_of
from torch_bls.cli.readers.records import Record
from torch_bls.cli.readers.unpacked import size_of
from torch_bls.errors import warn

TEXT_LETTERS = 2**20  # that are looked through at a time
SURE_LINES = 4  # so many lines of one text seldom have a row's shape by chance

_MOST_LINES = 3 / 4  # as a share; among swallowed rows, a few may be out of shape
_MOST_CELL_LETTERS = 2**24
_LINE_END = " \r\n\x1a"  # the last is the mark with which DOS ended a file


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    is_quoted: bool = True  # if not, a quotation mark is a letter like any other
    is_split: bool = True  # if not, the table has one column


class QuotingError(ValueError):
    pass


def records(file: IO[str], dialect: Dialect, name: str) -> Iterator[Record]:
    """Each record with the line on which it starts. A quoted cell may span several lines."""
    reader = csv.reader(
        (line.rstrip(_LINE_END) + "\n" for line in lines_of(file, name)),
        delimiter=dialect.delimiter if dialect.is_split else "\0",  # which no line has
        quoting=csv.QUOTE_MINIMAL if dialect.is_quoted else csv.QUOTE_NONE,
        skipinitialspace=True,
        strict=True,
    )
    line = 1
    try:
        while (cells := _next_cells(reader)) is not None:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise QuotingError(
            f"{name}, line {line}: {error}. Look for a quotation mark that is not closed."
        ) from error


def watched_for_swallowed_rows(
    rows: Iterator[Record], dialect: Dialect, name: str
) -> Iterator[Record]:
    """The same records, with a warning if one cell seems to hold some rows."""
    last: Record | None = None
    for record in rows:
        if last is not None and record[0] - last[0] >= SURE_LINES:
            _warn_if_rows(*last, dialect, name)
        last = record
        yield record
    if last is not None:
        _warn_if_rows(*last, dialect, name)


def _warn_if_rows(line: int, cells: list[str], dialect: Dialect, name: str) -> None:
    lines = dialect.delimiter.join(cells).split("\n")
    row_shaped = sum(text.count(dialect.delimiter) == len(cells) - 1 for text in lines)
    if len(cells) > 1 and len(lines) >= SURE_LINES and row_shaped >= _MOST_LINES * len(lines):
        warn(
            f"{name}: quotation marks enclose lines {line} to {line + len(lines) - 1}, which look "
            "like rows, and are read as one. If they are rows, double each mark, and put another "
            "pair around its cell."
        )


def _next_cells(reader: Iterator[list[str]]) -> list[str] | None:
    """The module's limit would refuse a long text. It is the whole process's, so it is put back."""
    own_limit = csv.field_size_limit(_MOST_CELL_LETTERS)
    try:
        return next(reader, None)
    finally:
        csv.field_size_limit(own_limit)


def require_few_fields(file: IO[str], delimiters: str, name: str, is_quoted: bool = True) -> None:
    """Count the cells by the marks that end them, which is far quicker than reading them."""
    if size_of(file) <= limits.MOST_CELLS:
        return
    count = 0
    quotes = 0
    while text := file.read(TEXT_LETTERS):
        pieces = text.split('"') if is_quoted else [text]
        unquoted = "".join(pieces[quotes % 2 :: 2])
        quotes += len(pieces) - 1
        count += sum(map(unquoted.count, delimiters))
        count += max(unquoted.count("\n"), unquoted.count("\r"))
        limits.require_few_cells(count, name)
    file.seek(0)
