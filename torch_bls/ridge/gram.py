"""Streaming sums over the rows of A. A Gram matrix is valid in its lower triangle only."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_bls.memory import Recycler, sized_for, zeros
from torch_bls.ridge import blas

# Threaded OpenBLAS is known to crash in one very wide syrk or potrf. Tiles also let Ctrl-C in.
TILE = 6144
STRIP_VALUES = 2**18  # of a strip of rows that stays in the cache


def spans(stop: int, step: int, start: int = 0) -> Iterator[tuple[int, int]]:
    return ((low, min(low + step, stop)) for low in range(start, stop, step))


def add_gram(gram: Tensor, A: Tensor, first_row: int = 0, weight: float = 1.0) -> None:
    """gram += weight · AᵀA in the dtype of `gram`, leaving rows above `first_row` alone."""
    for _, block in converted_blocks(A, gram, 2048):
        for low, high in spans(len(gram), TILE, first_row):
            blas.gemm(gram[low:high, :low], block[:, low:high].T, block[:, :low], weight)
            blas.syrk(gram[low:high, low:high], block[:, low:high], weight)


def add_padded(total: Tensor, addend: Tensor) -> Tensor:
    """total + addend, where the addend may have more columns: outputs that are new."""
    return pad_columns(total, addend.shape[1]) + addend


def pad_columns(matrix: Tensor, columns: int) -> Tensor:
    return torch.nn.functional.pad(matrix, (0, columns - matrix.shape[1]))


def pad_rows(matrix: Tensor, rows: int) -> Tensor:
    return torch.nn.functional.pad(matrix, (0, 0, 0, rows - len(matrix)))


def symmetric_rows(gram: Tensor, low: int, high: int, width: int) -> Tensor:
    """Rows low:high of the whole symmetric matrix, up to column `width` (at least `high`)."""
    rows = zeros(high - low, width, gram.dtype, gram.device)
    rows[:, :low] = gram[low:high, :low]
    corner = gram[low:high, low:high]
    rows[:, low:high] = corner.tril() + corner.tril(-1).T
    rows[:, high:] = gram[high:width, low:high].T
    return rows


def mirrored(gram: Tensor) -> Tensor:
    """The same matrix, with its lower triangle copied to the upper."""
    for low, high in spans(len(gram), 256):
        gram[low:high] = symmetric_rows(gram, low, high, len(gram))
    return gram


def symmetric_product(gram: Tensor, X: Tensor) -> Tensor:
    """gram @ X, reading only the lower triangle."""
    # torch multiplies faster with the thin factor on the left, so this forms the transpose.
    factors = X.T.contiguous()
    product = torch.zeros_like(factors)
    for low, high in spans(len(gram), sized_for(gram.device, 256)):
        left = gram[low:high, :low]
        corner = gram[low:high, low:high]
        product[:, low:high] += factors[:, :low] @ left.T
        product[:, low:high] += factors[:, low:high] @ (corner.tril() + corner.tril(-1).T)
        product[:, :low] += factors[:, low:high] @ left
    return product.T.contiguous()


def enlarged(lower: Tensor, size: int) -> Tensor:
    """A copy of a triangular matrix in the corner of a zero one of `size` x `size`."""
    copy = zeros(size, size, lower.dtype, lower.device)
    for low, high in spans(len(lower), 1024):
        copy[low:high, :high] = lower[low:high, :high]
    return copy


def lower_half(gram: Tensor) -> Tensor:
    """The lower triangle as one vector, row after row."""
    return torch.cat([gram[row, : row + 1] for row in range(len(gram))])


def from_lower_half(half: Tensor, columns: int) -> Tensor:
    gram = zeros(columns, columns, half.dtype, half.device)
    for row, values in enumerate(half.split(list(range(1, columns + 1)))):
        gram[row, : row + 1] = values
    return gram


def converted_blocks(
    A: Tensor, template: Tensor, rows: int, buffers: Recycler | None = None
) -> Iterator[tuple[int, Tensor]]:
    """A in the dtype and on the device of `template`, through one reused buffer."""
    is_dense = A.is_contiguous() or A.T.is_contiguous()
    if A.dtype == template.dtype and A.device == template.device and is_dense:
        yield 0, A
        return
    buffer = (buffers or Recycler()).take(
        min(rows, len(A)), A.shape[1], template.dtype, template.device
    )
    for low, high in spans(len(A), rows):
        yield low, buffer[: high - low].copy_(A[low:high])
