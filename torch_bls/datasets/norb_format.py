"""NORB's binary matrix files: a magic number, a rank, at least three sizes, then the values."""

import gzip
import math
import struct
import zlib
from pathlib import Path

import numpy as np

_DTYPES = {0x1E3D4C55: "u1", 0x1E3D4C54: "<i4"}


def read_matrix(path: Path) -> np.ndarray:
    """The matrix in a plain or gzipped file, whatever its name says. It is read-only."""
    try:
        content = path.read_bytes()
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
        magic, rank = struct.unpack_from("<2i", content)
        if magic not in _DTYPES or not 1 <= rank <= 8:
            raise ValueError("it does not start as a NORB matrix of bytes or integers does")
        shape = struct.unpack_from(f"<{rank}i", content, 8)
        values = np.frombuffer(content, _DTYPES[magic], offset=8 + 4 * max(3, rank))
        if min(shape) < 1 or len(values) != math.prod(shape):
            raise ValueError(f"it holds {len(values):,} values for the shape {shape}")
    except (ValueError, EOFError, struct.error, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(
            f"{path} is truncated or damaged: {error}. Delete it and download it again."
        ) from error
    return values.reshape(shape)
