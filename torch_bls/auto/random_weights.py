"""The random weights of enhancement nodes, for centred columns of unit mean variance."""

import numpy as np
import torch
from torch import Tensor

from torch_bls.auto.recipe import NodeRecipe
from torch_bls.nn.enhancement import PLAIN_BIAS, PLAIN_GAIN
from torch_bls.nn.scaling import two_valued
from torch_bls.nn.seeds import generator

_STRIP_ROWS = 256  # of the weights, drawn at a time, since the draws are in float64

# The search for Z's strongest directions. It need not be exact, since random nodes mix them.
_POWER_STEPS = 2
_POWER_SHIFT = 0.1  # added to the covariance's diagonal, so that few rows still give a full basis

# Threshold nodes. `benchmarks.tables` judges these.
_THRESHOLD_COLUMNS = 3  # that one reads at most
_GENTLEST = 0.7  # its slope, per standard deviation of its columns
_STEEPEST = 4.0

# Guards against columns that are constant, or nearly so.
_LEAST_RELATIVE_SPREAD = 1e-3  # against the widest column's
_LEAST_SPREAD = 1e-30
_LEAST_RANGE = 1e-9
_INDICATOR_CHANCE = 1e-9  # all but none; not zero, since every column may be an indicator
_ROUNDING_STEPS = 64  # to which a column's range is rounded before its values are counted


def enhancement_weights(
    recipe: NodeRecipe, U: Tensor, nodes: int, seed: int
) -> tuple[Tensor, Tensor]:
    """The weight and the bias: first of nodes that read all columns, then of threshold nodes."""
    rng = generator(seed)
    columns = U.shape[1]
    threshold_nodes = round(recipe.threshold_share * nodes)
    smooth_nodes = nodes - threshold_nodes

    weight = torch.empty(columns, nodes, dtype=U.dtype, device="cpu")
    for strip in weight[:, :smooth_nodes].split(_STRIP_ROWS):
        strip.copy_(torch.from_numpy(rng.normal(0, recipe.gain / columns**0.5, strip.shape)))
    bias = rng.normal(0, _bias_spread(recipe), smooth_nodes)
    if threshold_nodes:
        threshold_weight, threshold_bias = _thresholds(U.cpu(), threshold_nodes, rng)
        weight[:, smooth_nodes:] = torch.from_numpy(threshold_weight)
        bias = np.concatenate([bias, threshold_bias])
    return weight.to(U), torch.from_numpy(bias).to(U)


def principal_subspace(U: Tensor, rank: int, seed: int) -> Tensor:
    """(columns, rank), orthonormal. Unlike eigenvectors, it cannot be turned by rounding."""
    X = U.cpu()
    start = generator(seed).standard_normal((X.shape[1], rank), np.float32)
    basis = torch.from_numpy(start).to(X)
    for _ in range(_POWER_STEPS):
        stretched = torch.addmm(basis, X.T, X @ basis, beta=_POWER_SHIFT * len(X)).double()
        factor = torch.linalg.cholesky(stretched.T @ stretched, upper=True)
        basis = torch.linalg.solve_triangular(factor, stretched, upper=True, left=False).to(X)
    return basis.to(U)


def _bias_spread(recipe: NodeRecipe) -> float:
    if recipe.gain_is_scale:
        return recipe.gain / 2
    # Steeper nodes need their turning points spread as far as the rows are.
    return max(PLAIN_BIAS, recipe.gain - PLAIN_GAIN / 2)


def _thresholds(U: Tensor, nodes: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The weight and bias of nodes that read one to three columns, and turn near some row."""
    spread = U.std(dim=0, correction=0).double().numpy()
    spread = np.maximum(spread, _LEAST_RELATIVE_SPREAD * spread.max() + _LEAST_SPREAD)

    picks = _picked_columns(U, spread, nodes, rng)
    slopes = _slopes(nodes, rng)
    weight = np.zeros((len(spread), nodes))
    for pick, slope in zip(picks, slopes, strict=True):
        weight[pick, np.arange(nodes)] += slope / spread[pick]

    turning_points = U[rng.integers(len(U), size=nodes)].double().numpy()
    at_turning_points = (turning_points * weight.T).sum(axis=1)
    bias = rng.normal(0, PLAIN_BIAS, nodes) - at_turning_points
    return weight, bias


def _picked_columns(
    U: Tensor, spread: np.ndarray, nodes: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Each node's first column, then each node's second, and so on. Wider ones come more often."""

    def pick(chances: np.ndarray) -> np.ndarray:
        return rng.choice(len(chances), nodes, p=chances / chances.sum())

    variances = spread**2
    # The first column may be a node's only one, and any function of an indicator is a line.
    first_chances = np.where(_are_indicators(U, spread), _INDICATOR_CHANCE, 1) * variances
    picks = [pick(first_chances)]
    while len(picks) < _THRESHOLD_COLUMNS:
        picks.append(pick(variances))
    return picks


def _are_indicators(U: Tensor, spread: np.ndarray) -> np.ndarray:
    """The values are rounded first, since U may have been rotated and rotated back."""
    above_least = (U - U.amin(dim=0)).double() / torch.from_numpy(spread)
    share_of_range = above_least / above_least.amax(dim=0).clamp(min=_LEAST_RANGE)
    rounded = (share_of_range * _ROUNDING_STEPS).round()
    return two_valued(rounded).numpy()


def _slopes(nodes: int, rng: np.random.Generator) -> np.ndarray:
    """(columns of a node, nodes), with zeros for the columns that a node does not read."""
    columns_read = rng.integers(1, _THRESHOLD_COLUMNS + 1, nodes)
    steepness = np.exp(rng.uniform(np.log(_GENTLEST), np.log(_STEEPEST), nodes))
    slopes = rng.normal(size=(_THRESHOLD_COLUMNS, nodes))
    is_read = np.arange(_THRESHOLD_COLUMNS)[:, None] < columns_read
    slopes = np.where(is_read, slopes, 0.0)
    return slopes * (steepness / np.linalg.norm(slopes, axis=0))
