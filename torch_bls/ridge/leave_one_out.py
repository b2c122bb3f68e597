"""Exact leave-one-out residuals of a small ridge problem, at any ridge from one decomposition."""

import torch
from torch import Tensor

from torch_bls.ridge import blas


class LeaveOneOut:
    """The products are in `dtype`, and the rest in float64.

    A row may stand for several equal `observations`. Only one of them is then left out.
    """

    def __init__(
        self,
        A: Tensor,
        Y: Tensor,
        dtype: torch.dtype = torch.float64,
        observations: Tensor | None = None,
    ) -> None:
        self._A = A
        self._Y = Y.double()
        self._is_dual = len(A) <= A.shape[1]
        if observations is None:
            observations = self._Y.new_ones(len(A))
        self._left_out_share = 1 / observations[:, None, None]
        square = torch.zeros((min(A.shape),) * 2, dtype=dtype, device="cpu")
        for block in (A.T if self._is_dual else A).split(1024):
            blas.syrk(square, block.to(dtype), may_round=True)
        values, self._vectors = _eigen(square)
        self._values = values.double().clamp(min=0)
        self.row_energy = float(self._values.sum()) / len(A)
        self._basis = self._vectors if self._is_dual else A.to(dtype) @ self._vectors
        self._rotated = (self._basis.T @ Y.to(dtype)).double()

    def residuals(self, ridges: list[float]) -> Tensor:
        """(rows, ridges, outputs): each row's target less its prediction from the other rows."""
        basis, inverse = self._basis, 1 / (self._values[:, None] + self._values.new_tensor(ridges))
        spread = (inverse[:, :, None] * self._rotated[:, None]).flatten(1).to(basis)
        product = (basis @ spread).double().view(len(basis), len(ridges), -1)
        diagonal = (basis.square() @ inverse.to(basis)).double()[:, :, None]
        # Without a share f of a row whose leverage is h, its residual r becomes r / (1 − f h).
        share = self._left_out_share
        if self._is_dual:  # with H = (AAᵀ + λI)⁻¹, row i has r = λ (HY)ᵢ and 1 − h = λ Hᵢᵢ
            ridge = self._values.new_tensor(ridges)[:, None].clamp(min=1e-300)
            return product / (share * diagonal + (1 - share) / ridge)
        return (self._Y[:, None] - product) / (1 - share * diagonal).clamp(min=1e-9)

    def leverages(self, ridge: float) -> Tensor:
        """How far each row pulls its own prediction towards its target, from 0 to 1."""
        shrunk = 1 / (self._values + ridge)
        if self._is_dual:
            shrunk = shrunk * self._values
        return (self._basis.square() @ shrunk.to(self._basis)).double().clamp(0, 1)

    def errors(self, ridges: list[float]) -> Tensor:
        """(rows, ridges) of squared residuals."""
        step = max(1, 2**21 // self._Y.numel())
        groups = (ridges[low : low + step] for low in range(0, len(ridges), step))
        return torch.cat([self.residuals(group).square_().sum(dim=2) for group in groups], dim=1)

    def errors_of(self, A: Tensor, Y: Tensor, ridges: list[float]) -> Tensor:
        """The same for other rows, by the fit on all of these."""
        W = torch.cat([self.weights(ridge) for ridge in ridges], dim=1)
        scores = (A.to(W) @ W).double().view(len(A), len(ridges), -1)
        return (Y[:, None] - scores).square().sum(dim=2)

    def weights(self, ridge: float) -> Tensor:
        W = self._vectors @ (self._rotated / (self._values[:, None] + ridge)).to(self._vectors)
        return self._A.T.to(W) @ W if self._is_dual else W


def _eigen(lower: Tensor) -> tuple[Tensor, Tensor]:
    try:
        return torch.linalg.eigh(lower, UPLO="L")
    except torch.linalg.LinAlgError:  # in float32, hundreds of equal eigenvalues can defeat LAPACK
        values, vectors = torch.linalg.eigh(lower.double(), UPLO="L")
        return values.to(lower), vectors.to(lower)
