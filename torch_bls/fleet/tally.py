"""What a device sums over its rows, and its place in the one vector that is masked."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torch_bls.data.feed import Feed
from torch_bls.data.targets import ClassTargets
from torch_bls.errors import listed
from torch_bls.fleet.masking.errors import FleetError
from torch_bls.memory import require_square_matrices, zeros
from torch_bls.ridge.gram import add_gram, from_lower_half, lower_half
from torch_bls.summaries.contents import Contents
from torch_bls.summaries.making import chunks_to_sum, targets_to_sum_by
from torch_bls.training.fitted import Fitted

_CHUNK_ROWS = 2048


@dataclass
class Tally:
    """In float64 on the CPU."""

    gram: Tensor  # AᵀA, valid in its lower triangle
    rhs: Tensor  # AᵀY
    energy: Tensor  # ‖Y‖² of each output
    rows: float

    @classmethod
    def of_no_rows(cls, fitted: Fitted) -> Self:
        columns, outputs = fitted.predictor.readout.weight.shape
        require_square_matrices(2, columns)  # itself, and half of it twice as it is masked
        rhs = zeros(columns, outputs, torch.float64)
        return cls(zeros(columns, columns, torch.float64), rhs, rhs.new_zeros(outputs), 0)

    @staticmethod
    def entries(fitted: Fitted) -> int:
        columns, outputs = fitted.predictor.readout.weight.shape
        return math.comb(columns + 1, 2) + columns * outputs + outputs + 1

    @classmethod
    def of_vector(cls, vector: Tensor, fitted: Fitted) -> Self:
        columns, outputs = fitted.predictor.readout.weight.shape
        sizes = [math.comb(columns + 1, 2), columns * outputs, outputs, 1]
        half, rhs, energy, rows = vector.split(sizes)
        gram = from_lower_half(half, columns)
        return cls(gram, rhs.reshape(columns, outputs).clone(), energy.clone(), float(rows))

    def add(self, A: Tensor, Y: Tensor) -> None:
        """Rows that have their weights already."""
        add_gram(self.gram, A)
        self.rhs += A.double().T @ Y
        self.energy += Y.square().sum(dim=0)
        self.rows += len(A)

    def vector(self, *further: Tensor) -> Tensor:
        rows = self.energy.new_tensor([self.rows])
        return torch.cat([lower_half(self.gram), self.rhs.flatten(), self.energy, rows, *further])

    def contents(self, fitted: Fitted, dates: np.ndarray) -> Contents:
        basis = fitted.basis
        labels = None
        columns = list(range(len(self.energy)))
        if isinstance(basis.targets, ClassTargets):
            labels = sorted(basis.labels)
            columns = basis.targets.sorted_columns()
        return Contents(
            digest=basis.digest(),
            labels=labels,
            rows=round(self.rows),
            factors=self.rows,
            squared_factors=self.rows,
            gram=self.gram,
            rhs=self.rhs[:, columns],
            energy=self.energy[columns],
            dates=dates,
            gross_trace=float(self.gram.trace()),
            gross_energy=float(self.energy.sum()),
        )


def coded_rows(fitted: Fitted, feed: Feed) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Chunks of the inputs, Y and the weights."""
    targets = targets_to_sum_by(fitted, feed)
    labels = fitted.basis.labels
    for rows in chunks_to_sum(fitted, feed, _CHUNK_ROWS):
        Y, weight = targets.encode(rows)
        if isinstance(targets, ClassTargets) and len(targets.labels) > len(labels):
            lacking = listed(map(repr, targets.labels[len(labels) :]))
            raise FleetError(
                f"The plan lacks the label(s) {lacking}: it has {listed(map(repr, labels))}. Leave "
                "those rows out, or have the owner make a plan from public rows of every class."
            )
        yield rows.x, Y, torch.from_numpy(weight)
