"""The user's files: read as editors save them, and never left half written."""

import codecs
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torch_bls.staging import staging_folder

# By their first bytes: files whose loss cannot be made good.
_IRREPLACEABLE = {
    b"torch_bls fleet private key ": "a private key",
    b"SQLite format 3\0": "a ledger or another database",
}


@contextmanager
def replacing(path: Path, *, is_secret: bool = False) -> Iterator[Path]:
    """A temporary file to write, which takes the place of `path` only once it is whole.

    A secret can be read by its owner alone, from the first byte on.
    """
    path = require_writable(path)
    with staging_folder(path.parent) as folder:
        temporary = folder / "file.tmp"
        temporary.touch(0o600 if is_secret or path.exists() else 0o666, exist_ok=False)
        keeps_mode = path.exists() and not is_secret
        mode = stat.S_IMODE((path if keeps_mode else temporary).stat().st_mode)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.chmod(mode)
        temporary.replace(path)


def require_writable(path: Path) -> Path:
    """The real path of a file that can be written."""
    real = path.expanduser().resolve()
    if real.exists() and not real.is_file():
        raise OSError(f"Cannot write {path}: it is a folder or a device. Name a file.")
    if not real.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist. Create it first.")
    if not os.access(real.parent, os.W_OK):
        raise PermissionError(f"Cannot write {path}: its folder is read-only. Choose another.")
    start = _first_bytes(real)
    for signature, what in _IRREPLACEABLE.items():
        if start.startswith(signature):
            raise FileExistsError(f"Writing {path} would overwrite {what}. Name a new file.")
    return real


def _first_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(max(map(len, _IRREPLACEABLE)))
    except OSError:
        return b""


def read_text(path: Path, skip: re.Pattern[bytes] | None = None) -> str:
    """UTF-8, or whatever a byte-order mark says, with Unix line ends.

    What `skip` matches in an unmarked file is left out, so it may be in any code page.
    """
    raw = path.read_bytes()
    encoding = "utf-8-sig"
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif skip:
        raw = skip.sub(b"", raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}, is not UTF-8. Save the file as UTF-8.") from error
    if "\0" in text:
        raise ValueError(f"{path} is binary, or UTF-16 with no byte-order mark. Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")
