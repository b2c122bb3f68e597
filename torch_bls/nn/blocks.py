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
    step = max(1, min(_MOST_ROWS, _MOST_VALUES // x.shape[1:].numel()))
    for low in range(0, max(1, len(x)), step):
        block = function(x[low : low + step].to(device or x.device))
        if out is None:
            out = block.new_empty(len(x), *block.shape[1:])
        out[low : low + step] = block
    assert out is not None
    return out
