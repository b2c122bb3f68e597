"""The library's exceptions, and its way to warn. Bad arguments raise ValueError or TypeError."""

import os
import sys
import warnings
from collections.abc import Iterable
from types import FrameType


class BLSError(Exception):
    """Base of every failure that is not a bad argument."""


class CloudError(BLSError):
    """A worker could not be reached, refused the job, or failed."""


class VerificationError(BLSError):
    """A worker kept returning answers that failed verification."""


class IllConditionedError(BLSError):
    """The ridge is too small for the arithmetic. `suggested_ridge` is one that works."""

    def __init__(self, message: str, suggested_ridge: float | None = None) -> None:
        super().__init__(message)
        self.suggested_ridge = suggested_ridge


class JobLostError(CloudError):
    """The worker no longer holds the job, so the rows have to be sent again."""


class PrivacyWarning(UserWarning):
    """The protocol would hide these rows poorly. As an error, it stops them from being sent."""


def warn(message: str, category: type[UserWarning] = UserWarning) -> None:
    """Warn, pointing at the first line outside this library."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and _is_inside(frame):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def _is_inside(frame: FrameType) -> bool:
    """Also true for the wrappers that Python's and torch's decorators put around our functions."""
    file = frame.f_code.co_filename
    return file.startswith(os.path.dirname(__file__) + os.sep) or file.endswith("contextlib.py")


def listed(names: Iterable[object], most: int = 40) -> str:
    items = [str(name)[:60] for name in names]
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more
