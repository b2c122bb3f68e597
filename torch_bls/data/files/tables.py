"""A table's file as frames, in whichever format it is."""

import re
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from torch_bls import checks
from torch_bls.data.files import delimited, typed_files
from torch_bls.data.files.decoding import decoded
from torch_bls.data.files.sheets import PackedCells, sheet_frames
from torch_bls.data.files.unpacked import (
    MOST_BYTES,
    STANDARD_INPUT,
    name_of,
    size_of,
    too_large,
    unpacked,
)
from torch_bls.data.tables.frames import Cells, Frame, Origin

_SUFFIXES = ".csv .tsv .tab .txt .jsonl .ndjson .json .parquet .pq .xlsx .xlsm .xls .ods .gz"
_PARQUET_SUFFIXES = (".parquet", ".pq")

# The first bytes of a file tell its format. A workbook is a ZIP archive.
_SIGNATURE_BYTES = 4
_PARQUET_SIGNATURE = b"PAR1"
_ZIP_SIGNATURE = b"PK\3\4"
_JSON_START = re.compile(r'[\s\[]*\{\s*["}]')
_JSON_START_LETTERS = 4096  # a limit on the white space before the first key


def is_table(path: Path) -> bool:
    """Judged by the suffix. A pipe has none, and is always taken for a table."""
    if path == STANDARD_INPUT or path.is_fifo():
        return True
    return path.suffix.lower() in _SUFFIXES.split() and not path.is_dir()


def table_blocks(
    path: Path, options: Mapping[str, Any], expected: Collection[str], every_row: bool = True
) -> Iterator[Frame]:
    """The table, a block of rows at a time. `expected` names some of the columns."""
    origin = _origin(path, options)
    rows = 0
    with unpacked(path) as file, _progress_bar(size_of(file)) as bar:
        for frame in _frames(file, path, origin, options.get("encoding"), expected, every_row):
            bar.update(max(0, file.tell() - bar.n))
            rows += len(frame)
            yield frame
    if not rows:
        raise ValueError(f"{origin.name} has a header but no rows.")


def read_table(path: Path, options: Mapping[str, Any], expected: Collection[str]) -> Frame:
    """The whole table, without rows that are empty or that sum it up."""
    blocks = []
    cell_count = 0
    for block in table_blocks(path, options, expected, every_row=False):
        blocks.append(block)
        cell_count += len(block) * len(block.names)
        typed_files.require_few_cells(cell_count, name_of(path))
    return _joined(blocks)


def _origin(path: Path, options: Mapping[str, Any]) -> Origin:
    """The file's name, and how the user says that its numbers and dates are written."""
    if "decimal" in options:
        checks.one_of("decimal", options["decimal"], (".", ","))
    if "date_order" in options:
        checks.one_of("date_order", options["date_order"], ("dmy", "mdy"))
    return Origin(
        name_of(path),
        lines=(),
        decimal=options.get("decimal"),
        date_order=options.get("date_order"),
    )


def _progress_bar(total_bytes: int) -> Any:
    from tqdm import tqdm

    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    return tqdm(
        total=total_bytes,
        desc="Reading",
        unit="B",
        unit_scale=True,
        leave=False,
        disable=not is_terminal,
    )


def _joined(blocks: list[Frame]) -> Frame:
    first = blocks[0]
    if first.origin is None:  # Parquet, which was read as one block
        return first
    lines = np.concatenate([block.origin.lines for block in blocks if block.origin])
    parts_by_column = zip(*(block.columns for block in blocks), strict=True)
    columns = [_joined_column(parts, len(lines)) for parts in parts_by_column]
    return Frame(first.names, columns, replace(first.origin, lines=lines))


def _joined_column(parts: Sequence[Cells], rows: int) -> PackedCells:
    strips = []
    for part in parts:
        if isinstance(part, PackedCells):
            strips += part.strips
        else:
            strips.append(part.values)
    return PackedCells(strips, rows)


def _frames(
    file: IO[bytes],
    path: Path,
    origin: Origin,
    encoding: str | None,
    expected: Collection[str],
    every_row: bool,
) -> Iterator[Frame]:
    """Hand the file to the reader of its format."""
    signature = file.read(_SIGNATURE_BYTES)
    file.seek(0)
    if signature == _PARQUET_SIGNATURE or path.suffix.lower() in _PARQUET_SUFFIXES:
        yield from typed_files.parquet_frames(file, origin.name, in_blocks=every_row)
    elif size_of(file) > MOST_BYTES:
        raise too_large(origin.name)
    elif signature == _ZIP_SIGNATURE:
        records = typed_files.workbook_records(file, origin.name)
        yield from sheet_frames(records, origin, expected, every_row)
    else:
        with decoded(file, origin.name, encoding) as text:
            yield from _text_frames(text, origin, expected, every_row)


def _text_frames(
    text: IO[str], origin: Origin, expected: Collection[str], every_row: bool
) -> Iterator[Frame]:
    start = text.read(_JSON_START_LETTERS)
    text.seek(0)
    if _JSON_START.match(start):
        yield from typed_files.json_frames(text, origin)
    else:
        origin = replace(origin, delimiter=delimited.delimiter_of(text, expected))
        records = delimited.records(text, origin.delimiter, origin.name)
        yield from sheet_frames(records, origin, expected, every_row)
