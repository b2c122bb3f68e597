"""Gram matrices of bytes, by the processor's integer dot products.

With instructions such as VNNI, these are several times as fast as float32. Without them, torch may
be far slower, or may add pairs of products in 16 bits, which saturate. So a trial decides.
"""

import functools
import time
from collections.abc import Callable

import torch
from torch import Tensor

from torch_bls.ridge.gram import spans
from torch_bls.threads import in_parallel, one_core

# So many products of at most 2¹⁴ sum to at most 2²⁶. That leaves int32 room for a library that
# first shifts one factor to 0..255.
MOST_ROWS = 4096

_TILE_ROWS = 256  # of the Gram matrix
_TILE_COLUMNS = 1024  # so that a tile's products stay in the cache until they are added
_FEWEST_COLUMNS = 256  # a narrower Gram matrix costs too little to be worth a trial

_TRIAL_COLUMNS = 128
_TRIAL_REPEATS = 10
_LEAST_SPEEDUP = 1.5  # over torch's float32, which can be slower than that of SciPy's BLAS


def can_serve(gram: Tensor) -> bool:
    return gram.is_cpu and len(gram) >= _FEWEST_COLUMNS and _wins_trial()


def add_gram(gram: Tensor, block: Tensor, weight: float) -> None:
    """gram += weight · blockᵀblock in the lower triangle, for at most MOST_ROWS rows of int8."""

    def add_strip(rows: tuple[int, int]) -> None:
        low, high = rows
        for start, stop in spans(high, _TILE_COLUMNS):
            products = _products(block[:, low:high], block[:, start:stop])
            gram[low:high, start:stop].add_(products, alpha=weight)

    longest_first = list(spans(len(gram), _TILE_ROWS))[::-1]
    with one_core():
        in_parallel(add_strip, longest_first)


def _products(left: Tensor, right: Tensor) -> Tensor:
    """leftᵀright, in int32."""
    return torch._int_mm(left.T, right)


@functools.cache
def _wins_trial() -> bool:
    """Whether integer products are exact here, even of the extremes, and clearly faster."""
    generator = torch.Generator().manual_seed(0)
    shape = (MOST_ROWS, _TRIAL_COLUMNS)
    block = torch.randint(-128, 128, shape, generator=generator, dtype=torch.int8, device="cpu")
    block[:, 0] = -128
    block[:, 1] = 127
    block[0, 1] = 126  # which gives odd sums above 2²⁴, that float32 could not hold
    floats = block.float()
    doubles = block.double()

    with one_core():
        try:
            products = _products(block, block)
        except (AttributeError, RuntimeError):  # the function is private to torch
            return False
        if not torch.equal(products.double(), doubles.T @ doubles):
            return False
        integer_seconds = _least_seconds(lambda: _products(block, block))
        float_seconds = _least_seconds(lambda: floats.T @ floats)
    return _LEAST_SPEEDUP * integer_seconds < float_seconds


def _least_seconds(work: Callable[[], Tensor]) -> float:
    """Of a few runs, since another program may interrupt one."""
    times = []
    for _ in range(_TRIAL_REPEATS):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)
