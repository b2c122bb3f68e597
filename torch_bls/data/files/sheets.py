"""Records of cells, with whatever title and notes are around them, to frames."""

import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice, pairwise
from typing import Any

import numpy as np

from torch_bls.data.tables.frames import Cells, Frame, Origin
from torch_bls.data.tables.spellings import plain_numbers
from torch_bls.errors import warn

Record = tuple[int, list[Any]]  # the line on which it starts, and its cells; "" for an empty one

HEAD_RECORDS, MOST_COLUMNS, BLOCK_CELLS = 100, 20_000, 2**17

_STRIP_ROWS = 64  # so few that their lists are gone before the garbage collector looks at them
_TOTAL = re.compile(r"(grand )?(totals?|totale|sum|summe|gesamt|average|mean):?", re.IGNORECASE)


class PackedCells(Cells):
    """A column in blocks. Text is kept joined, in a tenth of the memory, until it is read."""

    def __init__(self, blocks: list[Any], rows: int) -> None:
        self.blocks, self._rows = blocks, rows

    def __len__(self) -> int:
        return self._rows

    @functools.cached_property
    def plain_numbers(self) -> np.ndarray | None:
        parts = []
        if not all(isinstance(block, str) for block in self.blocks):
            return None
        for text in self.texts():
            if (part := plain_numbers(text)) is None:
                return None
            parts.append(part)
        return np.concatenate(parts)

    def texts(self) -> Iterator[str]:
        return ("\0".join(self.blocks[i : i + 64]) for i in range(0, len(self.blocks), 64))

    @property
    def kind(self) -> None:
        return None

    @property
    def values(self) -> list[Any]:
        values: list[Any] = []
        for block in self.blocks:
            values += block.split("\0") if isinstance(block, str) else block
        return values


def sheet_frames(
    records: Iterator[Record], origin: Origin, expected: Collection[str], every_row: bool
) -> Iterator[Frame]:
    """`expected` names some of the columns, which helps to tell the header from a title.

    Without `every_row`, rows that are empty or that sum the table up are left out.
    """
    head: list[Record] = []
    filled = 0
    for record in records:
        if head or not _is_empty(record[1]):
            head.append(record)
        if (filled := filled + (not _is_empty(record[1]))) == HEAD_RECORDS or len(head) > 2**14:
            break
    number, names = _header([cells for _, cells in head], expected, origin.name)
    rows = _rows(chain(head[number + 1 :], records), head[number][1], names, origin.name, every_row)
    unnamed: set[int] = set()
    strips: Iterator[list[Record]] = iter(lambda: list(islice(rows, _STRIP_ROWS)), [])
    strips = strips if every_row else _without_total(strips, origin.name)
    while True:
        lines: list[int] = []
        columns: list[list[Any]] = [[] for _ in names]
        for strip in islice(strips, max(1, BLOCK_CELLS // len(names) // _STRIP_ROWS)):
            own_lines, cells = zip(*strip, strict=True)
            lines += own_lines
            for i, values in enumerate(zip(*cells, strict=True)):
                if names[i]:
                    columns[i].append(_packed(values))
                elif not _is_empty(values):
                    unnamed.add(i + 1)
        if not lines:
            break
        packed = [PackedCells(column, len(lines)) for column in columns if column]
        yield Frame(list(filter(None, names)), packed, replace(origin, lines=np.array(lines)))
    if unnamed:
        warn(f"{origin.name}: the column(s) {sorted(unnamed)[:10]} have no name, and are skipped.")


def _packed(values: Sequence[Any]) -> str | Sequence[Any]:
    try:
        text = "\0".join(values)
    except TypeError:
        return values
    return text if text.count("\0") == len(values) - 1 else values


def _is_empty(cells: Sequence[Any]) -> bool:
    return cells.count("") == len(cells)


def _header(rows: list[list[Any]], expected: Collection[str], name: str) -> tuple[int, list[str]]:
    if not rows:
        raise ValueError(f"{name} is empty, or its first line has a quotation mark left open.")
    texts = [
        [unicodedata.normalize("NFC", str(c)).lstrip("\ufeff").strip() for c in r] for r in rows
    ]
    filled = [sum(map(bool, row)) for row in texts]
    spans = [max((i + 1 for i, cell in enumerate(row) if cell), default=0) for row in texts]
    usual, usual_span = (_median(counts) for counts in (filled, spans))
    wanted = {column.strip().casefold() for column in expected}
    is_named = [bool(wanted & {cell.casefold() for cell in row}) for row in texts]
    # One name may stand over several columns, so a header can be mostly blank.
    full = [
        i
        for i, count in enumerate(filled)
        if 2 * count > usual or (is_named[i] and spans[i] >= usual_span)
    ]
    if not full:
        raise ValueError(f"{name} is empty.")
    number = next((i for i in full if is_named[i]), full[0])
    names = texts[number][: spans[number]]
    if len(names) > MOST_COLUMNS:
        raise ValueError(f"{name} has over {MOST_COLUMNS:,} columns. Pass it as an .npz file.")
    if repeated := [column for column, n in Counter(names).items() if column and n > 1]:
        raise ValueError(
            f"{name} has more than one column named {repeated[0]!r}. Its first row must be a "
            "header of different names."
        )
    return number, names


def _median(counts: list[int]) -> int:
    counts = sorted(filter(None, counts))
    return counts[len(counts) // 2] if counts else 0


def _rows(
    records: Iterator[Record], header: list[Any], names: list[str], name: str, every_row: bool
) -> Iterator[Record]:
    width, note, blanks, repeats = len(names), 0, range(0), 0
    for record in records:
        line, cells = record
        if len(cells) == width and cells[0] != "" and cells != header and not (note or blanks):
            yield record
        elif cells == header:  # as where files were joined
            repeats += 1
        elif _is_empty(cells) and not (every_row and len(cells) >= width and not note):
            if every_row and width == 1:  # a gap, if any row follows
                blanks = range(blanks.start or line, line + 1)
        elif width > 1 and len(cells) == 1:
            note = note or line
        elif note or len(cells) < width or any(str(cell).strip() for cell in cells[width:]):
            place, count = (note, 1) if note else (line, len(cells))
            raise ValueError(
                f"{name}, line {place}, has {count} cell(s), but the header has {width}. Put "
                "quotation marks around cells that hold the delimiter, or remove the line."
            )
        else:
            yield from ((blank, [""]) for blank in blanks)
            yield line, cells[:width]
            blanks = range(0)
    if note:
        warn(f"{name}: the notes below the table, from line {note}, are skipped.")
    if repeats and every_row:
        warn(f"{name}: {repeats:,} line(s) that repeat the header are skipped.")


def _without_total(blocks: Iterator[list[Record]], name: str) -> Iterator[list[Record]]:
    """Without a last row that begins with a word such as "Total", as no other row does."""
    words: set[str | None] = set()
    for block, following in pairwise(chain(blocks, [[]])):
        others = block if following else block[:-1]
        starts = {cells[0] or next(filter(None, cells), "") for _, cells in others}
        words.update(_total_word([s]) for s in starts if isinstance(s, str) and s[-1:] > "9")
        if not following and (word := _total_word(block[-1][1])) and word not in words:
            warn(f"{name}: line {block.pop()[0]} sums up the table, and is skipped.")
        if block:
            yield block


def _total_word(cells: list[Any]) -> str | None:
    first = cells[0] or next(filter(None, cells), "")
    return first if isinstance(first, str) and _TOTAL.fullmatch(first.strip()) else None
