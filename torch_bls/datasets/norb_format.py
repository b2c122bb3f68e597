"""NORB's binary matrix files: a magic number, a rank, at least three sizes, then the values."""

import gzip
import io
import math
import struct
import zlib
from pathlib import Path

import numpy as np

_DTYPES = {0x1E3D4C55: "u1", 0x1E3D4C54: "<i4"}
_MOST_BYTES = 2**29  # the images of a split take 448 MB


def read_matrix(path: Path) -> np.ndarray:
    """The matrix in a plain or gzipped file, whatever its name says. It is read-only."""
    try:
        with path.open("rb") as file:
            is_zipped = file.peek(2).startswith(b"\x1f\x8b")
            dtype, shape, content = _parts(gzip.GzipFile(fileobj=file) if is_zipped else file)
        values = np.frombuffer(content, dtype)
        if len(values) != math.prod(shape):
            raise ValueError(f"its values do not fill the shape {shape}")
    except (ValueError, EOFError, struct.error, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(
            f"{path} is truncated or damaged: {error}. Delete it and download it again."
        ) from error
    return values.reshape(shape)


def _parts(file: io.BufferedIOBase) -> tuple[np.dtype, tuple[int, ...], memoryview]:
    """It unpacks little more than the header promises."""
    magic, rank = struct.unpack("<2i", file.read(8))
    if magic not in _DTYPES or not 1 <= rank <= 8:
        raise ValueError("it does not start as a NORB matrix of bytes or integers does")
    dtype, shape = (
        np.dtype(_DTYPES[magic]),
        struct.unpack_from(f"<{rank}i", file.read(4 * max(3, rank))),
    )
    size, content = dtype.itemsize * math.prod(shape), bytearray()
    if min(shape) < 1 or size > _MOST_BYTES:
        raise ValueError(f"no file of small NORB has the shape {shape}")
    while len(content) <= size and (piece := file.read(2**20)):
        content += piece
    return dtype, shape, memoryview(content).toreadonly()
