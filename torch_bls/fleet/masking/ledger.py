"""A keyholder's record of its releases, in SQLite, which makes a write atomic and durable."""

import sqlite3
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from torch_bls.errors import PrivacyWarning, warn
from torch_bls.fleet.masking.errors import FleetError

_FILE_IN_FOLDER = "ledger.sqlite"
_WAIT_SECONDS = 120  # for another process's write

_CREATE = """
CREATE TABLE IF NOT EXISTS releases_1 (
    plan BLOB NOT NULL, keyholder BLOB NOT NULL, content BLOB NOT NULL,
    PRIMARY KEY (plan, keyholder)
)"""
_FIND = "SELECT content FROM releases_1 WHERE plan = ? AND keyholder = ?"
_ADD = "INSERT OR IGNORE INTO releases_1 VALUES (?, ?, ?)"


def file_of(ledger: Path) -> Path:
    path = ledger.expanduser().resolve()  # so that every name for it has the same journal
    return path / _FILE_IN_FOLDER if path.is_dir() else path


def first_release(path: Path, plan: bytes, keyholder: bytes, make: Callable[[], bytes]) -> bytes:
    """The one that is on disk for this plan. If there is none, `make` is asked for it.

    Of two processes that both make one, only the first to write has its own returned.
    """
    is_relative = not path.expanduser().is_absolute()
    path = file_of(path)
    if is_relative and not path.exists():
        warn(
            f"A new ledger is begun at {path}. Give that full path from now on: from another "
            "folder, the same name would allow a second release.",
            PrivacyWarning,
        )
    try:
        with closing(sqlite3.connect(path, _WAIT_SECONDS, isolation_level=None)) as ledger:
            ledger.execute("PRAGMA synchronous = EXTRA")  # which syncs the folder too
            ledger.execute("PRAGMA fullfsync = ON")  # or macOS would leave it in the drive's cache
            ledger.execute(_CREATE)
            found = ledger.execute(_FIND, (plan, keyholder)).fetchall()
            if not found:
                ledger.execute(_ADD, (plan, keyholder, make()))
                found = ledger.execute(_FIND, (plan, keyholder)).fetchall()
    except sqlite3.Error as error:
        raise FleetError(
            f"The ledger {path} cannot be used ({error}), so nothing is released. It needs a "
            "writable folder on a local disk. If it is damaged, restore it: a new ledger would "
            "allow a second release for earlier plans."
        ) from error
    return found[0][0]
