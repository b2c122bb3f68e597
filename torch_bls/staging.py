"""Folders in which files are written before they take their place.

Each is locked while its writer lives. So the next writer beside it can tell one that a killed
process left, with whatever a library put there, and remove it.
"""

import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_PREFIX = ".torch_bls-unfinished-"
_LOCK = "lock"


@contextmanager
def staging_folder(parent: Path) -> Iterator[Path]:
    _remove_abandoned(parent)
    lock = None
    while lock is None:
        folder = parent / f"{_PREFIX}{secrets.token_hex(8)}"
        folder.mkdir(0o700)
        lock = _new_lock(folder)
    try:
        yield folder
    finally:
        lock.close()
        shutil.rmtree(folder, ignore_errors=True)


def _new_lock(folder: Path) -> BinaryIO | None:
    """None if another writer took the folder for an abandoned one, before it was locked."""
    try:
        lock = (folder / _LOCK).open("xb")
    except FileNotFoundError:
        return None
    if sys.platform != "win32":
        import fcntl

        with suppress(OSError):  # where there are no locks, nothing is ever removed
            fcntl.flock(lock, fcntl.LOCK_EX)
    if (folder / _LOCK).exists():
        return lock
    lock.close()
    return None


def _remove_abandoned(parent: Path) -> None:
    with suppress(OSError):  # a folder may be writable and not readable
        for name in os.listdir(parent):
            if name.startswith(_PREFIX) and not (parent / name).is_symlink():
                with suppress(OSError):  # it is in use, or another user's
                    _remove_if_unlocked(parent / name)


def _remove_if_unlocked(folder: Path) -> None:
    if not (folder / _LOCK).exists():
        folder.rmdir()
    elif sys.platform == "win32":
        (folder / _LOCK).unlink()  # which fails while it is open
        shutil.rmtree(folder)
    else:
        import fcntl

        with (folder / _LOCK).open("rb+") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            shutil.rmtree(folder)
