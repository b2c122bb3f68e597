"""Secret matrices as small operators. They are plain classes, so no repr shows their values.

Rotations are applied in strips that stay in the cache.
"""

import functools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torch_bls.kernels import calls
from torch_bls.memory import zeros
from torch_bls.outsourcing import randomness
from torch_bls.ridge.gram import STRIP_VALUES, spans

_FEWEST_FOR_THREE_STAGES = 2048
_NARROWEST_STRIP = 64  # any narrower, and BLAS spends too much on packing each block


class BlockRotation:
    """A block-diagonal orthogonal matrix, held as stacks of blocks of equal size.

    Each block reads and writes a run of rows; or, on a side that is `dealt`, block j of b has the
    rows j, j + b, j + 2b and so on. BLAS takes those strides as they are, so regrouping is free.
    """

    def __init__(self, stacks: Sequence[Tensor], dealt: tuple[bool, bool] = (False, False)) -> None:
        self.stacks = stacks
        self.dealt = dealt  # of the input, and of the output

    @classmethod
    def random(cls, size: int, blocks: int, reads_dealt: bool = False) -> "BlockRotation":
        """Uniformly random blocks. The first `size % blocks` are larger by one."""
        side, larger = divmod(size, blocks)
        stacks = []
        for count, width in ((larger, side + 1), (blocks - larger, side)):
            if count:
                stacks.append(_uniform_rotations(count, width))
        return cls(stacks, dealt=(reads_dealt, False))

    @property
    def T(self) -> "BlockRotation":
        return BlockRotation([stack.mT for stack in self.stacks], self.dealt[::-1])

    def to(self, dtype: torch.dtype) -> "BlockRotation":
        return BlockRotation([stack.to(dtype).contiguous() for stack in self.stacks], self.dealt)

    def multiply(self, X: Tensor, out: Tensor) -> None:
        sources = self._blocks(X, self.dealt[0])
        targets = self._blocks(out, self.dealt[1])
        for stack, source, target in zip(self.stacks, sources, targets, strict=True):
            torch.bmm(stack, source, out=target)

    def rows_by_block(self, size: int, side: int) -> Tensor:
        """The rows that the blocks read (side 0) or write (side 1), block after block."""
        blocks = self._blocks(torch.arange(size, device="cpu")[:, None], self.dealt[side])
        return torch.cat([rows.flatten() for rows in blocks])

    def _blocks(self, X: Tensor, dealt: bool) -> Iterator[Tensor]:
        """Views of X, each (blocks of a stack, rows of a block, columns)."""
        row, column = X.stride()
        blocks = sum(map(len, self.stacks))
        start = 0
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
        self._entry = entry
        self._stages = stages
        self._exit = exit

    @classmethod
    def random(cls, size: int) -> "Rotation":
        second_blocks = math.isqrt(size)
        # A first block is a run of at least `second_blocks` rows, so it meets every second one.
        first = BlockRotation.random(size, size // second_blocks)
        second = BlockRotation.random(size, second_blocks, reads_dealt=True)
        # Uniformly random blocks hold random signs already, so more would only cost time.
        return cls(randomness.permutation(size), [first, second], randomness.permutation(size))

    @classmethod
    def random_for_columns(cls, size: int) -> "Rotation":
        """Where there are many, three stages of smaller blocks, which take half the time."""
        if size < _FEWEST_FOR_THREE_STAGES:
            return cls.random(size)
        # Each stage spreads a run over `side` times as many rows. The second's may be cut in two.
        least_side = (2 * size) ** (1 / 3)
        side = 8 * math.ceil(least_side / 8)  # in whole vectors of the processor
        blocks = size // side
        stages = [BlockRotation.random(size, blocks, reads_dealt=number > 0) for number in range(3)]
        return cls(randomness.permutation(size), stages, randomness.permutation(size))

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
        if calls.can_take(X, out, self._stages[0].stacks[0]):
            if calls.has_plain_rows(X) and calls.has_plain_rows(out):
                self._multiply_compiled(X, out, by_rows=False)
                return
            if calls.has_plain_rows(X.T) and calls.has_plain_rows(out.T):
                self._multiply_compiled(X, out, by_rows=True)
                return
        self._multiply_in_strips(X, out)

    def _multiply_in_strips(self, X: Tensor, out: Tensor) -> None:
        size, width = X.shape
        strip = max(_NARROWEST_STRIP, STRIP_VALUES // size // 16 * 16)
        buffers = X.new_empty(2, size * min(width, strip))
        for low, high in spans(width, strip):
            source, spare = buffers[:, : size * (high - low)].unflatten(1, (size, -1))
            given = X[:, low:high]
            if _is_by_columns(X):
                # Transposing, and then moving whole rows, is faster than picking single values.
                given = spare.copy_(given)
            torch.index_select(given, 0, self._entry, out=source)
            for stage in self._stages:
                stage.multiply(source, spare)
                source, spare = spare, source
            if _is_by_columns(out):
                out[:, low:high] = torch.index_select(source, 0, self._exit, out=spare)
            else:
                torch.index_select(source, 0, self._exit, out=out[:, low:high])

    def _multiply_compiled(self, X: Tensor, out: Tensor, by_rows: bool) -> None:
        plan = self._plan

        def rotate(vectors: slice) -> None:
            parts = [X[:, vectors], out[:, vectors]]
            if by_rows:
                parts = [part.T for part in parts]
            calls.run("rotate", [*parts, *plan], [by_rows])

        calls.in_parts(rotate, X.shape[1], X.numel())

    @functools.cached_property
    def _plan(self) -> list[Tensor]:
        """For the kernel, which moves no row: each block writes to the slots that it has read."""
        slot_of_row = self._entry.clone()
        slots = []
        stacks: list[Tensor] = []
        for stage in self._stages:
            slots.append(slot_of_row[stage.rows_by_block(len(self), side=0)])
            slot_of_row[stage.rows_by_block(len(self), side=1)] = slots[-1]
            stacks += stage.stacks
        sides = [stack.shape[1] for stack in stacks for _ in range(len(stack))]
        return [
            torch.tensor(sides, dtype=torch.int32, device="cpu"),
            torch.cat(slots).int(),
            torch.cat([stack.flatten() for stack in stacks]),
            slot_of_row[self._exit].int(),
        ]


def _uniform_rotations(count: int, size: int) -> Tensor:
    """Stewart's method: the Q of a Gaussian matrix's QR, from its reflections drawn directly."""
    rows, columns = torch.triu_indices(size, size, device="cpu")
    X = torch.zeros(count, size, size, dtype=torch.float64, device="cpu")
    X[:, rows, columns] = randomness.normal(count, len(rows))
    first = X.diagonal(dim1=1, dim2=2)
    image = -torch.copysign(torch.linalg.vector_norm(X, dim=2), first)  # R's diagonal
    reflectors = X / (first - image)[..., None]
    Q = torch.linalg.householder_product(reflectors.mT, 1 - first / image)
    return Q * image.sign()[:, None, :]  # without which the blocks would be biased


def _is_by_columns(X: Tensor) -> bool:
    return X.stride(0) < X.stride(1)
