"""Records of cells, with whatever title and notes are around them, to frames."""

import functools
import unicodedata
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np

from torch_bls.cli.readers import limits
from torch_bls.cli.readers.headers import require_header
from torch_bls.cli.readers.margins import warn_of_unnamed, without_notes, without_remarks
from torch_bls.cli.readers.records import (
    Record,
    first_filled,
    is_empty,
    is_summary_word,
    is_total_word,
    span,
)
from torch_bls.data.tables.cells import require_calculated
from torch_bls.data.tables.frames import Cells, Frame, Origin
from torch_bls.data.tables.spellings import plain_numbers
from torch_bls.errors import warn

HEAD_RECORDS = 100  # that are not empty: a limit on how far down the header is looked for

_MOST_HEAD_RECORDS = 2**14  # a limit that counts the empty ones too
_STRIP_ROWS = 64  # so few that their lists are gone before the garbage collector looks at them
_STRIPS_PER_TEXT = 64  # joined for one conversion: few calls, and no copy of the whole column


class PackedCells(Cells):
    """A column in strips. Text is kept joined, in a tenth of the memory, until it is read.

    Each strip is either its cells joined by NUL, or a sequence of them.
    """

    def __init__(self, strips: list[Any], rows: int) -> None:
        self.strips = strips
        self._rows = rows

    def __len__(self) -> int:
        return self._rows

    @functools.cached_property
    def plain_numbers(self) -> np.ndarray | None:
        if not all(isinstance(strip, str) for strip in self.strips):
            return None
        parts = []
        for text in self.texts():
            part = plain_numbers(text)
            if part is None:
                return None
            parts.append(part)
        return np.concatenate(parts)

    def texts(self) -> Iterator[str]:
        for start in range(0, len(self.strips), _STRIPS_PER_TEXT):
            yield "\0".join(self.strips[start : start + _STRIPS_PER_TEXT])

    @property
    def kind(self) -> None:
        return None

    @property
    def values(self) -> list[Any]:
        values: list[Any] = []
        for strip in self.strips:
            if isinstance(strip, str):
                values += strip.split("\0")
            else:
                values += strip
        return values


def sheet_frames(
    records: Iterator[Record],
    origin: Origin,
    expected: Collection[str],
    every_row: bool,
    *,
    is_ragged: bool = False,
    check_width: Callable[[int], None] | None = None,
) -> Iterator[Frame]:
    """The table among the records, a block of rows at a time.

    `expected` names some of the columns, which helps to tell the header from a title. Without
    `every_row`, rows that are empty or that sum the table up are left out. With `is_ragged`,
    records end at their last value, as a workbook's do. `check_width` may refuse the header's.
    """
    head = _head(records)
    position, names = _header([cells for _, cells in head], expected, origin.name)
    width = len(names)
    if check_width is not None:
        check_width(width)
    header_line, header = head[position]
    for number, cell in enumerate(header, 1):
        require_calculated([cell], f"number {number}")
    first_rows = [cells for _, cells in head[position + 1 :] if cells != header]
    wanted = {name.strip().casefold() for name in expected}
    if not any(name.casefold() in wanted for name in names):
        require_header(names, first_rows, header_line, origin.name)
    _require_different(names, origin.name)

    rows: Iterator[Record] = chain(head[position + 1 :], records)
    if is_ragged or len(header) > width:
        rows = without_remarks(rows, width, None if is_ragged else len(header), origin.name)
    rows = without_notes(rows, first_rows, width, origin.name, keeps_empty_end=not is_ragged)
    rows = _table_rows(rows, header[:width], width, origin.name, every_row)
    strips = _strips(rows)
    if not every_row:
        strips = _without_total(strips, origin.name)
    yield from _packed_frames(strips, names, origin)


def _head(records: Iterator[Record]) -> list[Record]:
    """Take the records among which the header must be, from the first that is not empty."""
    head: list[Record] = []
    filled = 0
    for line, cells in records:
        if not is_empty(cells):
            filled += 1
        if filled:
            head.append((line, cells))
        if filled == HEAD_RECORDS or len(head) > _MOST_HEAD_RECORDS:
            break
    return head


def _header(
    rows: list[list[Any]], expected: Collection[str], file_name: str
) -> tuple[int, list[str]]:
    """The header's position among the rows, and its names, with "" for a column that has none."""
    if not rows:
        raise ValueError(f"{file_name} is empty, or its first line has a quotation mark left open.")
    name_rows = [_as_names(row) for row in rows]
    position = _header_position(name_rows, expected)
    if position is None:
        raise ValueError(f"{file_name} is empty.")
    names = name_rows[position][: span(name_rows[position])]
    limits.require_few_columns(len(names), file_name)
    return position, names


def _require_different(names: list[str], file_name: str) -> None:
    for name, count in Counter(names).items():
        if name and count > 1:
            raise ValueError(
                f"{file_name} has more than one column named {name!r}. Its first row must be a "
                "header of different names."
            )


def _as_names(cells: list[Any]) -> list[str]:
    """Text in one Unicode form, without a byte order mark or the spaces around it."""
    return [unicodedata.normalize("NFC", str(cell)).lstrip("\ufeff").strip() for cell in cells]


def _header_position(rows: list[list[str]], expected: Collection[str]) -> int | None:
    """The first row of the table that has an expected name, or else its first row.

    A row of the table fills over half as many cells as the usual row does. A title fills fewer.
    """
    filled_counts = [len(row) - row.count("") for row in rows]
    usual_filled = _nonzero_median(filled_counts)
    usual_span = _nonzero_median([span(row) for row in rows])
    wanted = {name.strip().casefold() for name in expected}

    first_full = None
    for position, row in enumerate(rows):
        is_full = filled_counts[position] > usual_filled / 2
        has_expected_name = any(cell.casefold() in wanted for cell in row)
        # One name may stand over several columns, so a header can be wide but mostly blank.
        if has_expected_name and (is_full or span(row) >= usual_span):
            return position
        if is_full and first_full is None:
            first_full = position
    return first_full


