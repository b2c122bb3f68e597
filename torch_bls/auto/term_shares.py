"""How large each text's term nodes should be beside the other nodes.

Each group of nodes gets a ridge of its own, and the ridges with the least leave-one-out error win.
With more terms than rows, that is cheapest on the rows' products with each other.
"""

import functools

import torch
from torch import Tensor

from torch_bls.auto.ridge_powers import RIDGE_STEP, best_powers
from torch_bls.ridge import blas

_LOWEST_POWER = -4
_HIGHEST_POWER = 4
_ROUNDS = 2
_LEAST_GAIN = 1e-3  # of the error, so that rounding does not decide between equals


def term_shares(others: Tensor, terms: list[Tensor], Y: Tensor, weight: Tensor) -> list[float]:
    """For each matrix of `terms`, its energy over that of `others`. `weight` has a mean of one."""
    root = weight.sqrt()[:, None].float()
    Y = (Y - weight @ Y / len(Y)).float() * root
    products = [_products(A.float() * root) for A in (others, *terms)]
    error_at = functools.cache(lambda powers: _error(products, powers, Y))

    start = (0,) * len(products)
    order = [*range(len(products))] * _ROUNDS
    allowed = range(_LOWEST_POWER, _HIGHEST_POWER + 1)
    best = best_powers(error_at, start, order, allowed, _LEAST_GAIN)
    return [RIDGE_STEP ** (best[0] - power) for power in best[1:]]


def _products(A: Tensor) -> Tensor:
    """AAᵀ, with a mean of one on its diagonal."""
    products = A @ A.T
    return products / (float(products.diagonal().mean()) or 1.0)


def _error(products: list[Tensor], powers: tuple[int, ...], Y: Tensor) -> float:
    lower = torch.eye(len(Y), dtype=Y.dtype, device="cpu")
    for part, power in zip(products, powers, strict=True):
        lower.add_(part, alpha=RIDGE_STEP**-power)
    if not blas.potrf(lower):  # the ridges are too small for float32
        return float("inf")
    inverse = torch.cholesky_inverse(lower.tril_())
    residuals = inverse @ Y / inverse.diagonal()[:, None]
    return float(residuals.square().sum())
