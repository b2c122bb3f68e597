"""A progress bar, which also shows what the library is waiting for."""

import logging
import sys
from collections.abc import Generator
from typing import Any

from torch_bls.data.rows import Rows
from torch_bls.data.source import Source


def chunks_with_progress(
    source: Source, rows: int, progress: bool | None
) -> Generator[Rows, None, None]:
    if progress is None:
        progress = sys.stderr is not None and sys.stderr.isatty()
    if not progress:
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


class _OnBar(logging.Handler):
    def __init__(self, bar: Any) -> None:
        super().__init__(logging.WARNING)
        self._bar = bar

    def emit(self, record: logging.LogRecord) -> None:
        self._bar.set_postfix_str(record.getMessage())
