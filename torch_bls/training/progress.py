"""The progress bars of a fit. That of the pass also shows what the library is waiting for."""

import logging
import sys
import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from typing import Any

from torch_bls.data.rows import Rows
from torch_bls.data.source import Source

_TICK_SECONDS = 1.0


@contextmanager
def calibration_progress(progress: bool | None) -> Iterator[Callable[[str], None]]:
    """A function to call with each step's name. No step's length is known, so a clock runs."""
    if not _is_shown(progress):
        yield lambda step: None
        return
    from tqdm import tqdm

    with tqdm(bar_format="Calibrating [{elapsed}]{postfix}", leave=False) as bar:
        is_done = threading.Event()

        def tick() -> None:
            while not is_done.wait(_TICK_SECONDS):
                bar.refresh()

        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield bar.set_postfix_str
        finally:
            is_done.set()
            clock.join()


def chunks_with_progress(
    source: Source, rows: int, progress: bool | None
) -> Generator[Rows, None, None]:
    if not _is_shown(progress):
        yield from source.chunks(rows)
        return
    from tqdm import tqdm

    logger = logging.getLogger("torch_bls")
    with tqdm(total=source.feed.expected_rows(), unit=" rows", desc="Fitting", leave=False) as bar:
        handler = _OnBar(bar)
        logger.addHandler(handler)
        try:
            for chunk in source.chunks(rows):
                yield chunk
                bar.set_postfix_str("", refresh=False)
                bar.update(len(chunk))
        finally:
            logger.removeHandler(handler)


def _is_shown(progress: bool | None) -> bool:
    if progress is None:
        return sys.stderr is not None and sys.stderr.isatty()
    return progress


class _OnBar(logging.Handler):
    def __init__(self, bar: Any) -> None:
        super().__init__(logging.WARNING)
        self._bar = bar

    def emit(self, record: logging.LogRecord) -> None:
        self._bar.set_postfix_str(record.getMessage())
