"""A table's file as frames, in whichever format it is."""

import re
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from torch_bls import checks
from torch_bls.cli.readers import delimited, limits, parquet, parquet_folders
from torch_bls.cli.readers.decoding import decoded
from torch_bls.cli.readers.dialects import dialect_of
from torch_bls.cli.readers.json_lines import json_frames
from torch_bls.cli.readers.sheets import PackedCells, sheet_frames
from torch_bls.cli.readers.unpacked import STANDARD_INPUT, name_of, size_of, unpacked
from torch_bls.cli.readers.workbooks import workbook_frames
from torch_bls.data.tables.cells import is_gap
from torch_bls.data.tables.columns import Column
from torch_bls.data.tables.frames import Cells, Frame, Origin
from torch_bls.data.tables.schema import Schema, position_of
from torch_bls.errors import listed, warn

_SUFFIXES = ".csv .tsv .tab .txt .jsonl .ndjson .json .parquet .pq .xlsx .xlsm .xls .ods .gz"

# The first bytes of a file tell its format. A workbook is a ZIP archive.
_SIGNATURE_BYTES = 4
_PARQUET_SIGNATURE = b"PAR1"
_ZIP_SIGNATURE = b"PK\3\4"
_JSON_START = re.compile(r'[\s\[]*\{\s*["}]')
_JSON_START_LETTERS = 4096  # a limit on the white space before the first key


def is_table(path: Path) -> bool:
    """A file is judged by its suffix. A pipe has none, and is always taken for a table."""
    if path == STANDARD_INPUT or path.is_fifo():
        return True
    if path.is_dir():
        return parquet_folders.holds_parts(path)
    return path.suffix.lower() in _SUFFIXES.split()


def table_blocks(
    path: Path,
    options: Mapping[str, Any],
    expected: Collection[str],
    schema: Schema | None = None,
    every_row: bool = True,
) -> Iterator[Frame]:
    """The table, a block of rows at a time.

    `expected` names some of the columns. `schema` is that of the model, if there is one already.
    """
    origin = _origin(path, options)
    rows = 0
    empty = [] if schema is None else schema.needed
    for frame in _blocks(path, origin, options, expected, every_row):
        if not rows and (schema is None or len(schema.needed) > 1):
            _require_no_spaced_cells(frame, origin.name)
        rows += len(frame)
        empty = [column for column in empty if _has_only_gaps(frame, column)]
        yield frame
    if not rows:
        raise ValueError(f"{origin.name} has a header but no rows.")
    if empty:
        names = listed(repr(column.name) for column in empty)
        warn(
            f"{origin.name}: the model needs the column(s) {names}, but they hold only gaps. "
            "Predictions may be far off until they are filled in."
        )


def read_table(
    path: Path, options: Mapping[str, Any], expected: Collection[str], schema: Schema | None = None
) -> Frame:
    """The whole table, without rows that are empty or that sum it up."""
    blocks = []
    cell_count = 0
    for block in table_blocks(path, options, expected, schema, every_row=False):
        blocks.append(block)
        cell_count += len(block) * len(block.names)
        limits.require_few_cells(cell_count, name_of(path))
    return _joined(blocks)


def _require_no_spaced_cells(frame: Frame, file_name: str) -> None:
    if len(frame.names) != 1:
        return
    width = len(frame.names[0].split())
    cells = frame.columns[0].values
    if width > 1 and sum(len(str(cell).split()) >= width for cell in cells) > len(cells) / 2:
        raise ValueError(
            f"{file_name} has only one column, and seems to have spaces between its cells. Part "
            "them by commas, semicolons, tabs or bars."
        )


def _has_only_gaps(frame: Frame, column: Column) -> bool:
    position = position_of(column.name, frame.names)
    if position is None:  # which is an error of its own
        return False
    values = frame.columns[position].values
    # "None" or "-" is a gap among numbers, but may be a category's commonest answer.
    if column.kind == "category" and isinstance(values, list):
        return all(value is None or value == "" for value in values)
    return all(is_gap(value, column.gaps) for value in values)


def _blocks(
    path: Path,
    origin: Origin,
    options: Mapping[str, Any],
    expected: Collection[str],
    every_row: bool,
) -> Iterator[Frame]:
    if path != STANDARD_INPUT and path.is_dir():
        _warn_of_unused_sheet(options, origin)
        yield from parquet_folders.folder_frames(path, origin, is_whole=not every_row)
        return
    with unpacked(path) as file, _progress_bar(size_of(file)) as bar:
        for frame in _frames(file, path, origin, options, expected, every_row):
            bar.update(max(0, file.tell() - bar.n))
            yield frame


def _warn_of_unused_sheet(options: Mapping[str, Any], origin: Origin) -> None:
    """It is no error, since another of the command's files may be a workbook."""
    if "sheet" in options:
        warn(f"{origin.name} is no workbook, so --sheet is not used for it.")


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
    if first.origin is None or first.origin.is_typed:  # Parquet, which was read as one block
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
    options: Mapping[str, Any],
    expected: Collection[str],
    every_row: bool,
) -> Iterator[Frame]:
    """Hand the file to the reader of its format."""
    signature = file.read(_SIGNATURE_BYTES)
    file.seek(0)
    if signature == _ZIP_SIGNATURE:
        sheet = str(options["sheet"]) if "sheet" in options else None
        yield from workbook_frames(file, origin, sheet, expected, every_row)
        return
    _warn_of_unused_sheet(options, origin)
    if signature == _PARQUET_SIGNATURE or path.suffix.lower() in parquet.SUFFIXES:
        yield from parquet.parquet_frames(file, origin, is_whole=not every_row)
        return
    limits.require_few_bytes(size_of(file), origin.name)
    with decoded(file, origin.name, options.get("encoding")) as text:
        yield from _text_frames(text, path, origin, expected, every_row)


def _text_frames(
    text: IO[str], path: Path, origin: Origin, expected: Collection[str], every_row: bool
) -> Iterator[Frame]:
    start = text.read(_JSON_START_LETTERS)
    text.seek(0)
    has_json_name = path.name.lower().removesuffix(".gz").endswith((".jsonl", ".ndjson"))
    if _JSON_START.match(start) or (has_json_name and start.strip()):
        yield from json_frames(text, origin, expected, is_whole=not every_row)
    else:
        dialect = dialect_of(text, origin.name, expected)
        origin = replace(origin, delimiter=dialect.delimiter)
        if not every_row:
            delimiters = dialect.delimiter if dialect.is_split else ""
            delimited.require_few_fields(text, delimiters, origin.name, dialect.is_quoted)
        records = delimited.records(text, dialect, origin.name)
        records = delimited.watched_for_swallowed_rows(records, dialect, origin.name)
        yield from sheet_frames(records, origin, expected, every_row)
