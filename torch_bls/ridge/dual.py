"""With fewer rows than columns, W = Aᵀ(AAᵀ + λI)⁻¹Y is the same answer from a smaller system."""

import copy

import torch
from torch import Tensor

from torch_bls.memory import sized_for, zeros
from torch_bls.ridge import blas
from torch_bls.ridge.cholesky import Cholesky, factorise
from torch_bls.ridge.gram import add_gram, converted_blocks, enlarged, pad_columns


class FewRows:
    """The rows themselves. Nothing is changed in place, so copies may share their tensors."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.blocks: tuple[tuple[Tensor, Tensor], ...] = ()
        self._kernel = zeros(0, 0, torch.float64, device)  # AAᵀ, of the rows that it has seen
        self._factor: Cholesky | None = None

    def with_rows(self, A: Tensor, Y: Tensor) -> "FewRows":
        more = copy.copy(self)
        kept = zeros(len(A), A.shape[1], A.dtype, self.device).copy_(A)
        more.blocks = (*self.blocks, (kept, Y.to(self._kernel, copy=True)))
        return more

    def times(self, factor: float) -> "FewRows":
        scaled = FewRows(self.device)
        scaled.blocks = tuple((factor * A, factor * Y) for A, Y in self.blocks)
        return scaled

    def to(self, device: torch.device) -> "FewRows":
        moved = FewRows(device)
        moved.blocks = tuple((A.to(device), Y.to(device)) for A, Y in self.blocks)
        return moved

    def rows(self) -> tuple[Tensor, Tensor]:
        """A and Y, each in one piece."""
        if len(self.blocks) > 1:
            outputs = self.blocks[-1][1].shape[1]
            Y = torch.cat([pad_columns(Y, outputs) for _, Y in self.blocks])
            self.blocks = ((torch.cat([A for A, _ in self.blocks]), Y),)
        return self.blocks[0]

    def factorise(self, ridge: float) -> bool:
        """Only what new rows add is computed. False if the ridge is too small."""
        A, _ = self.rows()
        known = len(self._kernel)
        if known < len(A):
            kernel = enlarged(self._kernel, len(A))
            for columns in A.split(1024, dim=1):
                add_gram(kernel, columns.double().T, known)
            self._kernel = kernel
        corner = self._factor if self._factor and self._factor.ridge == ridge else None
        if corner is None or len(corner.lower) < len(A):
            self._factor = None
            self._factor = factorise(self._kernel, ridge, corner)
        return self._factor is not None

    def solve(self, first_output: int) -> Tensor:
        return self._spread(self.blocks[0][1][:, first_output:])

    def pseudoinverse(self) -> Tensor:
        assert self._factor is not None
        return self._factor.solve(self.blocks[0][0]).T

    def apply_inverse(self, X: Tensor) -> Tensor:
        """(AᵀA + λI)⁻¹X, by Woodbury's identity."""
        assert self._factor is not None
        AX = X.new_zeros(len(self._kernel), X.shape[1])
        for low, block in converted_blocks(self.blocks[0][0], X, sized_for(self.device, 128)):
            blas.gemm(AX[low : low + len(block)], block, X.contiguous())
        return (X - self._spread(AX)) / self._factor.ridge

    def _spread(self, Y: Tensor) -> Tensor:
        """Aᵀ(AAᵀ + λI)⁻¹Y."""
        assert self._factor is not None
        A, weights = self.blocks[0][0], self._factor.solve(Y)
        total = weights.new_zeros(Y.shape[1], A.shape[1])
        for low, block in converted_blocks(A, weights, sized_for(self.device, 128)):
            blas.gemm(total, weights[low : low + len(block)].T, block)
        return total.T
