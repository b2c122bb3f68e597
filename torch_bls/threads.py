"""Keeping the client's small steps on the calling thread."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch


@contextmanager
def one_core() -> Iterator[None]:
    """torch's threads spin while they wait for each other. Beside a worker that keeps the same
    cores busy, that doubles the client's CPU time.

    OpenMP keeps this limit for each thread, so no other thread sees it.
    """
    torch.get_num_threads()  # torch sets a thread's count on first use, which would undo the limit
    with _openmp().limit(limits=1):
        yield


@functools.cache
def _openmp() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="openmp")
