"""Running layers over many rows, a block at a time."""

import threading
from collections.abc import Callable

from torch import Tensor

from torch_bls.threads import in_parallel

BLOCK_ROWS = 256
_MOST_VALUES = 2**22


def for_each_block(step: Callable[[slice], None], x: Tensor, is_thread_safe: bool) -> None:
    """Call `step` with each block of the rows of `x`: several at once, if that is safe."""
    # Small blocks stay in the cache, and bound memory.
    height = BLOCK_ROWS
    while height > 1 and height * x.shape[1:].numel() > _MOST_VALUES:
        height //= 2
    blocks = [slice(low, low + height) for low in range(0, max(1, len(x)), height)]
    if is_thread_safe:
        in_parallel(step, blocks)
        return
    for rows in blocks:
        step(rows)


def in_blocks(
    function: Callable[[Tensor], Tensor], x: Tensor, *, is_thread_safe: bool = False
) -> Tensor:
    """function(x) for a function of single rows."""
    out: Tensor | None = None
    lock = threading.Lock()

    def fill(rows: slice) -> None:
        nonlocal out
        block = function(x[rows])
        with lock:  # the first block to be ready shows the shape
            if out is None:
                out = block.new_empty(len(x), *block.shape[1:])
        out[rows] = block

    for_each_block(fill, x, is_thread_safe)
    assert out is not None
    return out
