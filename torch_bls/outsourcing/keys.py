"""Secret matrices as small operators. They are plain classes, so no repr shows their values.

They are applied by NumPy, in strips small enough for one core and its cache, which takes less CPU
time than torch's threaded kernels.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_bls.memory import zeros
from torch_bls.outsourcing import randomness
from torch_bls.ridge.gram import spans

_STRIP_VALUES = 2**18
_NARROWEST_STRIP = 32  # any narrower, and BLAS spends more on packing a block than on using it


class ScaledPermutation:
    """A `torch.sparse` matrix with one entry in each row and column.

    It is applied through its indices, which measures several times faster than a sparse product.
    """

    def __init__(self, columns: Tensor, values: Tensor) -> None:
        size = len(columns)
        indices = torch.stack([torch.arange(size, device=columns.device), columns])
        self.matrix = torch.sparse_coo_tensor(
            indices, values, (size, size), device="cpu", check_invariants=True, is_coalesced=True
        )

    @classmethod
    def random_signed(cls, size: int) -> "ScaledPermutation":
        return cls(randomness.permutation(size), randomness.signs(size))

    @classmethod
    def random_scaled(cls, size: int) -> "ScaledPermutation":
        return cls(randomness.permutation(size), randomness.integers(size, size))

    @property
    def columns(self) -> Tensor:
        return self.matrix.indices()[1]

    @property
    def values(self) -> Tensor:
        return self.matrix.values()

    @property
    def T(self) -> "ScaledPermutation":
        rows = self.columns.argsort()
        return ScaledPermutation(rows, self.values[rows])

    def inverse(self) -> "ScaledPermutation":
        return ScaledPermutation(self.columns, 1 / self.values).T

    def beside(self, other: "ScaledPermutation") -> "ScaledPermutation":
        """The block-diagonal matrix of the two."""
        columns = torch.cat([self.columns, other.columns + len(self.columns)])
        return ScaledPermutation(columns, torch.cat([self.values, other.values]))

    def to(self, dtype: torch.dtype) -> "ScaledPermutation":
        return ScaledPermutation(self.columns, self.values.to(dtype))

    def multiply(self, X: np.ndarray, out: np.ndarray) -> None:
        X.take(self.columns.numpy(), axis=0, out=out, mode="clip")  # "raise" would buffer `out`
        if ((values := self.values.numpy()) != 1).any():
            out *= values[:, None]


def sandwich(
    left: ScaledPermutation,
    X: Tensor,
    right: ScaledPermutation,
    rows: tuple[int, int] | None = None,
    width: int | None = None,
) -> Tensor:
    """left @ X @ right in float64, or only those rows and its first `width` columns."""
    start, stop = rows or (0, len(X))
    transposed = right.T
    sources, scales = transposed.columns[:width], transposed.values[:width]
    product = zeros(stop - start, len(sources), torch.float64)
    for low, high in spans(stop, max(1, 2**18 // X.shape[1]), start):
        strip = product[low - start : high - start]
        picked = X.index_select(0, left.columns[low:high]).double()
        torch.gather(picked, 1, sources.expand_as(strip), out=strip)
        strip.mul_(scales).mul_(left.values[low:high, None])
    return product


class BlockRotation:
    """A block-diagonal orthogonal matrix, held as stacks of blocks of equal size."""

    def __init__(self, stacks: Sequence[Tensor]) -> None:
        self.stacks = stacks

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
        return BlockRotation([stack.mT for stack in self.stacks])

    def to(self, dtype: torch.dtype) -> "BlockRotation":
        return BlockRotation([stack.to(dtype).contiguous() for stack in self.stacks])

    def multiply(self, X: np.ndarray, out: np.ndarray) -> None:
        start = 0
        for stack in self.stacks:
            count, side, _ = stack.shape
            rows, shape = slice(start, start + count * side), (count, side, X.shape[1])
            np.matmul(stack.numpy(), X[rows].reshape(shape), out=out[rows].reshape(shape))
            start = rows.stop


class Rotation:
    """An orthogonal matrix in which every output depends on every input, at O(√size) per entry.

    Permute, rotate in blocks, regroup so that each new block draws on every old one, rotate in
    blocks again, and permute. Blocks differ in size by at most one, so no size needs padding.
    """

    def __init__(self, factors: Sequence[ScaledPermutation | BlockRotation]) -> None:
        self.factors = factors  # in the order in which they act

    @classmethod
    def random(cls, size: int) -> "Rotation":
        second_blocks = math.isqrt(size)
        first_blocks = size // second_blocks
        # A first block is a run of at least `second_blocks` positions, so it meets every residue.
        regroup = (torch.arange(size, device="cpu") % second_blocks).argsort(stable=True)
        # Uniformly random blocks hold random signs already, so more would only cost time.
        ones = torch.ones(size, dtype=torch.float64, device="cpu")
        return cls(
            [
                ScaledPermutation.random_signed(size),
                BlockRotation.random(size, first_blocks),
                ScaledPermutation(regroup, ones),
                BlockRotation.random(size, second_blocks),
                ScaledPermutation(randomness.permutation(size), ones),
            ]
        )

    @property
    def T(self) -> "Rotation":
        return Rotation([factor.T for factor in reversed(self.factors)])

    def to(self, dtype: torch.dtype) -> "Rotation":
        return Rotation([factor.to(dtype) for factor in self.factors])

    def __matmul__(self, X: Tensor) -> Tensor:
        out = zeros(len(X), X.shape[1], X.dtype)
        self.multiply(X, out)
        return out

    def multiply(self, X: Tensor, out: Tensor) -> None:
        """out = self @ X. Either may be a transposed view."""
        size, width = X.shape
        strip = max(_NARROWEST_STRIP, _STRIP_VALUES // size // 16 * 16)
        buffers = np.empty((2, size * min(width, strip)), X.numpy().dtype)
        for low, high in spans(width, strip):
            source, target = (b[: size * (high - low)].reshape(size, -1) for b in buffers)
            torch.from_numpy(source).copy_(X[:, low:high])  # torch transposes faster than NumPy
            for factor in self.factors:
                factor.multiply(source, target)
                source, target = target, source
            out[:, low:high] = torch.from_numpy(source)
