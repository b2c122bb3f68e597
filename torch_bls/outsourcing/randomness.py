"""Secret random values, from the operating system's generator.

torch's and NumPy's generators will not do: they are predictable, and scripts seed them.
"""

import math
import os
import secrets

import numpy as np
import torch
from torch import Tensor


def normal(*shape: int) -> Tensor:
    """Standard Gaussians in float64."""
    top_bits = _words(math.prod(shape)) >> np.uint64(12)  # 52 of them, which float64 holds exactly
    uniform = (top_bits.astype(np.float64) + 0.5) * 2.0**-52  # never 0 or 1
    return torch.special.ndtri(torch.from_numpy(uniform)).reshape(shape)


def permutation(size: int) -> Tensor:
    return torch.from_numpy(np.argsort(_words(size)).astype(np.int64))


def signs(size: int) -> Tensor:
    return torch.from_numpy(1.0 - 2.0 * (_words(size) & np.uint64(1)))


def integers(size: int, highest: int) -> Tensor:
    """Uniform on 1..highest, in float64."""
    return torch.from_numpy(np.array([1.0 + secrets.randbelow(highest) for _ in range(size)]))


def centred_integers(rows: int, columns: int, bits: int) -> Tensor:
    """Uniform on the 2^bits integers around zero, in float64."""
    top_bits = _words(rows * columns) >> np.uint64(64 - bits)
    values = top_bits.astype(np.float64) - 2.0 ** (bits - 1)
    return torch.from_numpy(values).reshape(rows, columns)


def seed(size: int) -> bytes:
    return os.urandom(size)


def _words(count: int) -> np.ndarray:
    return np.frombuffer(os.urandom(8 * count), dtype=np.uint64)
