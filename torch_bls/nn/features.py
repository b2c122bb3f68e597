"""Feature nodes."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torch_bls import checks
from torch_bls.nn.dense import FixedDense, checked_sizes
from torch_bls.nn.feature_map import FeatureMap
from torch_bls.nn.seeds import generator, resolve_seed

FEATURE_METHODS = ("sparse", "random", "orthogonal")

_GROUP = 10
_ADMM_STEPS = 50
_LASSO_PENALTY = 1e-3


class FeatureLayer(FixedDense, FeatureMap):
    """Z = φ(XW + b) for a normalised input.

    Args:
        method: "sparse" is Chen and Liu's sparse autoencoder: `calibrate` refines each group of
            ten random nodes on the data. "random" is the paper's plain random weights.
            "orthogonal" weights lose and distort nothing when nodes >= in_features.
        activation: "linear", "tanh", "sigmoid", "relu", "gelu" or "sin".
        seed: Fixes the weights. Without one they follow torch's generator.
    """

    def __init__(
        self,
        in_features: int,
        nodes: int,
        *,
        method: str = "sparse",
        activation: str = "linear",
        seed: int | None = None,
    ) -> None:
        shape, seed = checked_sizes(in_features, nodes), resolve_seed(seed)
        checks.one_of("method", method, FEATURE_METHODS)
        draw = _orthogonal_weights if method == "orthogonal" else _uniform_weights
        super().__init__(*draw(shape, generator(seed)), activation)
        self.method, self._seed = method, seed
        self.register_buffer("calibrated", torch.tensor(False))

    def options(self) -> dict[str, Any]:
        return {"method": self.method, "activation": self.activation}

    @torch.no_grad()
    def calibrate(self, x: Tensor) -> Self:
        """Fit the "sparse" weights to a sample of inputs. The other methods need none."""
        X = self._flat(x).cpu()
        if self.method == "sparse":
            start, _ = _uniform_weights((self.in_features, self.nodes), generator(self._seed))
            weights = _sparse_autoencoder(X, _product(X, torch.from_numpy(start)))
            # At unit spread, any activation works in its useful range.
            Z = _product(X, weights)
            spread = Z.std(dim=0, correction=0)
            gain = torch.where(spread > 1e-9, 1 / spread, 0.0)
            self.weight.copy_(weights * gain)
            self.bias.copy_(-Z.mean(dim=0) * gain)
        self.calibrated.fill_(True)
        return self


def _uniform_weights(
    shape: tuple[int, int], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    return rng.uniform(-1, 1, shape) * (3 / shape[0]) ** 0.5, rng.uniform(-1, 1, shape[1])


def _orthogonal_weights(
    shape: tuple[int, int], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    in_features, nodes = shape
    basis = np.linalg.qr(rng.normal(size=(max(shape), min(shape))))[0]
    weight = basis.T * (nodes / in_features) ** 0.5 if nodes >= in_features else basis
    return weight, rng.uniform(-1, 1, nodes)


def _product(X: Tensor, weights: Tensor) -> Tensor:
    return (X @ weights.to(X)).double()


def _sparse_autoencoder(X: Tensor, projections: Tensor) -> Tensor:
    """For each group P of projections, the transposed lasso solution β of Pβ ≈ X, by ADMM."""
    low, high = projections.amin(dim=0), projections.amax(dim=0)
    P = (2 * projections - low - high) / torch.where(high > low, high - low, 1.0)
    nodes = P.shape[1]
    # Zero columns fill the last group, so that all groups are solved as one batch.
    P = torch.nn.functional.pad(P, (0, -nodes % _GROUP)).T
    groups = P.reshape(-1, _GROUP, len(X))
    inverse = torch.linalg.inv(groups @ groups.mT + torch.eye(_GROUP).to(P))
    least_squares = inverse @ _product(X.T, P.T).T.reshape(len(groups), _GROUP, -1)
    β = dual = torch.zeros_like(least_squares)
    for _ in range(_ADMM_STEPS):
        estimate = torch.baddbmm(least_squares, inverse, β - dual) + dual
        β = torch.nn.functional.softshrink(estimate, _LASSO_PENALTY)
        dual = estimate - β
    return β.flatten(0, 1)[:nodes].T


class BusiestColumns(nn.Module):
    """Feature nodes that are the input's own columns: those that vary most, of very many."""

    method = "busiest"
    columns: Tensor

    def __init__(self, columns: Tensor) -> None:
        super().__init__()
        self.register_buffer("columns", columns)

    @classmethod
    def of(cls, x: Tensor, count: int) -> "BusiestColumns":
        order = x.flatten(1).var(dim=0, correction=0).argsort(descending=True, stable=True)
        return cls(order[:count].sort().values)

    def forward(self, x: Tensor) -> Tensor:
        return x.flatten(1).index_select(1, self.columns)
