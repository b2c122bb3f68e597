"""Secret matrices as small operators. They are plain classes, so no repr shows their values.

Rotations are applied in strips that stay in the cache.
"""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torch_bls.memory import zeros
from torch_bls.outsourcing import randomness
from torch_bls.ridge.gram import spans

_STRIP_VALUES = 2**18
_NARROWEST_STRIP = 128  # any narrower, and BLAS spends too much on packing each block


class BlockRotation:
    """A block-diagonal orthogonal matrix, held as stacks of blocks of equal size.

    Each block reads and writes a run of rows; or, on a side that is `dealt`, block j of b has the
    rows j, j + b, j + 2b and so on. BLAS takes those strides as they are, so regrouping is free.
    """

    def __init__(self, stacks: Sequence[Tensor], dealt: tuple[bool, bool] = (False, False)) -> None:
        self.stacks = stacks
        self.dealt = dealt  # of the input, and of the output

    @classmethod
    def random(cls, size: int, blocks: int) -> "BlockRotation":
        """Uniformly random blocks. The first `size % blocks` are larger by one."""
        side, larger = divmod(size, blocks)
        stacks = []
        for count, width in ((larger, side + 1), (blocks - larger, side)):
            if count:
                Q, R = torch.linalg.qr(randomness.normal(count, width, width))
                # QR's own sign convention would bias the blocks.
                flips = 1 - 2 * (R.diagonal(dim1=1, dim2=2) < 0).double()
                stacks.append(Q * flips[:, None, :])
        return cls(stacks)

    @property
    def T(self) -> "BlockRotation":
        return BlockRotation([stack.mT for stack in self.stacks], self.dealt[::-1])

    def to(self, dtype: torch.dtype) -> "BlockRotation":
        return BlockRotation([stack.to(dtype).contiguous() for stack in self.stacks], self.dealt)

    def multiply(self, X: Tensor, out: Tensor) -> None:
        sources, targets = self._blocks(X, self.dealt[0]), self._blocks(out, self.dealt[1])
        for stack, source, target in zip(self.stacks, sources, targets, strict=True):
            if _is_by_columns(out):  # BLAS writes in place only by rows
                torch.bmm(source.mT, stack.mT, out=target.mT)
            else:
                torch.bmm(stack, source, out=target)

    def _blocks(self, X: Tensor, dealt: bool) -> Iterator[Tensor]:
        (row, column), start, blocks = X.stride(), 0, sum(map(len, self.stacks))
        for stack in self.stacks:
            count, side, _ = stack.shape
            steps = (row, blocks * row) if dealt else (side * row, row)
            yield X[start:].as_strided((count, side, X.shape[1]), (*steps, column))
            start += count if dealt else count * side


class Rotation:
    """An orthogonal matrix in which every output depends on every input, at O(√size) per entry.

    Permute, rotate in blocks, regroup so that each new block draws on every old one, rotate in
    blocks again, and permute. Blocks differ in size by at most one, so no size needs padding.
    """

    def __init__(self, entry: Tensor, stages: Sequence[BlockRotation], exit: Tensor) -> None:
        self._entry, self._stages, self._exit = entry, stages, exit

    @classmethod
    def random(cls, size: int) -> "Rotation":
        second_blocks = math.isqrt(size)
        # A first block is a run of at least `second_blocks` rows, so it meets every second one.
        first = BlockRotation.random(size, size // second_blocks)
        second = BlockRotation(BlockRotation.random(size, second_blocks).stacks, (True, False))
        # Uniformly random blocks hold random signs already, so more would only cost time.
        return cls(randomness.permutation(size), [first, second], randomness.permutation(size))

    def __len__(self) -> int:
        return len(self._entry)

    @property
    def T(self) -> "Rotation":
        stages = [stage.T for stage in reversed(self._stages)]
        return Rotation(self._exit.argsort(), stages, self._entry.argsort())

    def to(self, dtype: torch.dtype) -> "Rotation":
        return Rotation(self._entry, [stage.to(dtype) for stage in self._stages], self._exit)

    def __matmul__(self, X: Tensor) -> Tensor:
        out = zeros(len(X), X.shape[1], X.dtype)
        self.multiply(X, out)
        return out

    def multiply(self, X: Tensor, out: Tensor) -> None:
        """out = self @ X. They may be one matrix, and either may be a transposed view."""
        size, width = X.shape
        strip = max(_NARROWEST_STRIP, _STRIP_VALUES // size // 16 * 16)
        buffers = X.new_empty(2, size * min(width, strip))
        for low, high in spans(width, strip):
            outer, middle = buffers[:, : size * (high - low)]
            # The products also transpose, so neither permutation has to.
            entering, leaving = (_laid_out(outer, size, like) for like in (X, out))
            _take_rows(X[:, low:high], self._entry, entering)
            self._stages[0].multiply(entering, middle.reshape(size, -1))
            self._stages[1].multiply(middle.reshape(size, -1), leaving)
            _take_rows(leaving, self._exit, out[:, low:high])


def _is_by_columns(X: Tensor) -> bool:
    return X.stride(0) < X.stride(1)


def _laid_out(values: Tensor, rows: int, like: Tensor) -> Tensor:
    return values.reshape(-1, rows).T if _is_by_columns(like) else values.reshape(rows, -1)


def _take_rows(X: Tensor, order: Tensor, out: Tensor) -> None:
    if _is_by_columns(X):
        torch.gather(X.T, 1, order.expand(X.shape[1], -1), out=out.T)
    else:
        torch.index_select(X, 0, order, out=out)
