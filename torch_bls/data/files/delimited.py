"""Delimited text, as spreadsheets save it, to records."""

import contextlib
import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import islice
from typing import IO

from torch_bls.data.files.sheets import HEAD_RECORDS, Record

_DELIMITERS = "\t;,|"
_HEAD_LETTERS = 2**20


def delimiter_of(file: IO[str], expected: Collection[str]) -> str:
    """`expected` names some of the columns."""
    head = file.read(_HEAD_LETTERS)
    file.seek(0)
    if declared := re.match(r'"?sep=(.)"?[ \t]*[\r\n]', head, re.IGNORECASE):
        return declared[1]
    delimiter = max(_DELIMITERS, key=lambda d: _fit(head, d))
    rows, wanted = _head_records(head, delimiter), {name.casefold() for name in expected}
    named = [row for row in rows if wanted & {cell.strip().casefold() for cell in row}]
    # Under a header of one name, commas are decimal marks.
    return ";" if delimiter == "," and named and max(map(len, named)) == 1 else delimiter


def records(file: IO[str], delimiter: str, name: str) -> Iterator[Record]:
    lines = (line.rstrip(" \r\n\x1a") + "\n" for line in file)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"{name}, line {line}: {error}. Look for a quotation mark that is not closed."
        ) from error


def _head_records(head: str, delimiter: str) -> list[list[str]]:
    found: list[list[str]] = []
    rows = (cells for _, cells in records(io.StringIO(head, newline=""), delimiter, ""))
    with contextlib.suppress(ValueError):  # a wrong delimiter, or the head ends inside a quote
        for cells in islice(filter(any, rows), HEAD_RECORDS):
            found.append(cells)
    return found


def _fit(head: str, delimiter: str) -> int:
    """How many of the first records agree on a width of two or more."""
    widths = Counter(len(record) for record in _head_records(head, delimiter) if len(record) > 1)
    return max(widths.values(), default=0)
