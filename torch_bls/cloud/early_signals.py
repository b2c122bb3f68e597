"""Keeps SIGHUP from ending `torch-bls serve` in the seconds that it takes to import torch.

The package is imported before any code of the command runs, so this has to happen on import, and
ahead of torch. The signals of any other program are left alone.
"""

import contextlib
import signal
import sys
from pathlib import Path

pending: list[int] = []  # that have come, and that the worker has yet to obey


def note(number: int, frame: object) -> None:
    pending.append(number)


def _is_serve_command() -> bool:
    if sys.argv[1:2] != ["serve"]:
        return False
    program = sys.argv[0]
    if program == "-m":  # until Python has imported the module's package
        program = sys.orig_argv[-len(sys.argv)].removeprefix("-m")
    return Path(program).name in ("torch-bls", "torch_bls")


if hasattr(signal, "SIGHUP") and _is_serve_command():
    with contextlib.suppress(ValueError):  # only the main thread may handle signals
        signal.signal(signal.SIGHUP, note)
