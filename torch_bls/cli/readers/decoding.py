"""Bytes as text."""

import codecs
import functools
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from torch_bls.errors import warn

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_HEAD_BYTES = 4096  # searched for zero bytes, which mean UTF-16 or a binary file
_CONTROL_BYTE = re.compile(rb"[\x01-\x08\x0e-\x19]")
_READ_BYTES = 2**20  # checked at a time, so that the file is never all in memory
_MOST_LINE_LETTERS = 2**26  # a limit, since a line's cells take many times its memory

# In UTF-16 a Latin letter has one zero byte, always on the same side. So in mostly Latin text, over
# a quarter of all bytes are zeros on one side, and few are zeros on the other.
_UTF16_LEAST_ZERO_SHARE = 1 / 4
_UTF16_MOST_OTHER_ZERO_SHARE = 1 / 16


@contextmanager
def decoded(file: IO[bytes], name: str, encoding: str | None) -> Iterator[io.TextIOWrapper]:
    """The file as text. Without an `encoding`, it is guessed from the bytes."""
    if not encoding:
        encoding = _guessed_encoding(file, name)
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


def lines_of(file: IO[str], name: str) -> Iterator[str]:
    """Refuses a line that is over the limit before all of it is read."""
    read_line = functools.partial(file.readline, _MOST_LINE_LETTERS + 1)
    for line, text in enumerate(iter(read_line, ""), 1):
        if len(text) > _MOST_LINE_LETTERS:
            raise ValueError(
                f"{name}, line {line}, is over the limit of {_MOST_LINE_LETTERS:,} characters. "
                "Write each row on a line of its own."
            )
        if "\0" in text:
            raise ValueError(
                f"{name}, line {line}, has a NUL character, which text never has. Remove it; or if "
                "the file is binary, unpack it or save it as CSV."
            )
        yield text


def _guessed_encoding(file: IO[bytes], name: str) -> str:
    head = file.read(_HEAD_BYTES)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if 0 in head and not _has_stray_nul(head):
        return _unmarked_utf16(head, name)
    if _is_utf8(head, file):
        return "utf-8"
    warn(f"{name} is not UTF-8, so it is read as Windows-1252. If it is not, pass --encoding.")
    return "cp1252"


def _has_stray_nul(head: bytes) -> bool:
    """Whether it has lines of text apart from a few zero bytes, and the first line has none."""
    if head.count(0) > _UTF16_LEAST_ZERO_SHARE * len(head):
        return False
    first_line = head.partition(b"\n")[0]
    return b"\n" in head and 0 not in first_line and not _CONTROL_BYTE.search(head)


def _unmarked_utf16(head: bytes, name: str) -> str:
    """Which UTF-16 a file with zero bytes is in. If it is in neither, it is not text."""
    even_zeros = head[::2].count(0)
    odd_zeros = head[1::2].count(0)
    has_many_on_one_side = max(even_zeros, odd_zeros) > _UTF16_LEAST_ZERO_SHARE * len(head)
    has_few_on_the_other = min(even_zeros, odd_zeros) < _UTF16_MOST_OTHER_ZERO_SHARE * len(head)
    if not (has_many_on_one_side and has_few_on_the_other):
        raise ValueError(f"{name} is not text. Unpack it, or save the workbook as CSV or .xlsx.")
    if even_zeros > odd_zeros:
        return "utf-16-be"
    return "utf-16-le"


def _is_utf8(head: bytes, rest: IO[bytes]) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        decoder.decode(head)
        while block := rest.read(_READ_BYTES):
            decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True
