"""What the commands write: never over an input, and never as a formula."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from torch_bls.files import replacing, require_writable

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")
_OWN_SUFFIXES = (".safetensors", ".csv")  # no folder of data is read for these


def require_new_place(flag: str, output: Path, inputs: Iterable[Path | str]) -> None:
    """Before the work, and not after it."""
    real = require_writable(output)
    for path in (Path(given).expanduser() for given in inputs):
        if not (real.exists() and path.exists()):
            continue
        is_inside = path.resolve() in real.parents and real.suffix.lower() not in _OWN_SUFFIXES
        if is_inside or real.samefile(path):
            raise ValueError(f"{flag} {output} would overwrite an input. Name another file.")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with (
        replacing(path) as temporary,
        temporary.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(map(_as_text, header))
        writer.writerows(map(_as_text, row) for row in rows)


def _as_text(value: Any) -> Any:
    """A spreadsheet takes a leading apostrophe to mean that text follows."""
    is_formula = isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value)
    return "'" + value if is_formula else value
