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

MOST_CELLS = 10**8


def require_few_cells(cells: int, name: str) -> None:
    if cells > MOST_CELLS:
        raise ValueError(f"{name} has over {MOST_CELLS:,} cells. Stream it to fit, in Python.")


def parquet_frames(file: IO[bytes], name: str, in_blocks: bool) -> Iterator[Frame]:
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise ValueError(f"Reading {name} needs pyarrow: pip install pyarrow") from None
    try:
        table = parquet.ParquetFile(file)
        # pandas keeps an index as a column.
        names = [n for n in table.schema_arrow.names if not n.startswith("__index_level_")]
        if in_blocks:
            rows = max(64, BLOCK_CELLS // max(1, len(names)))
            yield from map(as_frame, table.iter_batches(rows, columns=names))
        else:
            require_few_cells(table.metadata.num_rows * len(names), name)
            yield as_frame(table.read(names))
    except pyarrow.ArrowException as error:
        raise ValueError(f"{name} is damaged, or is not Parquet: {error}") from error


def json_frames(file: IO[str], origin: Origin) -> Iterator[Frame]:
    """A key that a line lacks is a gap."""
    names: dict[str, Any] = {}
    for _, record in _json_records(file, origin.name):
        names.update(record)
        if len(names) > MOST_COLUMNS:
            raise ValueError(f"{origin.name} has over {MOST_COLUMNS:,} different keys.")
    file.seek(0)
    records = _json_records(file, origin.name)
    while block := list(islice(records, max(64, BLOCK_CELLS // max(1, len(names))))):
        columns = [[_flat(record.get(name)) for _, record in block] for name in names]
        yield Frame(list(names), columns, replace(origin, lines=[line for line, _ in block]))


def workbook_records(file: IO[bytes], name: str) -> Iterator[Record]:
    """Of the first sheet. A formula's value is the one that was saved with it."""
    with _workbook_faults(name), zipfile.ZipFile(file) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > MOST_BYTES:
        raise too_large(name)
    try:
        import openpyxl
    except ImportError:
        raise ValueError(f"Reading {name} needs openpyxl: pip install 'torch-bls[xlsx]'") from None
    with _workbook_faults(name):
        with warnings.catch_warnings(action="ignore"):  # of styles
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheet, *others = [s for s in book.worksheets if s.sheet_state == "visible"]
    if others:
        skipped = listed(other.title for other in others)
        warn(f"{name}: the sheet {sheet.title!r} is read, and not {skipped}.")
    sheet.reset_dimensions()  # which some programs write wrongly
    width = 0
    with _workbook_faults(name):
        for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
            cells, width = ["" if cell is None else cell for cell in row], max(width, len(row))
            yield line, cells + [""] * (width - len(cells)) if any(c != "" for c in cells) else []


@contextlib.contextmanager
def _workbook_faults(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the readers of ZIP and XML raise many kinds
        raise ValueError(
            f"{name} is no .xlsx workbook, or a damaged one ({error}). Save it as .xlsx or CSV."
        ) from error


def _json_records(file: IO[str], name: str) -> Iterator[tuple[int, dict[str, Any]]]:
    for line, text in enumerate(file, 1):
        if text.strip():
            try:
                record = json.loads(text)
            except (ValueError, RecursionError):
                record = None
            if not isinstance(record, dict):
                raise ValueError(f"{name}, line {line}, is no JSON object. Write one on each line.")
            yield line, record


def _flat(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, list | dict) else value
