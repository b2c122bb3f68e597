"""A table's file as frames, in whichever format it is."""

import re
import sys
from collections.abc import Collection, Iterator, Mapping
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
from torch_bls.data.tables.frames import Frame, Origin

_SUFFIXES = ".csv .tsv .tab .txt .jsonl .ndjson .json .parquet .pq .xlsx .xlsm .xls .ods .gz"


def is_table(path: Path) -> bool:
    if path == STANDARD_INPUT or path.is_fifo():
        return True
    return path.suffix.lower() in _SUFFIXES.split() and not path.is_dir()


def table_blocks(
    path: Path, options: Mapping[str, Any], expected: Collection[str], every_row: bool = True
) -> Iterator[Frame]:
    """`expected` names some of the columns."""
    from tqdm import tqdm

    for name, choices in (("decimal", (".", ",")), ("date_order", ("dmy", "mdy"))):
        checks.one_of(name, options.get(name, choices[0]), choices)
    origin = Origin(name_of(path), (), ",", options.get("decimal"), options.get("date_order"))
    is_shown, rows = sys.stderr is not None and sys.stderr.isatty(), 0
    with (
        unpacked(path) as file,
        tqdm(
            total=size_of(file),
            desc="Reading",
            unit="B",
            unit_scale=True,
            leave=False,
            disable=not is_shown,
        ) as bar,
    ):
        for frame in _frames(file, path, origin, options.get("encoding"), expected, every_row):
            bar.update(max(0, file.tell() - bar.n))
            rows += len(frame)
            yield frame
    if not rows:
        raise ValueError(f"{origin.name} has a header but no rows.")


def read_table(path: Path, options: Mapping[str, Any], expected: Collection[str]) -> Frame:
    blocks, cells = [], 0
    for block in table_blocks(path, options, expected, every_row=False):
        blocks.append(block)
        typed_files.require_few_cells(cells := cells + len(block) * len(block.names), name_of(path))
    if (origin := blocks[0].origin) is None:
        return blocks[0]
    lines = np.concatenate([block.origin.lines for block in blocks if block.origin])
    columns = [
        PackedCells(
            [b for c in parts for b in (c.blocks if isinstance(c, PackedCells) else [c.values])],
            len(lines),
        )
        for parts in zip(*(block.columns for block in blocks), strict=True)
    ]
    return Frame(blocks[0].names, columns, replace(origin, lines=lines))


def _frames(
    file: IO[bytes],
    path: Path,
    origin: Origin,
    encoding: str | None,
    expected: Collection[str],
    every_row: bool,
) -> Iterator[Frame]:
    start, name = file.read(4), origin.name
    file.seek(0)
    if start == b"PAR1" or path.suffix.lower() in (".parquet", ".pq"):
        yield from typed_files.parquet_frames(file, name, in_blocks=every_row)
    elif size_of(file) > MOST_BYTES:
        raise too_large(name)
    elif start == b"PK\3\4":
        yield from sheet_frames(
            typed_files.workbook_records(file, name), origin, expected, every_row
        )
    else:
        with decoded(file, name, encoding) as text:
            is_json = re.match(r'[\s\[]*\{\s*["}]', text.read(4096))
            text.seek(0)
            if is_json:
                yield from typed_files.json_frames(text, origin)
                return
            origin = replace(origin, delimiter=delimited.delimiter_of(text, expected))
            records = delimited.records(text, origin.delimiter, name)
            yield from sheet_frames(records, origin, expected, every_row)
