"""What the commands write: never over an input, and never as a formula."""

import csv
import json
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from torch_bls.files import replacing, require_writable

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")
_OWN_SUFFIXES = (".safetensors", ".csv", ".html", ".htm")  # no folder of data is read for these


def require_new_place(flag: str, output: Path, inputs: Iterable[Path | str]) -> None:
    """Before the work, and not after it."""
    real = require_writable(output)
    for path in (Path(given).expanduser() for given in inputs):
        if not (real.exists() and path.exists()):
            continue
        is_inside = path.resolve() in real.parents and real.suffix.lower() not in _OWN_SUFFIXES
        if is_inside or real.samefile(path):
            raise ValueError(f"{flag} {output} would overwrite an input. Name another file.")


@contextmanager
def csv_rows(path: Path) -> Iterator[Callable[[Iterable[Any]], Any]]:
    """A function that writes a row. The file takes its place only when all is written."""
    with (
        replacing(path) as temporary,
        temporary.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        writer = csv.writer(file)
        yield lambda row: writer.writerow(map(_as_text, row))


@contextmanager
def json_lists(keys: Sequence[str], others: dict[str, Any]) -> Iterator[Callable[..., None]]:
    """A function that adds items to lists. They wait on disk, and are printed as one object."""
    with ExitStack() as stack:
        files = {key: stack.enter_context(tempfile.TemporaryFile("w+")) for key in keys}

        def extend(**items: list[Any]) -> None:
            for key, file in files.items():
                file.write(", " * bool(file.tell()) + as_json(items[key])[1:-1])

        yield extend
        for number, (key, file) in enumerate(files.items()):
            file.seek(0)
            sys.stdout.write(f'{", " if number else "{"}"{key}": [')
            shutil.copyfileobj(file, sys.stdout)
            sys.stdout.write("]")
        print(", " * bool(others) + as_json(others)[1:])


def as_json(value: Any) -> str:
    """JSON has only finite numbers, so NaN is null, and infinity is the text "Infinity"."""
    text = json.dumps(value, default=str)
    if "NaN" not in text and "Infinity" not in text:
        return text
    return json.dumps(json.loads(text, parse_constant=lambda word: None if word == "NaN" else word))


def _as_text(value: Any) -> Any:
    """A spreadsheet takes a leading apostrophe to mean that text follows."""
    is_formula = isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value)
    return "'" + value if is_formula else value
