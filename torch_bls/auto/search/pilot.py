"""A small model on the calibration rows, whose leave-one-out error judges a recipe.

Its enhancement nodes come from the model's builder. They are fewer, always lose their lines, and
read all of U, since the pilot of a convolution has few feature nodes.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_bls.auto.enhancement import (
    LEAST_REMAINDER,
    NodeInputs,
    feature_scale,
    remainder_layer,
)
from torch_bls.auto.margins import Trial
from torch_bls.auto.options import COSTLY_ROWS
from torch_bls.auto.recipe import Recipe
from torch_bls.auto.sizes import Examples, SizeTrials, Sizing, side_by_side
from torch_bls.nn.activations import ACTIVATIONS
from torch_bls.nn.remainder import RemainderLayer
from torch_bls.nn.scaling import varies
from torch_bls.nn.seeds import FOR_PILOT, derived_seed
from torch_bls.ridge.leave_one_out import LeaveOneOut
from torch_bls.ridge.singular import fixed_probes

# A search makes dozens of pilots, so these keep one cheap. `benchmarks.tables` judges both the
# recipes that they lead to and the time.
_NODES = 256
_MOST_OUTPUTS = 16  # more are replaced by this many random mixtures of them
_MOST_PRECISE_ROWS = 512  # above this, the pilot works in float32

# From 10⁻⁴ to 10² times a row's energy, in half decades.
_RIDGES = [10 ** (step / 2) for step in range(-8, 5)]
_SLOPE_STEP = 0.05  # to either side, for the finite difference that gives an activation's slope


@dataclass(frozen=True)
class _Solution:
    """The pilot A = [scale · U | layer(U) | constant], at its best ridge."""

    errors: Tensor
    W: Tensor
    scale: float
    layer: RemainderLayer | None


class Pilot:
    def __init__(
        self,
        Y: Tensor,
        weight: np.ndarray,
        observations: Tensor,
        classes: Tensor | None = None,
        is_held_out: Tensor | None = None,
    ) -> None:
        """Rows that are held out judge a fit on the others, and none is then left out in turn."""
        if is_held_out is not None and (is_held_out.all() or not is_held_out.any()):
            is_held_out = None
        self.is_held_out = is_held_out
        self._classes = classes
        Y = few_outputs(Y)
        self._targets = Y
        self._weight = weight
        self._observations = observations
        self._root_weight = torch.from_numpy(np.sqrt(weight / weight.mean()))[:, None]

        mean = (Y * self._root_weight**2).mean(dim=0)
        weighted = (Y - mean) * self._root_weight
        row_norm = float(weighted.square().sum(dim=1).mean().sqrt())
        self._Y = weighted / (row_norm or 1.0)

    @property
    def observations(self) -> float:
        return float(self._observations.sum())

    @property
    def commonest_share(self) -> float:
        """Of the weight, that the commonest class has."""
        assert self._classes is not None
        totals = self._weight @ self._classes.numpy()
        return float(totals.max() / totals.sum())

    @property
    def has_anything_to_learn(self) -> bool:
        return bool(varies(self._targets).any())

    def of_rows(self, rows: slice) -> "Pilot":
        classes = None if self._classes is None else self._classes[rows]
        is_held_out = None if self.is_held_out is None else self.is_held_out[rows]
        observations = self._observations[rows]
        return Pilot(self._targets[rows], self._weight[rows], observations, classes, is_held_out)

    def trial(self, U: Tensor, recipe: Recipe) -> Trial:
        judged = slice(None) if self.is_held_out is None else self.is_held_out
        classes = None if self._classes is None else self._classes[judged]
        return Trial(self._solve(U, recipe).errors, self._observations[judged], classes)

    def sizings(self, U: Tensor, recipe: Recipe) -> tuple[Sizing, Sizing]:
        """Of U beside the enhancement nodes: at the recipe's linear share, and at the best."""
        U = _prepared(U)
        H = _enhancement(recipe, U)(U)
        weight = self._root_weight[:, 0].square()
        examples = Examples(torch.cat([H, U], dim=1), self._targets, weight)
        trials = SizeTrials(examples, self._observations, self.is_held_out)
        return trials.best(side_by_side([H.shape[1], U.shape[1]]), [recipe.linear_share or 1.0])

    def column_effects(self, U: Tensor, recipe: Recipe) -> Tensor:
        """Each column's root mean square effect on the predictions.

        This is the diagonal of the average gradient outer product, as in Radhakrishnan and others'
        recursive feature machines.
        """
        U = _prepared(U)
        solution = self._solve(U, recipe)
        squared_gradients = _mean_squared_gradients(solution, U)
        return (squared_gradients * U.var(dim=0)).sqrt().double()

    def _solve(self, U: Tensor, recipe: Recipe) -> _Solution:
        U = _prepared(U)
        columns = U.shape[1]
        if recipe.enhancement_nodes:
            layer = _enhancement(recipe, U)
            H = layer(U)
            enhancement_energy = max(float(H.square().mean()), LEAST_REMAINDER) * layer.nodes
            linear_share = recipe.linear_share or 1.0
            scale = feature_scale(linear_share, enhancement_energy, columns)
            row_energy = (1 + linear_share) * enhancement_energy
        else:
            layer = None
            H = U[:, :0]
            scale = 1.0
            row_energy = float(columns)

        # The constant has a whole row's energy, so that the ridge hardly shrinks the intercept.
        constant = U.new_full((len(U), 1), row_energy**0.5)
        A = torch.cat([scale * U, H, constant], dim=1)
        A *= self._root_weight.to(A)

        dtype = torch.float64 if len(U) <= _MOST_PRECISE_ROWS else torch.float32
        ridges = [ridge * row_energy for ridge in _RIDGES]
        held = self.is_held_out
        if held is None:
            solved = LeaveOneOut(A, self._Y, dtype, self._observations)
            errors = solved.errors(ridges)
        else:
            solved = LeaveOneOut(A[~held], self._Y[~held], dtype)
            errors = solved.errors_of(A[held], self._Y[held], ridges)
        best = int(errors.sum(dim=0).argmin())
        W = solved.weights(ridges[best]).to(U)
        return _Solution(errors[:, best], W, scale, layer)


