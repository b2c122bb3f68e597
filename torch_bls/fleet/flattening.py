"""The coordinates in which rows are clipped and noise is added. They come from public rows alone.

A few directions hold most of the nodes' energy, and would take most of each row's length. Shrinking
them leaves more of it to the weak directions, which are the ones that noise drowns.
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torch_bls.errors import warn
from torch_bls.ridge.gram import enlarged, mirrored
from torch_bls.ridge.system import SIGN_COLUMNS
from torch_bls.training.fitted import Fitted


@dataclass(frozen=True)
class Flattening:
    """A symmetric map of the nodes, and a unit for the targets. Usual rows get a length of 1."""

    directions: Tensor  # (strong directions, columns), orthonormal
    factors: Tensor  # by which each is shrunk
    node_unit: float
    target_unit: float

    @classmethod
    def of(cls, fitted: Fitted) -> Self:
        nodes = fitted.predictor.nodes
        if fitted.state is None:
            warn(
                "The model has no training state, so the plan cannot shape the noise to the public "
                "rows, and the fleet's model will be less accurate. Use the model as it was "
                "fitted, or save it with training_state=True."
            )
            none = torch.zeros(0, nodes.columns, dtype=torch.float64)
            return cls(none, none[:, 0], 1.0, 1.0)  # the constant node alone has that length
        sums = fitted.summary.own_sums().with_gram()
        assert sums.gram is not None
        gram = mirrored(enlarged(sums.gram.cpu(), nodes.columns))
        weight = float(gram[nodes.intercept_column, nodes.intercept_column])
        strengths, directions = torch.linalg.eigh(gram / weight)
        mean = strengths.mean()
        is_strong = strengths > mean
        return cls(
            directions.T[is_strong].contiguous(),
            (mean / strengths[is_strong]).sqrt(),
            node_unit=math.sqrt(strengths.clamp(max=mean).sum()),
            target_unit=math.sqrt(sums.energy[SIGN_COLUMNS:].sum() / weight) or 1.0,
        )

    def flattened(self, A: Tensor) -> Tensor:
        return self._stretched(A, self.factors) / self.node_unit

    def restored(self, A: Tensor) -> Tensor:
        return self._stretched(A, 1 / self.factors) * self.node_unit

    def _stretched(self, A: Tensor, factors: Tensor) -> Tensor:
        return A + (A @ self.directions.T * (factors - 1)) @ self.directions
