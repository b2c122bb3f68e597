"""Keeping the client's small steps on the calling thread."""

import ctypes
import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch


@contextmanager
def one_core() -> Iterator[None]:
    """torch's threads spin while they wait for each other. Beside a worker that keeps the same
    cores busy, that doubles the client's CPU time.

    OpenMP keeps this limit for each thread, so no other thread sees it.
    """
    torch.get_num_threads()  # torch sets a thread's count on first use, which would undo the limit
    before = _limit_mkl()(1)
    try:
        with _openmp().limit(limits=1):
            yield
    finally:
        _limit_mkl()(before)


@functools.cache
def _limit_mkl() -> Callable[[int], int]:
    """After `torch.set_num_threads`, the MKL inside torch keeps a count of its own."""
    for library in Path(torch.__file__).parent.glob("lib/*torch_cpu.*"):
        with suppress(OSError, AttributeError):
            return ctypes.CDLL(str(library)).MKL_Set_Num_Threads_Local
    return lambda count: 0


@functools.cache
def _openmp() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="openmp")
