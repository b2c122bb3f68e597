"""Delimited text, as spreadsheets save it, to records."""

import contextlib
import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import islice
from typing import IO

from torch_bls.cli.readers import limits
from torch_bls.cli.readers.decoding import lines_of
from torch_bls.cli.readers.records import Record
from torch_bls.cli.readers.sheets import HEAD_RECORDS
from torch_bls.cli.readers.unpacked import size_of

_DELIMITERS = "\t;,|"  # of two that fit equally well, the earlier wins
_HEAD_LETTERS = 2**20  # a limit on the text from which the delimiter is chosen
_MOST_CELL_LETTERS = 2**24
_DECLARATION = re.compile(r'"?sep=(.)"?[ \t]*[\r\n]', re.IGNORECASE)  # Excel's first line "sep=;"
_LINE_END = " \r\n\x1a"  # the last is the mark with which DOS ended a file


def delimiter_of(file: IO[str], expected: Collection[str]) -> str:
    """The delimiter that the file declares, or else the one that splits its head most evenly.

    `expected` names some of the columns.
    """
    head = file.read(_HEAD_LETTERS)
    file.seek(0)
    declaration = _DECLARATION.match(head)
    if declaration:
        return declaration[1]
    delimiter = max(_DELIMITERS, key=lambda candidate: _agreeing_records(head, candidate))
    if delimiter == "," and _has_header_of_one_name(head, expected):
        return ";"  # the table has one column, so its commas are decimal marks
    return delimiter


def records(file: IO[str], delimiter: str, name: str) -> Iterator[Record]:
    """Each record with the line on which it starts. A quoted cell may span several lines."""
    lines = (line.rstrip(_LINE_END) + "\n" for line in lines_of(file, name))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        while (cells := _next_cells(reader)) is not None:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"{name}, line {line}: {error}. Look for a quotation mark that is not closed."
        ) from error


def _next_cells(reader: Iterator[list[str]]) -> list[str] | None:
    """The module's limit would refuse a long text. It is the whole process's, so it is put back."""
    own_limit = csv.field_size_limit(_MOST_CELL_LETTERS)
    try:
        return next(reader, None)
    finally:
        csv.field_size_limit(own_limit)


def require_few_fields(file: IO[str], delimiters: str, name: str) -> None:
    """Count the cells by the marks that end them, which is far quicker than reading them."""
    if size_of(file) <= limits.MOST_CELLS:
        return
    count = 0
    quotes = 0
    while text := file.read(_HEAD_LETTERS):
        pieces = text.split('"')
        unquoted = "".join(pieces[quotes % 2 :: 2])
        quotes += len(pieces) - 1
        count += sum(map(unquoted.count, delimiters))
        count += max(unquoted.count("\n"), unquoted.count("\r"))
        limits.require_few_cells(count, name)
    file.seek(0)


def _head_records(head: str, delimiter: str) -> list[list[str]]:
    """The cells of the first records that are not empty, as far as they can be read."""
    found: list[list[str]] = []
    rows = (cells for _, cells in records(io.StringIO(head, newline=""), delimiter, ""))
    filled_rows = filter(any, rows)
    with contextlib.suppress(ValueError):  # a wrong delimiter, or the head ends inside a quote
        for cells in islice(filled_rows, HEAD_RECORDS):
            found.append(cells)
    return found


def _agreeing_records(head: str, delimiter: str) -> int:
    """How many of the first records agree on a width of two or more."""
    widths = Counter(len(cells) for cells in _head_records(head, delimiter) if len(cells) > 1)
    return max(widths.values(), default=0)


def _has_header_of_one_name(head: str, expected: Collection[str]) -> bool:
    """Whether an expected name is found, and only on lines that no comma splits."""
    wanted = {name.casefold() for name in expected}
    header_widths = set()
    for cells in _head_records(head, ","):
        if any(cell.strip().casefold() in wanted for cell in cells):
            header_widths.add(len(cells))
    return header_widths == {1}
