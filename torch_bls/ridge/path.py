"""How the fit changes with the ridge, for a range of ridges from one factorisation.

With M = (G + λ₀I)⁻¹ and δ = λ − λ₀, the weights at λ are (I + δM)⁻¹ times those at λ₀. A few steps
of block Lanczos on M give the quadratic forms of that for every δ at once. Only products with M are
needed, so a cloud can serve them.

The sign columns are targets of random signs. The share of them that a fit cannot reproduce
estimates one minus the rows' mean leverage.
"""

import math

import torch
from torch import Tensor

from torch_bls.ridge.singular import fixed_probes
from torch_bls.ridge.system import RidgeSystem

REACH = 33.0  # the factor from λ₀ within which the steps converge

_STEPS = 8
_MOST_OUTPUTS = 8  # more are sketched


def unexplained_noise(system: RidgeSystem, ridge: float) -> float:
    """One minus the rows' mean leverage."""
    noise = system.rhs[:, : system.problem.sign_columns]
    explained = float((noise * system.apply_inverse(noise, ridge)).sum())
    return max(1e-9, 1 - explained / float(system.energy[: system.problem.sign_columns].sum()))


class RidgePath:
    def __init__(self, system: RidgeSystem, pivot: float) -> None:
        self.pivot, count = pivot, system.problem.sign_columns
        B = system.rhs
        W = system.apply_inverse(B, pivot)
        # For each column, RSS + λ₀‖W‖².
        objective = system.energy - (B * W).sum(dim=0).cpu()
        self._noise_energy = float(system.energy[:count].sum())
        self._noise, self._targets = float(objective[:count].sum()), float(objective[count:].sum())
        self._target_energy = float(system.energy[count:].sum()) + 1e-280
        self._least_error = 1e-13 * self._target_energy  # all is rounding

        if W.shape[1] - count > _MOST_OUTPUTS:
            sketch = fixed_probes(W.shape[1] - count, _MOST_OUTPUTS, W.device)
            # In the outputs' own principal axes, so that their order changes nothing.
            U, spread, _ = torch.linalg.svd(W[:, count:], full_matrices=False)
            U = U * (U.T @ B[:, 0]).sign()
            mixed = (U * spread) @ sketch[: len(spread)].sign() / _MOST_OUTPUTS**0.5
            W = torch.cat([W[:, :count], mixed], dim=1)
        self._values, vectors = _lanczos(system, W, pivot)
        weights = (vectors.T @ W).square().cpu()
        self._noise_weights, self._weights = weights[:, :count].sum(1), weights[:, count:].sum(1)

    def reaches(self, ridge: float) -> bool:
        return 1 / REACH <= ridge / self.pivot <= REACH

    def unexplained_noise(self, ridge: float) -> float:
        shift = ridge - self.pivot
        change = shift * float((self._noise_weights / (1 + shift * self._values)).sum())
        return max(1e-9, (self._noise + change) / self._noise_energy)

    def error_share(self, ridge: float) -> float:
        """About the error on unseen rows, as a share of the targets' energy."""
        shift = ridge - self.pivot
        change = shift * float((self._weights / (1 + shift * self._values)).sum())
        return (self._targets + change) / self.unexplained_noise(ridge) / self._target_energy

    def evidence_slope(self, ridge: float) -> float:
        """How fast the log marginal likelihood rises with log λ, for a row and up to a factor.

        It is the mean leverage, less the penalty's share of RSS + λ‖W‖² (MacKay).
        """
        shrink = 1 / (1 + (ridge - self.pivot) * self._values)
        objective = self._targets + (ridge - self.pivot) * float((self._weights * shrink).sum())
        penalty = ridge * float((self._weights * shrink**2).sum())
        share = penalty / (max(objective, penalty) + self._least_error)
        return 1 - self.unexplained_noise(ridge) - share


def _lanczos(system: RidgeSystem, start: Tensor, pivot: float) -> tuple[Tensor, Tensor]:
    """Ritz values and vectors of M, from the Krylov space of `start`."""
    basis = images = start[:, :0]
    block = start
    for _ in range(_STEPS):
        block = _new_directions(block, basis)
        if not block.shape[1]:
            break
        basis = torch.cat([basis, block], dim=1)
        block = system.roughly_apply_inverse(block, pivot)
        images = torch.cat([images, block], dim=1)
    projected = basis.T @ images
    values, vectors = torch.linalg.eigh((projected + projected.T) / 2)
    return values.clamp(0, 1 / pivot).cpu(), basis @ vectors


def _new_directions(block: Tensor, basis: Tensor) -> Tensor:
    """An orthonormal basis of what `block` adds."""
    block = block / torch.linalg.vector_norm(block, dim=0).clamp(min=1e-300)
    block = block - basis @ (basis.T @ block)
    U, spread, _ = torch.linalg.svd(block, full_matrices=False)
    U = U[:, spread > 1e-7]
    return U - basis @ (basis.T @ U)


def ridge_ladder(low: float, high: float, per_decade: int) -> list[float]:
    """Fixed steps, so that rounding in the bounds does not move them."""
    first = math.ceil(per_decade * math.log10(low))
    last = math.ceil(per_decade * math.log10(high))
    return [10 ** (step / per_decade) for step in range(first, max(first, last) + 1)]
