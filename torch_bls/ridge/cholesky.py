"""The Cholesky factor of G + λI, and cheap ways to carry it over to more rows or columns."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_bls.memory import sized_for, zeros
from torch_bls.ridge import blas
from torch_bls.ridge.gram import enlarged, spans

# LAPACK's own threaded factorisation waits for all its threads at every small step, and so takes
# twice as long when a core is busy. A tile of columns at a time makes a few large steps.
TILE = 512


@dataclass(frozen=True)
class Cholesky:
    lower: Tensor
    ridge: float

    def solve(self, B: Tensor) -> Tensor:
        """(G + λI)⁻¹B in float64. A column-major B gives a column-major result, untransposed."""
        X = self.half_solve(B)
        blas.trsm(self.lower, X, transpose=True)
        return X

    def half_solve(self, B: Tensor) -> Tensor:
        """L⁻¹B, for the lower factor L."""
        if B.T.is_contiguous():
            X = zeros(B.shape[1], len(B), torch.float64, self.lower.device).T
        else:
            X = zeros(len(B), B.shape[1], torch.float64, self.lower.device)
        X.copy_(B)
        blas.trsm(self.lower, X)
        return X

    def with_rows(self, A: Tensor) -> "Cholesky":
        """The factor of G + AᵀA + λI in O(rows n²), by a QR update. On the CPU only."""
        from scipy.linalg.lapack import dtpqrt

        L = enlarged(self.lower, len(self.lower))
        upper = dtpqrt(0, min(32, len(L)), L.numpy().T, A.double().numpy(), overwrite_a=True)[0]
        return Cholesky(torch.from_numpy(upper.T), self.ridge)


def factorise(gram: Tensor, ridge: float, corner: Cholesky | None = None) -> Cholesky | None:
    """Factorise gram + ridge I, or return None if it is not positive definite.

    `corner` is the factor of a leading block at the same ridge; only the rest is computed.
    """
    size = len(gram)
    tile = sized_for(gram.device, TILE)
    known = gram[:0, :0] if corner is None else corner.lower
    L = enlarged(known, size)
    for low, high in spans(size, tile, len(known)):
        L[low:high, :high] = gram[low:high, :high]
    L.diagonal()[len(known) :] += ridge

    for low, high in [*spans(len(known), tile), *spans(size, tile, len(known))]:
        earlier = L[low:high, :low]
        diagonal = L[low:high, low:high]
        if low >= len(known):
            blas.syrk(diagonal, earlier.T, alpha=-1.0)
            if not blas.potrf(diagonal):
                return None
        below = L[max(high, len(known)) :]
        blas.gemm(below[:, low:high], below[:, :low], earlier.T, alpha=-1.0)
        blas.trsm(diagonal, below[:, low:high].T)
    return Cholesky(L, ridge)
