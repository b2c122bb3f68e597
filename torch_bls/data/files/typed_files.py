"""Tables whose cells have types: Parquet, JSON lines and workbooks."""

import contextlib
import json
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import IO, Any

from torch_bls.data.files.sheets import BLOCK_CELLS, MOST_COLUMNS, Record
from torch_bls.data.files.unpacked import MOST_BYTES, too_large
from torch_bls.data.tables.frames import Frame, Origin, as_frame
from torch_bls.errors import listed, warn

MOST_CELLS = 10**8  # a limit on a table that is held whole: 0.8 GB as float64

_LEAST_BLOCK_ROWS = 64  # so that a very wide table is not read a few rows at a time
_PANDAS_INDEX = "__index_level_"  # how the name begins when pandas saves its index as a column


def require_few_cells(cells: int, name: str) -> None:
    if cells > MOST_CELLS:
        raise ValueError(f"{name} has over {MOST_CELLS:,} cells. Stream it to fit, in Python.")


def parquet_frames(file: IO[bytes], name: str, in_blocks: bool) -> Iterator[Frame]:
    """The table as one frame, or with `in_blocks` as many small ones."""
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise ValueError(f"Reading {name} needs pyarrow: pip install pyarrow") from None
    try:
        table = parquet.ParquetFile(file)
        columns = [
            column for column in table.schema_arrow.names if not column.startswith(_PANDAS_INDEX)
        ]
        if in_blocks:
            for block in table.iter_batches(_block_rows(len(columns)), columns=columns):
                yield as_frame(block)
        else:
            require_few_cells(table.metadata.num_rows * len(columns), name)
            yield as_frame(table.read(columns))
    except pyarrow.ArrowException as error:
        raise ValueError(f"{name} is damaged, or is not Parquet: {error}") from error


def json_frames(file: IO[str], origin: Origin) -> Iterator[Frame]:
    """Each line is a row, and each key a column. A key that a line lacks is a gap."""
    keys = _json_keys(file, origin.name)
    file.seek(0)
    objects = _json_objects(file, origin.name)
    while block := list(islice(objects, _block_rows(len(keys)))):
        lines = [line for line, _ in block]
        columns = []
        for key in keys:
            columns.append([_as_cell(row.get(key)) for _, row in block])
        yield Frame(keys, columns, replace(origin, lines=lines))


def workbook_records(file: IO[bytes], name: str) -> Iterator[Record]:
    """The records of the first visible sheet. A formula gives the value that was saved with it."""
    _require_small_workbook(file, name)
    sheet = _first_sheet(file, name)
    sheet.reset_dimensions()  # some programs write them wrongly
    width = 0  # of the widest row so far: a workbook leaves out the empty cells that end a row
    with _workbook_faults(name):
        for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
            width = max(width, len(row))
            cells = ["" if cell is None else cell for cell in row]
            if any(cell != "" for cell in cells):
                padding = [""] * (width - len(cells))
                yield line, cells + padding
            else:
                yield line, []


def _block_rows(column_count: int) -> int:
    return max(_LEAST_BLOCK_ROWS, BLOCK_CELLS // max(1, column_count))


def _require_small_workbook(file: IO[bytes], name: str) -> None:
    with _workbook_faults(name), zipfile.ZipFile(file) as archive:
        unpacked_bytes = sum(member.file_size for member in archive.infolist())
    if unpacked_bytes > MOST_BYTES:
        raise too_large(name)


def _first_sheet(file: IO[bytes], name: str) -> Any:
    try:
        import openpyxl
    except ImportError:
        raise ValueError(f"Reading {name} needs openpyxl: pip install 'torch-bls[xlsx]'") from None
    with _workbook_faults(name):
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles, which are unread
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        first, *others = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    if others:
        skipped = listed(other.title for other in others)
        warn(f"{name}: the sheet {first.title!r} is read, and not {skipped}.")
    return first


@contextlib.contextmanager
def _workbook_faults(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the readers of ZIP and XML raise many kinds
        raise ValueError(
            f"{name} is no .xlsx workbook, or a damaged one ({error}). Save it as .xlsx or CSV."
        ) from error


def _json_keys(file: IO[str], name: str) -> list[str]:
    """The keys of all lines, in the order in which they first appear."""
    merged: dict[str, Any] = {}
    for _, row in _json_objects(file, name):
        merged.update(row)
        if len(merged) > MOST_COLUMNS:
            raise ValueError(f"{name} has over {MOST_COLUMNS:,} different keys.")
    return list(merged)


def _json_objects(file: IO[str], name: str) -> Iterator[tuple[int, dict[str, Any]]]:
    """The number and the object of each line that is not blank."""
    for line, text in enumerate(file, 1):
        if not text.strip():
            continue
        try:
            row = json.loads(text)
        except (ValueError, RecursionError):
            row = None
        if not isinstance(row, dict):
            raise ValueError(f"{name}, line {line}, is no JSON object. Write one on each line.")
        yield line, row


def _as_cell(value: Any) -> Any:
    """A nested value becomes its JSON text."""
    if isinstance(value, list | dict):
        return json.dumps(value)
    return value
