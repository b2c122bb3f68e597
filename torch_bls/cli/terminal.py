"""Users' text on a terminal stays text."""

import io
import logging
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


def printable(text: object) -> str:
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def escape_what_cannot_be_encoded() -> None:
    """Windows gives redirected output a code page, which lacks most of the world's letters."""
    stream = sys.stdout  # standard error escapes them already
    if isinstance(stream, io.TextIOWrapper) and not stream.encoding.lower().startswith("utf"):
        stream.reconfigure(errors="backslashreplace")


def say(kind: str, message: object) -> None:
    print(f"torch-bls: {kind}: {printable(' '.join(str(message).split()))}", file=sys.stderr)


def once_each() -> Callable[..., None]:
    """Shows warnings. Those that differ only in figures and examples, block after block, once."""
    shown = set()

    def show_warning(message: object, *_: object, **__: object) -> None:
        gist = re.sub(
            r"(line|row) \d+ has .*|[\d,.]+%|[\d,]+ of [\d,]+|such as .*", "", str(message)
        )
        if gist not in shown:
            shown.add(gist)
            say("warning", message)

    return show_warning


def show(name: str, text: object) -> None:
    print(f"{name:<14}{printable(text)}")


@contextmanager
def notices_shown(is_wanted: bool) -> Iterator[None]:
    """The library's logged warnings, such as that it is waiting for a worker."""
    logger, handler = logging.getLogger("torch_bls"), _Notices(logging.WARNING)
    if is_wanted:
        logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say("note", record.getMessage())
