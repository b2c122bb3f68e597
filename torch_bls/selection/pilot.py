"""A small model on the calibration rows, whose leave-one-out error judges a recipe."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_bls.nn.activations import ACTIVATIONS
from torch_bls.nn.remainder import RemainderLayer
from torch_bls.nn.seeds import derived_seed
from torch_bls.ridge.leave_one_out import LeaveOneOut
from torch_bls.ridge.singular import fixed_probes
from torch_bls.selection.random_weights import enhancement_weights
from torch_bls.selection.recipe import Recipe

_NODES = 256
_MOST_OUTPUTS = 16  # more are sketched
_FEW_ROWS = 512  # up to which the pilot keeps the model's precision
_RIDGES = [10 ** (step / 2) for step in range(-8, 5)]  # in units of a row's energy


@dataclass(frozen=True)
class Trial:
    errors: Tensor  # each row's, when it is left out

    @property
    def error(self) -> float:
        return float(self.errors.mean())

    def beats(self, other: "Trial", by: float, sigmas: float) -> bool:
        """By that share of the other's error, and by that many standard errors."""
        gains = other.errors - self.errors
        noise = float(gains.std()) / len(gains) ** 0.5
        return float(gains.mean()) > max(by * other.error, sigmas * noise, 1e-9)


class Pilot:
    def __init__(self, Y: Tensor, weight: np.ndarray) -> None:
        self._weight = weight
        self._root = torch.from_numpy(np.sqrt(weight / weight.mean()))[:, None]
        if Y.shape[1] > _MOST_OUTPUTS:
            Y = Y @ fixed_probes(Y.shape[1], _MOST_OUTPUTS, Y.device)
        self._targets = Y
        Y = (Y - (Y * self._root**2).mean(dim=0)) * self._root
        self._Y = Y / (float(Y.square().sum(dim=1).mean().sqrt()) or 1.0)

    def of_rows(self, rows: slice) -> "Pilot":
        return Pilot(self._targets[rows], self._weight[rows])

    def trial(self, U: Tensor, recipe: Recipe) -> Trial:
        return Trial(self._fit(U, recipe)[0])

    def column_weights(self, U: Tensor, recipe: Recipe) -> Tensor:
        """Each column's root mean square effect on the predictions: the diagonal of the average
        gradient outer product, as in Radhakrishnan and others' recursive feature machines."""
        U = self._prepared(U)
        _, W, layer, scale = self._fit(U, recipe)
        linear, effect = scale * W[: U.shape[1]], torch.zeros_like(U[0])
        if layer is None:
            return (linear.square().sum(dim=1) * U.var(dim=0)).sqrt().double()
        p, activation = (
            torch.addmm(layer.bias, U[:1024], layer.weight),
            ACTIVATIONS[layer.activation],
        )
        slopes = (activation(p + 0.05) - activation(p - 0.05)) / 0.1 - layer.slope
        for line, weights in zip(linear.T, W[U.shape[1] : -1].T, strict=True):
            effect += torch.addmm(line, slopes, (layer.weight * weights).T).square().mean(dim=0)
        return (effect * U.var(dim=0)).sqrt().double()

    def _prepared(self, U: Tensor) -> Tensor:
        U = U.cpu() if len(U) <= _FEW_ROWS else U.cpu().float()
        return U / (float(U.square().mean().sqrt()) or 1.0)

    def _fit(
        self, U: Tensor, recipe: Recipe
    ) -> tuple[Tensor, Tensor, RemainderLayer | None, float]:
        U, layer, scale, share = self._prepared(U), None, 1.0, recipe.linear_share or 1.0
        H, energy = U[:, :0], float(U.shape[1])
        if recipe.enhancement_nodes:
            # Thresholds come partly on top: unlike the pilot, a model has nodes to spare.
            nodes = round(_NODES * (1 + recipe.threshold_share))
            weight, bias = enhancement_weights(recipe, U, nodes, derived_seed(recipe.seed, 0, 2))
            layer = RemainderLayer.fitted(weight, bias, recipe.enhancement_activation, U[:1024])
            H = layer(U)
            energy = max(float(H.square().mean()), 1e-6) * nodes
            scale, energy = (share * energy / U.shape[1]) ** 0.5, (1 + share) * energy
        A = torch.cat([scale * U, H, U.new_full((len(U), 1), energy**0.5)], dim=1)
        dtype = torch.float64 if len(U) <= _FEW_ROWS else torch.float32
        solved = LeaveOneOut(A.mul_(self._root.to(A)), self._Y, dtype)
        ridges = [ridge * energy for ridge in _RIDGES]
        errors = solved.errors(ridges)
        best = int(errors.sum(dim=0).argmin())
        return errors[:, best], solved.weights(ridges[best]).to(U), layer, scale
