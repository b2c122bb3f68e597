"""The user's files: read as editors save them, and never left half written."""

import codecs
import os
import re
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: Path, *, is_secret: bool = False) -> Iterator[Path]:
    """A temporary file to write, which takes the place of `path` only once it is whole.

    A secret can be read by its owner alone, from the first byte on.
    """
    path = require_writable(path)
    temporary = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        temporary.touch(0o600 if is_secret or path.exists() else 0o666, exist_ok=False)
        keeps_mode = path.exists() and not is_secret
        mode = stat.S_IMODE((path if keeps_mode else temporary).stat().st_mode)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.chmod(mode)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def require_writable(path: Path) -> Path:
    """The real path of a file that can be written."""
    real = path.expanduser().resolve()
    if real.exists() and not real.is_file():
        raise OSError(f"Cannot write {path}: it is a folder or a device. Name a file.")
    if not real.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist. Create it first.")
    if not os.access(real.parent, os.W_OK):
        raise PermissionError(f"Cannot write {path}: its folder is read-only. Choose another.")
    return real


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
