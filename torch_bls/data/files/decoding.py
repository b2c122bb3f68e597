"""Bytes as text."""

import codecs
import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from torch_bls.errors import warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


@contextmanager
def decoded(file: IO[bytes], name: str, encoding: str | None) -> Iterator[io.TextIOWrapper]:
    encoding = encoding or _encoding(file, name)
    file.seek(0)
    # A few bytes have no letter in Windows-1252. They stay distinct, as their numbers.
    errors = "backslashreplace" if encoding == "cp1252" else "strict"
    try:
        text = io.TextIOWrapper(file, encoding, errors, newline="")
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}. Try utf-8 or cp1250.") from None
    try:
        yield text
    except UnicodeError as error:
        raise ValueError(
            f"{name} is not valid {encoding} ({error}). Pass --encoding, or save it as UTF-8."
        ) from error


def _encoding(file: IO[bytes], name: str) -> str:
    start = file.read(4096)
    if marked := [encoding for mark, encoding in _MARKS.items() if start.startswith(mark)]:
        return marked[0]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if even or odd:
        raise ValueError(f"{name} is not text. Unpack it, or save the workbook as CSV or .xlsx.")
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        decoder.decode(start)
        while block := file.read(2**20):
            decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        warn(f"{name} is not UTF-8, so it is read as Windows-1252. If it is not, pass --encoding.")
        return "cp1252"
    return "utf-8"
