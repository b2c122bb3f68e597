"""Running layers over many rows, a block at a time."""

import threading
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bls.memory import sized_for
from torch_bls.threads import in_parallel

# Small blocks stay in the cache, and bound memory. `benchmarks.peers` measures time and memory.
BLOCK_ROWS = 256
_MOST_VALUES = 2**22  # of input in a block, so that large samples come in fewer rows


class Pace(NamedTuple):
    """How blocks of rows go through some layers."""

    most_rows: int = BLOCK_ROWS
    is_thread_safe: bool = False

    @classmethod
    def of_own_layers(cls, device: torch.device) -> "Pace":
        """A device's current stream is the calling thread's, so its work stays on that thread."""
        return cls(sized_for(device, BLOCK_ROWS), device.type == "cpu")


ONE_AT_A_TIME = Pace()  # for a user's module, which may keep state, and need any memory


def for_each_block(step: Callable[[slice], None], x: Tensor, pace: Pace) -> None:
    """Call `step` with each block of the rows of `x`: several at once, if that is safe."""
    sample_size = x.shape[1:].numel()
    height = pace.most_rows
    while height > 1 and height * sample_size > _MOST_VALUES:
        height //= 2
    # No rows still make one block, from which the caller learns the shape of its result.
    starts = range(0, max(1, len(x)), height)
    blocks = [slice(start, start + height) for start in starts]
    if pace.is_thread_safe:
        in_parallel(step, blocks)
        return
    for rows in blocks:
        step(rows)


def in_blocks(
    function: Callable[[Tensor], Tensor], x: Tensor, pace: Pace = ONE_AT_A_TIME
) -> Tensor:
    """function(x), for a function that treats each row on its own."""
    out: Tensor | None = None
    lock = threading.Lock()

    def fill(rows: slice) -> None:
        nonlocal out
        block = function(x[rows])
        with lock:  # the first block to be ready shows the shape
            if out is None:
                out = block.new_empty(len(x), *block.shape[1:])
        out[rows] = block

    for_each_block(fill, x, pace)
    assert out is not None
    return out
