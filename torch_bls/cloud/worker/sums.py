"""Gram matrices of integer chunks, through products that are exact."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from torch_bls.cloud.worker import byte_products
from torch_bls.memory import Recycler, sized_for, zeros
from torch_bls.ridge.gram import add_gram, spans
from torch_bls.threads import in_parallel

SHARE_ROWS = 2048  # so many products of at most 2⁴² sum to at most 2⁵³

_BYTE_ROWS = 1024  # so many products of at most 2¹⁴ sum to at most 2²⁴
_PANEL_ROWS = 64
_STRIP_ROWS = 256  # of the Gram matrix, that one thread adds to


def add_chunk(
    gram: Tensor, chunk: Tensor, step: float, factors: tuple[Tensor, Tensor] | None = None
) -> None:
    """gram += AᵀA, for A = step · chunk, plus the product of the factors if there are any."""
    chunk = chunk.to(gram.device)  # in one copy, and as narrow as it came
    if chunk.dtype != torch.int8:
        add_gram(gram, chunk, weight=step**2)
    elif byte_products.can_serve(gram):
        for block in chunk.split(byte_products.MOST_ROWS):
            byte_products.add_gram(gram, _unpacked(block, len(gram)), step**2)
    else:
        _add_bytes_as_floats(gram, chunk, step**2)
    if factors is not None:
        _add_low_rank(gram, chunk, step, *(factor.to(gram) for factor in factors))


def _add_bytes_as_floats(gram: Tensor, chunk: Tensor, weight: float) -> None:
    products = zeros(len(gram), len(gram), torch.float32, gram.device)
    buffer = zeros(min(len(chunk), _BYTE_ROWS), len(gram), torch.float32, gram.device)
    for block in chunk.split(_BYTE_ROWS):
        add_gram(products, buffer[: len(block)].copy_(_unpacked(block, len(gram))))
        for low, high in _panels(gram):
            gram[low:high, :high].add_(products[low:high, :high], alpha=weight)
            products[low:high, :high] = 0


def _unpacked(block: Tensor, columns: int) -> Tensor:
    """At four bits, byte j of a row holds column j above, and column j + half, plus 8, below."""
    if block.shape[1] == columns:
        return block
    half = block.shape[1]
    values = block.new_empty(len(block), columns)
    torch.bitwise_right_shift(block, 4, out=values[:, :half])
    torch.bitwise_and(block[:, : columns - half], 15, out=values[:, half:]).sub_(8)
    return values


def _add_low_rank(gram: Tensor, chunk: Tensor, step: float, *factors: Tensor) -> None:
    """With q the chunk, (sq + CV)ᵀ(sq + CV) = s²qᵀq + KᵀV + VᵀK, for K = sCᵀq + CᵀCV / 2."""
    C, V = factors
    K = C.T @ C @ V / 2
    for low, high in _panels(chunk):
        K.addmm_(C[low:high].T, _unpacked(chunk[low:high], len(gram)).to(gram), alpha=step)
    left, right = torch.cat([K, V]), torch.cat([V, K])

    def add_strip(rows: tuple[int, int]) -> None:
        low, high = rows
        gram[low:high, :high].addmm_(left[:, low:high].T, right[:, :high])

    strips = list(spans(len(gram), sized_for(gram.device, _STRIP_ROWS)))
    if gram.is_cpu:
        in_parallel(add_strip, strips)
    else:  # another thread would have another stream
        for strip in strips:
            add_strip(strip)


def add_shares(total: Tensor, blocks: Iterable[Tensor]) -> None:
    """total += XᵀX modulo 2³², for int32 blocks X of at most SHARE_ROWS rows.

    Write X = L + 2²²H and Y = L + 2¹⁰H modulo 2²². Then XᵀX = LᵀL + 2¹²(YᵀY − LᵀL) modulo 2³²,
    which takes two symmetric products where 16-bit halves would take three.
    """
    products, buffers = zeros(len(total), len(total), torch.float64, total.device), Recycler()
    for block in blocks:
        X = block.to(total.device)
        limb = buffers.take(len(X), len(total), torch.float64, total.device)
        for is_folded, factor in ((False, 1 - 2**12), (True, 2**12)):
            for low, high in _panels(X):
                words = X[low:high]
                if is_folded:
                    words = words + (((words - _centred(words)) >> 22) << 10)
                limb[low:high] = _centred(words)
            add_gram(products, limb)
            for low, high in _panels(total):
                panel = products[low:high, :high]
                total[low:high, :high].add_(panel.long().int(), alpha=factor)
                panel.zero_()
        del limb


def _panels(matrix: Tensor) -> Iterator[tuple[int, int]]:
    return spans(len(matrix), sized_for(matrix.device, _PANEL_ROWS))


def _centred(words: Tensor) -> Tensor:
    """Modulo 2²², from −2²¹ to 2²¹."""
    return (words << 10) >> 10
