"""Dense feature nodes."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torch_bls import checks
from torch_bls.nn.dense import FixedDense, checked_sizes
from torch_bls.nn.feature_map import FeatureMap
from torch_bls.nn.seeds import generator, resolve_seed

FEATURE_METHODS = ("sparse", "random", "orthogonal")

# The sparse autoencoder. `benchmarks.accuracy` and `benchmarks.paper` judge its settings.
_GROUP_NODES = 10  # nodes that are refined together
_ADMM_STEPS = 50
_LASSO_PENALTY = 1e-3
_LEAST_SPREAD = 1e-9  # a node that varies less is constant, and is switched off


class FeatureLayer(FixedDense, FeatureMap):
    """Z = φ(XW + b) for a normalised input.

    Args:
        method: "sparse" is Chen and Liu's sparse autoencoder: `calibrate` refines each group of
            ten random nodes on the data. "random" is the paper's plain random weights.
            "orthogonal" weights lose and distort nothing when nodes >= in_features.
        activation: "linear", "tanh", "sigmoid", "relu", "gelu" or "sin".
        seed: Fixes the weights. Without one they follow torch's generator.
    """

    kind = "dense"
    calibrated: Tensor

    def __init__(
        self,
        in_features: int,
        nodes: int,
        *,
        method: str = "sparse",
        activation: str = "linear",
        seed: int | None = None,
    ) -> None:
        shape = checked_sizes(in_features, nodes)
        seed = resolve_seed(seed)
        checks.one_of("method", method, FEATURE_METHODS)
        rng = generator(seed)
        if method == "orthogonal":
            weight = _orthogonal_weights(shape, rng)
        else:
            weight = _uniform_weights(shape, rng)
        bias = rng.uniform(-1, 1, shape[1])
        super().__init__(weight, bias, activation)
        self.method = method
        self._seed = seed
        self.register_buffer("calibrated", torch.tensor(False))

    @property
    def summary(self) -> str:
        return self.method

    @property
    def keeps_columns(self) -> bool:
        is_rotation = self.method == "orthogonal" and self.activation == "linear"
        return is_rotation and self.nodes >= self.in_features

    def rotation_back(self) -> Tensor | None:
        if not self.keeps_columns:
            return None
        return self.weight.T * (self.in_features / self.nodes)

    def options(self) -> dict[str, Any]:
        return {"method": self.method, "activation": self.activation}

    @torch.no_grad()
    def calibrate(self, x: Tensor) -> Self:
        """Fit the "sparse" weights to a sample of inputs. The other methods need none."""
        X = self._flat(x).cpu()
        if self.method == "sparse":
            self._refine(X)
        self.calibrated.fill_(True)
        return self

    def _refine(self, X: Tensor) -> None:
        random_weights = _uniform_weights((self.in_features, self.nodes), generator(self._seed))
        projections = _product(X, torch.from_numpy(random_weights))
        weights = _sparse_autoencoder(X, projections)

        # At unit spread, any activation works in its useful range.
        Z = _product(X, weights)
        spread = Z.std(dim=0, correction=0)
        gain = torch.where(spread > _LEAST_SPREAD, 1 / spread, 0.0)
        self.weight.copy_(weights * gain)
        self.bias.copy_(-Z.mean(dim=0) * gain)


def _uniform_weights(shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """Of variance 1 / in_features."""
    return rng.uniform(-1, 1, shape) * (3 / shape[0]) ** 0.5


def _orthogonal_weights(shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    in_features, nodes = shape
    basis, _ = np.linalg.qr(rng.normal(size=(max(shape), min(shape))))
    if nodes < in_features:
        return basis
    return basis.T * (nodes / in_features) ** 0.5


def _product(X: Tensor, weights: Tensor) -> Tensor:
    """Multiplied in X's dtype, and returned in float64."""
    return (X @ weights.to(X)).double()


def _sparse_autoencoder(X: Tensor, projections: Tensor) -> Tensor:
    """For each group P of projections, the transposed lasso solution β of Pβ ≈ X, by ADMM."""
    # Each projection is brought to the range from -1 to 1.
    low = projections.amin(dim=0)
    high = projections.amax(dim=0)
    P = (2 * projections - low - high) / torch.where(high > low, high - low, 1.0)

    # Zero columns fill the last group, so that all groups are solved as one batch.
    nodes = P.shape[1]
    P = nn.functional.pad(P, (0, -nodes % _GROUP_NODES)).T
    groups = P.reshape(-1, _GROUP_NODES, len(X))
    inverse = torch.linalg.inv(groups @ groups.mT + torch.eye(_GROUP_NODES).to(P))
    correlations = _product(X.T, P.T).T.reshape(len(groups), _GROUP_NODES, -1)
    least_squares = inverse @ correlations

    β = torch.zeros_like(least_squares)
    dual = torch.zeros_like(least_squares)
    for _ in range(_ADMM_STEPS):
        estimate = torch.baddbmm(least_squares, inverse, β - dual) + dual
        β = nn.functional.softshrink(estimate, _LASSO_PENALTY)
        dual = estimate - β
    return β.flatten(0, 1)[:nodes].T
