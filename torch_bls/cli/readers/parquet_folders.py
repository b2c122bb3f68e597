"""A folder of Parquet parts, as Spark, Dask and Arrow write one table."""

import os
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from torch_bls.cli.readers import parquet
from torch_bls.cli.readers.images import is_image_name
from torch_bls.data.tables.frames import Frame, Origin
from torch_bls.data.tables.stacking import stacked
from torch_bls.errors import listed, warn

_HIDDEN = (".", "_")  # as in "_SUCCESS" and ".part-0.crc"
_DELTA_LOG = "_delta_log"
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_INTEGER = re.compile(r"0|-?[1-9]\d{0,17}")
_SPLIT = re.compile(r"(?<![a-z])(train|test)(?![a-z])")
# A subfolder such as "travel=train/" is a column's value, unless its name says otherwise.
_PARTITION = re.compile(r"(?<![^/])(?!(\w*split|(sub|data)?set)=)[^/=]*=[^/]*/")


def holds_parts(folder: Path) -> bool:
    """Whether a folder has Parquet files and no images."""
    has_parts = False
    for path in _files_below(folder):
        if _is_part(path):
            has_parts = True
        elif is_image_name(path):
            return False
    return has_parts


def folder_frames(folder: Path, origin: Origin, is_whole: bool) -> Iterator[Frame]:
    """The parts in the order of their names: as one frame if `is_whole`, or else as many."""
    parts = _parts(folder)
    size = parquet.Size()
    for part in parts:
        with part.open("rb") as file:
            parquet.require_small(file, str(folder), is_whole, size)
    frames = _frames_of_parts(folder, parts, origin, is_whole)
    if not is_whole:
        yield from frames
        return
    whole_parts = list(frames)
    lengths = [len(frame) for frame in whole_parts]
    first_rows = accumulate(lengths[:-1], initial=0)
    names = [str(part.relative_to(folder)) for part in parts]
    lines = np.concatenate([np.arange(1, length + 1) for length in lengths])
    origin = replace(
        origin, lines=lines, is_typed=True, parts=tuple(zip(first_rows, names, strict=True))
    )
    table = stacked(whole_parts)
    yield Frame(table.names, table.columns, origin)


def _files_below(folder: Path) -> Iterator[Path]:
    seen = set()  # since a link may lead back up
    for parent, folders, names in os.walk(folder, followlinks=True):
        real = os.path.realpath(parent)
        if real in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = [name for name in folders if "=" in name or not name.startswith(_HIDDEN)]
        yield from (Path(parent, name) for name in names if not name.startswith(_HIDDEN))


def _is_part(path: Path) -> bool:
    return path.suffix.lower() in parquet.SUFFIXES


def _parts(folder: Path) -> list[Path]:
    files = sorted(_files_below(folder), key=_counting_order)
    others = [path.name for path in files if not _is_part(path)]
    if others:
        warn(
            f"{folder}: skipped {len(others):,} file(s) that are not Parquet: {listed(others, 3)}."
        )
    if (folder / _DELTA_LOG).is_dir():
        warn(
            f"{folder} is a Delta table, whose log is not read. If rows were ever changed or "
            "deleted, their old versions are read too; then export the table as plain Parquet."
        )
    parts = list(filter(_is_part, files))
    splits = set()
    for part in parts:
        path = _PARTITION.sub("", part.relative_to(folder).as_posix().lower())
        splits.update(_SPLIT.findall(path)[:1])
    if len(splits) > 1:
        raise ValueError(
            f"{folder} holds both training and test files, which would be read as one table. "
            "Name the one to read; train takes the other with --test."
        )
    return parts


def _counting_order(path: Path) -> str:
    """Puts "part.2" before "part.10"."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.as_posix())


def _frames_of_parts(
    folder: Path, parts: list[Path], origin: Origin, is_whole: bool
) -> Iterator[Frame]:
    first_names = None
    for part in parts:
        with part.open("rb") as file:
            for frame in parquet.measured_frames(file, replace(origin, name=str(part)), is_whole):
                frame = _with_partitions(frame, part.relative_to(folder))
                if first_names is None:
                    first_names = set(frame.names)
                differing = sorted(first_names.symmetric_difference(frame.names))
                if differing:
                    raise ValueError(
                        f"{part} and the parts before it differ in the column(s) "
                        f"{listed(differing)}. Keep only one table's parts in the folder."
                    )
                yield frame


def _with_partitions(frame: Frame, part: Path) -> Frame:
    """A subfolder such as "city=York" gives a column that its files leave out."""
    names = list(frame.names)
    columns: list[Any] = list(frame.columns)
    for subfolder in part.parent.parts:
        name, equals, text = map(unquote, subfolder.partition("="))
        if equals and name not in names:
            names.append(name)
            columns.append([_partition_value(text)] * len(frame))
    return Frame(names, columns, frame.origin)


def _partition_value(text: str) -> str | int | None:
    if text == _NULL_PARTITION:
        return None
    if _INTEGER.fullmatch(text):
        return int(text)
    return text
