"""JSON lines as frames: each line is a row, and each key a column."""

import json
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import islice
from typing import IO, Any

from torch_bls.cli.readers import limits
from torch_bls.cli.readers.decoding import lines_of
from torch_bls.cli.readers.unpacked import size_of
from torch_bls.data.tables.frames import Frame, Origin
from torch_bls.errors import listed, warn

_ADVICE = "Write one object on each line, as pandas' to_json(orient='records', lines=True) does."


def json_frames(
    file: IO[str], origin: Origin, expected: Collection[str], is_whole: bool
) -> Iterator[Frame]:
    """A key that a line lacks is a gap. `expected` names some of the columns."""
    name_by_key = _column_names(file, origin.name, expected, is_whole)
    names = list(dict.fromkeys(name_by_key.values()))
    file.seek(0)
    _require_rows(file, origin.name)
    file.seek(0)
    objects = _objects(file, origin.name)
    while block := list(islice(objects, limits.block_rows(len(names)))):
        columns: dict[str, list[Any]] = {name: [None] * len(block) for name in names}
        for row, (_, record) in enumerate(block):
            for key, value in record.items():
                columns[name_by_key[key]][row] = _as_cell(value)
        lines = [line for line, _ in block]
        yield Frame(names, list(columns.values()), replace(origin, lines=lines))


def _column_names(
    file: IO[str], file_name: str, expected: Collection[str], is_whole: bool
) -> dict[str, str]:
    """The column of each key. Keys that differ only in case share one, unless a line has both."""
    file_bytes = size_of(file)
    folded_by_key: dict[str, str] = {}
    all_folded: set[str] = set()
    kept_apart = _repeated([_folded(name) for name in set(expected)])
    for rows, (_, record) in enumerate(_objects(file, file_name), 1):
        if not record.keys() <= folded_by_key.keys():
            folded_by_key.update({key: _folded(key) for key in record})
            all_folded.update(folded_by_key[key] for key in record)
            limits.require_few_columns(len(folded_by_key), file_name)
        if len(all_folded) < len(folded_by_key):
            kept_apart |= _repeated([folded_by_key[key] for key in record])
        limits.require_few_sparse_cells(rows * len(all_folded), file_bytes, file_name, is_whole)

    first_by_folded: dict[str, str] = {}
    name_by_key = {}
    for key, folded in folded_by_key.items():
        if folded in kept_apart:
            name_by_key[key] = key
        else:
            name_by_key[key] = first_by_folded.setdefault(folded, key)
    merged = [f"{key!r} as {name!r}" for key, name in name_by_key.items() if key != name]
    if merged:
        warn(f"{file_name}: keys that are spelled alike are one column: {listed(merged, 5)}.")
    return name_by_key


def _require_rows(file: IO[str], name: str) -> None:
    """Refuse a whole table in one object, such as pandas' `to_json` writes by default."""
    first = list(islice(_objects(file, name), 2))
    if len(first) != 1:
        return
    values = list(first[0][1].values())
    # A lone row may have nested values too, but seldom nothing else.
    if values and all(isinstance(value, list | dict) for value in values):
        raise ValueError(f"{name} is one JSON document, not a row on each line. {_ADVICE}")


def _folded(key: str) -> str:
    return unicodedata.normalize("NFC", key).strip().casefold()


def _repeated(names: list[str]) -> set[str]:
    return {name for name, count in Counter(names).items() if count > 1}


def _objects(file: IO[str], name: str) -> Iterator[tuple[int, dict[str, Any]]]:
    """The number and the object of each line that is not blank."""
    for line, text in enumerate(lines_of(file, name), 1):
        text = text.strip().strip("\ufeff\x1a")  # the marks that begin and end joined files
        if not text:
            continue
        try:
            record = json.loads(text)
        except (ValueError, RecursionError):
            record = None
        if not isinstance(record, dict):
            raise ValueError(f"{name}, line {line}, is no JSON object. {_ADVICE}")
        yield line, record


def _as_cell(value: Any) -> Any:
    """A nested value becomes its JSON text."""
    if isinstance(value, list | dict):
        return json.dumps(value)
    return value
