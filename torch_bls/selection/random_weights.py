"""The random weights of enhancement nodes, for centred columns of unit mean variance."""

import numpy as np
import torch
from torch import Tensor

from torch_bls.nn.scaling import two_valued
from torch_bls.nn.seeds import generator
from torch_bls.selection.recipe import PLAIN_GAIN, NodeRecipe

_PLAIN_BIAS = 0.6
_POWER_STEPS = 2
_GENTLEST, _STEEPEST = 0.7, 4.0  # of a threshold, per standard deviation of its columns


def enhancement_weights(
    recipe: NodeRecipe, U: Tensor, nodes: int, seed: int
) -> tuple[Tensor, Tensor]:
    rng, columns = generator(seed), U.shape[1]
    thresholds = round(recipe.threshold_share * nodes)
    weight = rng.normal(0, recipe.gain / columns**0.5, (columns, nodes - thresholds))
    # Steeper nodes need their turning points spread as far as the rows are.
    spread = max(_PLAIN_BIAS, recipe.gain - PLAIN_GAIN / 2)
    bias = rng.normal(0, recipe.gain / 2 if recipe.gain_is_scale else spread, nodes - thresholds)
    if thresholds:
        local, cuts = _thresholds(U.cpu(), thresholds, rng)
        weight, bias = np.hstack([weight, local]), np.concatenate([bias, cuts])
    return torch.from_numpy(weight).to(U), torch.from_numpy(bias).to(U)


def principal_subspace(U: Tensor, rank: int, seed: int) -> Tensor:
    """(columns, rank), orthonormal. Unlike eigenvectors, it cannot be turned by rounding."""
    X = U.cpu()
    basis = torch.from_numpy(generator(seed).standard_normal((X.shape[1], rank), np.float32)).to(X)
    for _ in range(_POWER_STEPS):
        # The shift keeps the basis whole where the rows span less.
        wide = torch.addmm(basis, X.T, X @ basis, beta=0.1 * len(X)).double()
        factor = torch.linalg.cholesky(wide.T @ wide, upper=True)
        basis = torch.linalg.solve_triangular(factor, wide, upper=True, left=False).to(X)
    return basis.to(U)


def _thresholds(U: Tensor, nodes: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Nodes that read one to three columns, the weightier more often, and turn at a row's value."""
    spread = U.std(dim=0, correction=0).double().numpy()
    spread = np.maximum(spread, 1e-3 * spread.max() + 1e-30)
    # By way of rounding, since U may have been turned and turned back.
    standard = (U - U.amin(dim=0)).double() / torch.from_numpy(spread)
    is_indicator = two_valued(
        (standard / standard.amax(dim=0).clamp(min=1e-9) * 64).round()
    ).numpy()
    chance = spread**2
    first = np.where(is_indicator, 1e-9, 1) * chance  # an indicator alone gives nothing but a line
    picks = [rng.choice(len(spread), nodes, p=p / p.sum()) for p in (first, chance, chance)]
    counts = rng.integers(1, 4, nodes)
    steepness = np.exp(rng.uniform(np.log(_GENTLEST), np.log(_STEEPEST), nodes))
    directions = rng.normal(size=(3, nodes)) * (np.arange(3)[:, None] < counts)
    directions *= steepness / np.linalg.norm(directions, axis=0)
    weight = np.zeros((len(spread), nodes))
    for pick, direction in zip(picks, directions, strict=True):
        weight[pick, np.arange(nodes)] += direction / spread[pick]
    rows = U[rng.integers(len(U), size=nodes)].double().numpy()
    return weight, rng.normal(0, _PLAIN_BIAS, nodes) - (rows * weight.T).sum(axis=1)
