"""Noticing a system that is singular to working precision, and solving it anyway."""

import torch
from torch import Tensor

from torch_bls.ridge.cholesky import Cholesky
from torch_bls.ridge.gram import symmetric_rows
from torch_bls.threads import idle_cores

# With a unit diagonal, rounding of about 1e-15 over this eigenvalue leaves six good digits.
_SMALLEST_EIGENVALUE = 1e-9


def fixed_probes(rows: int, count: int, device: torch.device) -> Tensor:
    """Gaussian vectors for estimating rounding error. They are no secret."""
    generator = torch.Generator().manual_seed(0)
    probes = torch.randn(rows, count, generator=generator, dtype=torch.float64, device="cpu")
    return probes.to(device)


def is_reliable(factor: Cholesky, gram: Tensor) -> bool:
    """Cholesky can succeed on rounding noise, so estimate the smallest eigenvalue too."""
    diagonal = gram.diagonal() + factor.ridge
    if factor.ridge > _SMALLEST_EIGENVALUE * float(diagonal.max()):
        return True
    # Inverse iteration on the unit-diagonal matrix: the scale of a column does Cholesky no harm.
    scale = diagonal.sqrt()[:, None]
    x = fixed_probes(len(gram), 1, gram.device)
    for _ in range(3):
        x = scale * factor.solve(scale * x / x.norm())
    return float(x.norm()) * _SMALLEST_EIGENVALUE < 1


def minimum_norm_solve(gram: Tensor, B: Tensor, ridge: float) -> tuple[Tensor, int]:
    """The ridge solution within the numerical range of the Gram matrix, and that range's rank."""
    size = len(gram)
    with idle_cores():
        values, vectors = torch.linalg.eigh(symmetric_rows(gram, 0, size, size))
    # Rounding puts null eigenvalues within a few epsilon of zero, relative to the largest.
    cutoff = (16 + size**0.5) * torch.finfo(torch.float64).eps * values[-1]
    rank = int((values > cutoff).sum())
    values, vectors = values[size - rank :], vectors[:, size - rank :]
    return vectors @ (vectors.T @ B.to(vectors) / (values + ridge)[:, None]), rank
