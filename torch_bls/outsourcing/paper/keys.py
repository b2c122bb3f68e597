"""The paper's secret matrices. The class is plain, so no repr shows their values."""

import torch
from torch import Tensor

from torch_bls.memory import zeros
from torch_bls.outsourcing import randomness
from torch_bls.ridge.gram import STRIP_VALUES, spans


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
    sources = transposed.columns[:width]
    scales = transposed.values[:width]
    product = zeros(stop - start, len(sources), torch.float64)
    height = max(1, STRIP_VALUES // X.shape[1])
    for low, high in spans(stop, height, start):
        strip = product[low - start : high - start]
        picked = X.index_select(0, left.columns[low:high]).double()
        torch.gather(picked, 1, sources.expand_as(strip), out=strip)
        strip *= scales
        strip *= left.values[low:high, None]
    return product
