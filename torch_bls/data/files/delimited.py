"""Delimited text, as spreadsheets save it, to named columns of text."""

import codecs
import contextlib
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path

from torch_bls.data.tables.spellings import TextTable
from torch_bls.errors import warn

MOST_BYTES, MOST_COLUMNS, MOST_CELLS = 2**30, 20_000, 10**8

_DELIMITERS = "\t;,|"
_HEAD_RECORDS, _HEAD_LETTERS = 100, 2**20
_TOTAL = re.compile(r"(grand )?(totals?|totale|sum|summe|gesamt|average|mean):?", re.IGNORECASE)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_text_table(path: Path, expected: Collection[str]) -> TextTable:
    """`expected` names some of the columns, which helps to tell the header from a title."""
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"{path} is over the limit of 1 GiB. Stream it to fit, in Python.")
    encoding = _encoding(path)
    try:
        with path.open(encoding=encoding, newline="") as file:
            head = file.read(_HEAD_LETTERS)
            declared = re.match(r'"?sep=(.)"?[ \t]*[\r\n]', head, re.IGNORECASE)
            delimiter = declared[1] if declared else max(_DELIMITERS, key=lambda d: _fit(head, d))
            skipped, header = _header(_head_records(head, delimiter), expected, path)
            file.seek(0)
            records = islice(_records(file, delimiter, path), skipped + 1, None)
            return TextTable(*_columns(header, records, path), delimiter)
    except UnicodeError as error:
        raise ValueError(f"{path} is not valid {encoding} ({error}). Save it as UTF-8.") from error


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(4096)
        if marked := [name for mark, name in _MARKS.items() if start.startswith(mark)]:
            return marked[0]
        even, odd = start[::2].count(0), start[1::2].count(0)
        if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
            return "utf-16-be" if even > odd else "utf-16-le"
        if even or odd or start.startswith((b"PK\3\4", b"\x1f\x8b")):
            raise ValueError(f"{path} is not text. Unpack it, or save the workbook as CSV.")
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            decoder.decode(start)
            while block := file.read(2**20):
                decoder.decode(block)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            warn(f"{path} is not UTF-8, so it is read as Windows-1252.")
            return "cp1252"
    return "utf-8"


def _records(file: io.TextIOBase, delimiter: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    """Each record that is not blank, with the line on which it starts."""
    lines = (line.rstrip(" \r\n\x1a") + "\n" for line in file)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for record in reader:
            if any(cells := [cell.strip() for cell in record]):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"{path}, line {line}: {error}. Look for a quotation mark that is not closed."
        ) from error


def _head_records(head: str, delimiter: str) -> list[list[str]]:
    records = []
    with contextlib.suppress(ValueError):  # a wrong delimiter, or the head ends inside a quote
        for _, cells in islice(
            _records(io.StringIO(head, newline=""), delimiter, Path()), _HEAD_RECORDS
        ):
            records.append(cells)
    return records


def _fit(head: str, delimiter: str) -> int:
    """How many of the first records agree on a width of two or more."""
    widths = Counter(len(record) for record in _head_records(head, delimiter) if len(record) > 1)
    return max(widths.values(), default=0)


def _header(
    records: list[list[str]], expected: Collection[str], path: Path
) -> tuple[int, list[str]]:
    if not records:
        raise ValueError(f"{path} is empty, or its first line has a quotation mark left open.")
    names = [
        [unicodedata.normalize("NFC", cell).lstrip("\ufeff") for cell in record]
        for record in records
    ]
    filled = [sum(map(bool, record)) for record in records]
    wanted = {name.lower() for name in expected}
    full = [i for i, count in enumerate(filled) if 2 * count > sorted(filled)[len(filled) // 2]]
    named = [i for i in full if wanted & {name.lower() for name in names[i]}]
    number = (named or full)[0]
    if len(names[number]) > MOST_COLUMNS:
        raise ValueError(f"{path} has over {MOST_COLUMNS:,} columns. Pass it as an .npz file.")
    if repeated := [name for name, n in Counter(names[number]).items() if name and n > 1]:
        raise ValueError(
            f"{path} has more than one column named {repeated[0]!r}. Its first row must be a "
            "header of different names."
        )
    return number, names[number]


def _columns(
    header: list[str], records: Iterator[tuple[int, list[str]]], path: Path
) -> tuple[dict[str, list[str]], list[int]]:
    width = max(i for i, name in enumerate(header) if name) + 1 if any(header) else 0
    columns: list[list[str]] = [[] for _ in range(width)]
    shared: dict[str, str] = {}  # one object for each of the commonest cells
    lines: list[int] = []
    notes: list[int] = []
    for line, cells in records:
        if cells == header:  # as where files were joined
            continue
        if width > 1 and len(cells) == 1:
            notes.append(line)
            continue
        if notes or len(cells) < width or any(cells[width:]):
            place, count = (notes[0], 1) if notes else (line, len(cells))
            raise ValueError(
                f"{path}, line {place}, has {count} cell(s), but the header has {width}. Put "
                "quotation marks around cells that hold the delimiter, or remove the line."
            )
        for column, cell in zip(columns, cells, strict=False):
            column.append(
                shared.setdefault(cell, cell) if len(shared) < 2**18 else shared.get(cell, cell)
            )
        lines.append(line)
        if len(lines) * width > MOST_CELLS:
            raise ValueError(f"{path} has over {MOST_CELLS:,} cells. Stream it to fit, in Python.")
    if lines and _is_total([column[-1] for column in columns], columns):
        warn(f"{path}: line {lines.pop()} sums up the table, and is skipped.")
        columns = [column[:-1] for column in columns]
    if notes:
        warn(f"{path}: the notes below the table, from line {notes[0]}, are skipped.")
    if unnamed := [i + 1 for i, column in enumerate(columns) if not header[i] and any(column)]:
        warn(f"{path}: the column(s) {unnamed[:10]} have no name, and are skipped.")
    return {name: column for name, column in zip(header, columns, strict=False) if name}, lines


def _is_total(last: list[str], columns: list[list[str]]) -> bool:
    """Whether the last row begins with a word such as "Total" that its column has nowhere else."""
    cell, column = next(pair for pair in zip(last, columns, strict=True) if pair[0])
    return bool(_TOTAL.fullmatch(cell)) and column.count(cell) == 1