def _nonzero_median(counts: list[int]) -> int:
    nonzero = sorted(count for count in counts if count)
    if not nonzero:
        return 0
    return nonzero[len(nonzero) // 2]


def _table_rows(
    records: Iterator[Record], header: list[Any], width: int, file_name: str, every_row: bool
) -> Iterator[Record]:
    """The records that are rows of the table, each with `width` cells."""
    note_line = 0  # of the first lone cell: a note if no row follows it, and otherwise a fault
    blank_lines = range(0)  # in a table of one column: gaps, if a row follows them
    repeated_headers = 0  # as where files were joined
    for record in records:
        line, cells = record
        is_ordinary = len(cells) == width and cells[0] != "" and cells != header
        if is_ordinary and not note_line and not blank_lines:
            yield record  # nearly every record ends here, so this test is kept cheap
            continue
        if cells == header:
            repeated_headers += 1
            continue

        keeps_if_empty = every_row and len(cells) >= width and not note_line
        if is_empty(cells) and not keeps_if_empty:
            if every_row and width == 1:
                first_blank = blank_lines.start if blank_lines else line
                blank_lines = range(first_blank, line + 1)
            continue
        if width > 1 and len(cells) == 1:
            if not note_line:
                note_line = line
            continue

        if note_line:
            raise _wrong_width(file_name, note_line, 1, width)
        has_extra_cells = any(str(cell).strip() for cell in cells[width:])
        if len(cells) < width or has_extra_cells:
            raise _wrong_width(file_name, line, len(cells), width)
        for blank_line in blank_lines:
            yield blank_line, [""]
        blank_lines = range(0)
        yield line, cells[:width]

    if note_line:
        warn(f"{file_name}: the notes below the table, from line {note_line}, are skipped.")
    if repeated_headers and every_row:
        warn(f"{file_name}: {repeated_headers:,} line(s) that repeat the header are skipped.")


def _wrong_width(file_name: str, line: int, count: int, width: int) -> ValueError:
    return ValueError(
        f"{file_name}, line {line}, has {count} cell(s), but the header has {width}. Put "
        "quotation marks around cells that hold the delimiter, or remove the line."
    )


def _strips(rows: Iterator[Record]) -> Iterator[list[Record]]:
    while strip := list(islice(rows, _STRIP_ROWS)):
        yield strip


def _without_total(strips: Iterator[list[Record]], file_name: str) -> Iterator[list[Record]]:
    """Drop the last rows that sum the table up."""
    earlier_words: set[str] = set()
    held: deque[list[Record]] = deque()
    for strip in strips:
        held.append(strip)
        if len(held) > 2:  # those rows may begin in the strip before the last
            earlier_words |= _summary_words(held[0])
            yield held.popleft()
    rows = list(chain.from_iterable(held))
    start = _summary_start(rows, earlier_words)
    if start == len(rows) - 1:
        warn(f"{file_name}: line {rows[start][0]} sums up the table, and is skipped.")
    elif start < len(rows):
        lines = f"{rows[start][0]} to {rows[-1][0]}"
        warn(f"{file_name}: lines {lines} sum up the table, and are skipped.")
    yield from _strips(iter(rows[:start]))


def _summary_start(rows: list[Record], earlier_words: set[str]) -> int:
    """Where the last rows begin that each start with a word such as "Total", as no other does."""
    words = [first_filled(cells) for _, cells in rows]
    start = len(rows)
    for word in reversed(words):
        if not is_summary_word(word) or word in earlier_words or words.count(word) > 1:
            break
        start -= 1
    if any(map(is_total_word, words[start:])):
        return start
    return len(rows)


def _summary_words(rows: list[Record]) -> set[str]:
    """The words such as "Total" with which any of these rows begin."""
    starts = {first_filled(cells) for _, cells in rows}
    # Digits sort before letters and the colon, so this spares numbers the slower pattern.
    words = [start for start in starts if isinstance(start, str) and start[-1:] > "9"]
    return set(filter(is_summary_word, words))


def _packed_frames(
    strips: Iterator[list[Record]], names: list[str], origin: Origin
) -> Iterator[Frame]:
    """Frames of a block of rows each, with the columns that have names."""
    strips_per_frame = max(1, limits.block_rows(len(names)) // _STRIP_ROWS)
    named = [position for position, name in enumerate(names) if name]
    skipped: set[int] = set()  # columns with cells but no name, counted from 1
    while True:
        lines: list[int] = []
        columns: list[list[Any]] = [[] for _ in names]
        for strip in islice(strips, strips_per_frame):
            strip_lines, rows = zip(*strip, strict=True)
            lines += strip_lines
            for position, cells in enumerate(zip(*rows, strict=True)):
                if names[position]:
                    columns[position].append(_packed(cells))
                elif not is_empty(cells):
                    skipped.add(position + 1)
        if not lines:
            break
        yield Frame(
            [names[position] for position in named],
            [PackedCells(columns[position], len(lines)) for position in named],
            replace(origin, lines=np.array(lines)),
        )
    warn_of_unnamed(skipped, origin.name)


def _packed(cells: Sequence[Any]) -> str | Sequence[Any]:
    """The cells joined by NUL, if splitting that text would give them back."""
    try:
        text = "\0".join(cells)
    except TypeError:  # a workbook's cells need not be text
        return cells
    if text.count("\0") != len(cells) - 1:
        return cells
    return text