def few_outputs(Y: Tensor) -> Tensor:
    if Y.shape[1] <= _MOST_OUTPUTS:
        return Y
    return Y @ fixed_probes(Y.shape[1], _MOST_OUTPUTS, Y.device)


def with_unit_mean_square(values: Tensor) -> Tensor:
    """Values that are all zero stay so."""
    root_mean_square = float(values.square().mean().sqrt())
    return values / (root_mean_square or 1.0)


def _prepared(U: Tensor) -> Tensor:
    U = U.cpu()
    if len(U) > _MOST_PRECISE_ROWS:
        U = U.float()
    return with_unit_mean_square(U)


def _enhancement(recipe: Recipe, U: Tensor) -> RemainderLayer:
    # A model has nodes to spare for thresholds. The pilot has not, so it gets some more.
    nodes = round(_NODES * (1 + recipe.threshold_share))
    seed = derived_seed(recipe.seed, 0, FOR_PILOT)
    return remainder_layer(recipe, NodeInputs.as_they_are(U), nodes, seed)


def _mean_squared_gradients(solution: _Solution, U: Tensor) -> Tensor:
    """Of the predictions by each column of U: the mean over the rows, summed over the outputs."""
    columns = U.shape[1]
    linear_weights = solution.scale * solution.W[:columns]
    node_weights = solution.W[columns:-1]
    layer = solution.layer
    if layer is None:
        return linear_weights.square().sum(dim=1)

    activation = ACTIVATIONS[layer.activation]
    p = torch.addmm(layer.bias, U[:COSTLY_ROWS], layer.weight)
    rise = activation(p + _SLOPE_STEP) - activation(p - _SLOPE_STEP)
    node_slopes = rise / (2 * _SLOPE_STEP) - layer.slope

    total = torch.zeros_like(U[0])
    for output in range(solution.W.shape[1]):
        through_nodes = (layer.weight * node_weights[:, output]).T
        gradients = torch.addmm(linear_weights[:, output], node_slopes, through_nodes)
        total += gradients.square().mean(dim=0)
    return total
