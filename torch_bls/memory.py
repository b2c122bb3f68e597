"""How much memory there is, and large allocations."""

import ctypes
import sys
import weakref

import numpy as np
import torch
from torch import Tensor

from torch_bls import cgroups

CPU = torch.device("cpu")

_LARGE_BYTES = 2**23


def available_bytes(device: torch.device = CPU) -> int:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    import psutil

    # Under systemd, Slurm or a container, the host's figure can be far above what we may use.
    own = psutil.Process().memory_info().rss
    return min([int(psutil.virtual_memory().available), *cgroups.spare_bytes(own)])


def require_square_matrices(count: int, columns: int, device: torch.device = CPU) -> None:
    """Refuse a width for which `count` float64 matrices of columns x columns do not fit."""
    needed, available = count * 8 * columns**2, available_bytes(device)
    if needed > available:
        raise ValueError(
            f"The Gram matrix of {columns:,} columns and its working copies need "
            f"{format_bytes(needed)} of memory, but {format_bytes(available)} is available. Use at "
            f"most about {int((max(available, 0) / (8 * count)) ** 0.5):,} nodes, or outsource the "
            "solve to a larger machine with OutsourcedRidgeSolver's default protocol."
        )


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
