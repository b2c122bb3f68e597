"""How much memory there is, and large allocations."""

import ctypes
import sys
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bls import cgroups

CPU = torch.device("cpu")

_ACCELERATOR_BLOCKS = 16  # which keeps their temporary tensors to some hundred megabytes
_LARGE_BYTES = 2**23
# Threads' stacks and the libraries' buffers are hardly used, but a ulimit counts them in full.
_UNTOUCHED_BYTES = 192 * 2**20


def available_bytes(device: torch.device = CPU) -> int:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    import psutil

    # Under systemd, Slurm or a container, the host's figure can be far above what we may use.
    use = psutil.Process().memory_info()
    of_host = int(psutil.virtual_memory().available)
    return min([of_host, *cgroups.spare_bytes(use.rss), *_spare_under_ulimits(use)])


def _spare_under_ulimits(use: Any) -> Iterator[int]:
    if sys.platform != "linux":  # other systems enforce them in part, or not at all
        return
    import resource

    for kind, used in ((resource.RLIMIT_DATA, use.data), (resource.RLIMIT_AS, use.vms)):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            spare = limit - used
            yield spare - min(_UNTOUCHED_BYTES, spare // 2)


def require_square_matrices(
    count: int, columns: int, device: torch.device = CPU, other_bytes: int = 0
) -> None:
    """Refuse a width for which `count` float64 matrices of columns x columns do not fit."""
    needed = count * 8 * columns**2 + other_bytes
    available = available_bytes(device)
    if needed > available:
        most_columns = (max(available - other_bytes, available / 2, 0) / (8 * count)) ** 0.5
        raise ValueError(
            f"The Gram matrix of {columns:,} columns and its working copies need "
            f"{format_bytes(needed)} of memory, but {format_bytes(available)} is available. Use at "
            f"most about {int(most_columns):,} nodes (feature_nodes and enhancement_nodes), or "
            "outsource the solve to a larger machine with OutsourcedRidgeSolver's default protocol."
        )


def require_rows(rows: int, columns: int, like: Tensor) -> None:
    """Refuse a width at which not even so many rows of nodes fit."""
    needed = rows * columns * like.itemsize
    available = available_bytes(like.device)
    if needed > available:
        raise ValueError(
            f"Setting up {columns:,} nodes needs at least {format_bytes(needed)} of memory, but "
            f"{format_bytes(available)} is available. Use fewer nodes (feature_nodes and "
            "enhancement_nodes), or allow the process more memory."
        )


def sized_for(device: torch.device, cached: int) -> int:
    """The size of a block that on the CPU is `cached`, so as to stay in its cache.

    A GPU pays for each operation that it is sent, and is idle within small ones.
    """
    return cached if device.type == "cpu" else _ACCELERATOR_BLOCKS * cached


def is_out_of_memory(error: BaseException) -> bool:
    """On the CPU, torch raises a plain RuntimeError."""
    is_torchs = isinstance(error, RuntimeError) and "DefaultCPUAllocator" in str(error)
    return is_torchs or isinstance(error, MemoryError | torch.OutOfMemoryError)


def zeros(rows: int, columns: int, dtype: torch.dtype, device: torch.device = CPU) -> Tensor:
    """A zero matrix. On the CPU NumPy allocates it: lazily, and in huge pages where it can."""
    if device.type != "cpu" or rows * columns == 0:
        return torch.zeros(rows, columns, dtype=dtype, device=device)
    size = rows * columns * dtype.itemsize
    if size >= _LARGE_BYTES:
        _release_freed_pages()
    return torch.from_numpy(np.zeros(size, np.uint8)).view(dtype).view(rows, columns)


class Recycler:
    """Large CPU matrices that come back once nothing refers to them. Fresh pages are slow."""

    def __init__(self) -> None:
        self._spares: list[Tensor] = []

    def take(
        self, rows: int, columns: int, dtype: torch.dtype, device: torch.device = CPU
    ) -> Tensor:
        """A matrix with any values."""
        if device.type != "cpu":  # other devices' allocators recycle by themselves
            return torch.empty(rows, columns, dtype=dtype, device=device)
        owner = self._spares.pop() if self._spares else None
        if owner is None or (owner.shape, owner.dtype) != ((rows, columns), dtype):
            owner = None  # freed before its successor is made, and so are the others
            self._spares.clear()
            owner = zeros(rows, columns, dtype)
        elif owner.nbytes >= _LARGE_BYTES:
            _release_freed_pages()
        loan = owner.numpy()  # lives exactly as long as the storage made from it
        weakref.finalize(loan, self._spares.append, owner)
        return torch.from_numpy(loan)

    def clear(self) -> None:
        """Free the spares, and let go of what is still on loan."""
        self._spares.clear()
        self._spares = []


def _release_freed_pages() -> None:
    """glibc keeps freed blocks of up to 32 MB, which the large buffers that follow cannot reuse."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def format_bytes(count: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= size:
            return f"{count / size:,.1f} {unit}"
    return f"{count:.0f} bytes"
