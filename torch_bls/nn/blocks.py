"""Running layers over many rows, a block at a time."""

from collections.abc import Callable

from torch import Tensor

_MOST_ROWS = 256
_MOST_VALUES = 2**22


def blocks_of(x: Tensor) -> list[slice]:
    """Small blocks stay in the cache, and bound memory."""
    step = _MOST_ROWS
    while step > 1 and step * x.shape[1:].numel() > _MOST_VALUES:
        step //= 2
    return [slice(low, low + step) for low in range(0, max(1, len(x)), step)]


def in_blocks(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """function(x) for a function of single rows."""
    out = None
    for rows in blocks_of(x):
        block = function(x[rows])
        out = block.new_empty(len(x), *block.shape[1:]) if out is None else out
        out[rows] = block
        del block  # before the next is made
    assert out is not None
    return out
