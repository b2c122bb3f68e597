"""Users' text on a terminal stays text."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager


def printable(text: object) -> str:
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def say(kind: str, message: object) -> None:
    print(f"torch-bls: {kind}: {printable(' '.join(str(message).split()))}", file=sys.stderr)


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
