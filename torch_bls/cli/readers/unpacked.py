"""A table's bytes, from a file, a gzipped one or standard input, within the limit."""

import gzip
import os
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from torch_bls.cli.readers.limits import require_few_bytes

STANDARD_INPUT = Path("-")

_GZIP_SIGNATURE = b"\x1f\x8b"
_COPY_BYTES = 2**20  # copied at a time, so that the file is never all in memory


def name_of(path: Path) -> str:
    """What messages call the file."""
    if path == STANDARD_INPUT:
        return "standard input"
    return str(path)


@contextmanager
def unpacked(path: Path) -> Iterator[IO[bytes]]:
    """The table's bytes, in a file that can be read more than once."""
    name = name_of(path)
    with ExitStack() as stack:
        if path == STANDARD_INPUT:
            file = _spooled(sys.stdin.buffer, name, stack)
        else:
            file = stack.enter_context(path.open("rb"))
            if not file.seekable():
                file = _spooled(file, name, stack)
        is_gzip = file.read(len(_GZIP_SIGNATURE)) == _GZIP_SIGNATURE
        file.seek(0)
        if is_gzip:
            try:
                file = _spooled(gzip.GzipFile(fileobj=file, mode="rb"), name, stack)
            except (gzip.BadGzipFile, EOFError, zlib.error) as error:
                raise ValueError(f"{name} is a damaged gzip file: {error}") from error
        yield file


def size_of(file: IO[Any]) -> int:
    return os.fstat(file.fileno()).st_size


def _spooled(source: Any, name: str, stack: ExitStack) -> IO[bytes]:
    """A copy of `source` in a temporary file, which lasts as long as `stack`."""
    file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    while block := source.read(_COPY_BYTES):
        require_few_bytes(file.tell() + len(block), name)
        file.write(block)
    file.seek(0)
    return file
