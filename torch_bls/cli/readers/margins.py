"""Remarks beside a table and notes below it, where a spreadsheet has made cells of them."""

from collections import deque
from collections.abc import Iterator
from typing import Any

from torch_bls.cli.readers.records import Record, is_empty, is_total_word
from torch_bls.data.tables.cells import is_gap
from torch_bls.data.tables.spellings import moment_of, number_of
from torch_bls.errors import warn

_MOST_NOTE_RECORDS = 1000  # a limit on how many are held back, until a row shows what they are
_MOST_NOTE_CELLS = 2  # as in "Source:" and "a survey"
_LEAST_SENTENCE_WORDS = 3
_MANY_SPARSE_ROWS = 3  # after so many rows of one cell, such as unlabelled texts, more are rows too
_MOST_LISTED_COLUMNS = 10  # in a warning


def without_remarks(
    records: Iterator[Record], width: int, sheet_width: int | None, file_name: str
) -> Iterator[Record]:
    """The records, cut off after the header's last name.

    A text file's records may be `sheet_width` long, as its header's line is; a longer one is left
    for the caller to refuse. Those of a workbook, with None, have any length and are padded too.
    """
    skipped: set[int] = set()
    for line, cells in records:
        if sheet_width is None or width < len(cells) <= sheet_width:
            for position in range(width, len(cells)):
                if str(cells[position]).strip():
                    skipped.add(position + 1)
            cells = cells[:width] + [""] * (width - len(cells))
        yield line, cells
    warn_of_unnamed(skipped, file_name)


def warn_of_unnamed(columns: set[int], file_name: str) -> None:
    """`columns` count from 1."""
    if columns:
        numbers = sorted(columns)[:_MOST_LISTED_COLUMNS]
        warn(f"{file_name}: the column(s) {numbers} have no name, and are skipped.")


def without_notes(
    records: Iterator[Record],
    first_rows: list[list[Any]],
    width: int,
    file_name: str,
    keeps_empty_end: bool,
) -> Iterator[Record]:
    """The records, without the notes that end them. `first_rows` show what the columns hold."""
    held: deque[Record] = deque()
    for record in records:
        cells = record[1]
        is_full = len(cells) > _MOST_NOTE_CELLS and cells[0] != "" and cells[-1] != ""
        if not is_full and _may_be_note(cells, width):
            held.append(record)
            if len(held) > _MOST_NOTE_RECORDS:
                yield held.popleft()
            continue
        while held:
            yield held.popleft()
        yield record

    last = list(held)
    rows = [cells for cells in first_rows if not _may_be_note(cells, width)]
    start = _first_note(last, rows)
    if start is not None:
        warn(f"{file_name}: the notes below the table, from line {last[start][0]}, are skipped.")
        del last[start:]
    if start is not None or not keeps_empty_end:
        while last and is_empty(last[-1][1]):
            last.pop()
    yield from last


def _may_be_note(cells: list[Any], width: int) -> bool:
    """Whether a record is empty, or has one text alone, or a label such as "Source:" and more."""
    filled = len(cells) - cells.count("")
    if filled == 0:
        return True
    if filled >= width or filled > _MOST_NOTE_CELLS:
        return False
    _, first = _first_cell(cells)
    if not isinstance(first, str):
        return False
    return filled == 1 or (first.endswith(":") and not is_total_word(first))


def _first_cell(cells: list[Any]) -> tuple[int, Any]:
    return next((position, cell) for position, cell in enumerate(cells) if cell != "")


def _first_note(records: list[Record], rows: list[list[Any]]) -> int | None:
    """The position of the first record whose text is unlike the `rows` of its column."""
    is_set_off = False  # by an empty row
    sparse_rows = 0
    for number, (_, cells) in enumerate(records):
        if is_empty(cells):
            is_set_off = True
            continue
        position, text = _first_cell(cells)
        column = [row[position] for row in rows if position < len(row)]
        is_new_text = column and not (text in column or is_value(text) or is_gap(text))
        may_be_prose = sparse_rows < _MANY_SPARSE_ROWS
        if is_new_text and (is_set_off or (may_be_prose and _is_prose(text, column))):
            return number
        sparse_rows += 1
    return None


def _is_prose(text: str, column: list[Any]) -> bool:
    """Whether a text reads like a note, in a column whose own texts do not."""
    texts = [cell for cell in column if isinstance(cell, str) and not is_value(cell)]
    if _has_label(text) and not any(map(_has_label, texts)):
        return True
    most_words = max((len(other.split()) for other in texts), default=0)
    return len(text.split()) >= max(_LEAST_SENTENCE_WORDS, 2 * most_words)


def _has_label(text: str) -> bool:
    return text.startswith(("*", "©")) or text.endswith(":") or ": " in text


def is_value(cell: Any) -> bool:
    """Whether a cell is a number or a date, in any notation."""
    if any(number_of(cell, mark) is not None for mark in ".,"):
        return True
    return any(moment_of(cell, order) is not None for order in ("dmy", "mdy"))
