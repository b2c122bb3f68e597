"""Running layers over many rows, a block at a time."""

from collections.abc import Callable

import torch
from torch import Tensor

_MOST_ROWS = 256
_MOST_VALUES = 2**22


def in_blocks(
    function: Callable[[Tensor], Tensor],
    x: Tensor,
    device: torch.device | None = None,
    out: Tensor | None = None,
) -> Tensor:
    """function(x) for a function of single rows. Small blocks stay in cache, and bound memory."""
    width = max(x.shape[1:].numel(), 0 if out is None else 2 * out.shape[1])
    step = _MOST_ROWS
    while step > 1 and step * width > _MOST_VALUES:
        step //= 2
    for low in range(0, max(1, len(x)), step):
        block = function(x[low : low + step].to(device or x.device))
        if out is None:
            out = block.new_empty(len(x), *block.shape[1:])
        out[low : low + step] = block
        del block  # before the next is made
    assert out is not None
    return out
