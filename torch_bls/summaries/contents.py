"""What a summary holds, and its algebra."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_bls.data.targets import ClassTargets, Label
from torch_bls.ridge.cholesky import Cholesky, factorise

# As shares of all that went into the sums, with either sign:
_SUMS_ERROR = 2.0**-43  # what float64 loses, with room to spare
_NODES_ERROR = 2.0**-23  # how the same row's nodes may differ from one machine to another
_FIT_ERROR = 1e-5  # what either may add to the targets' explained energy


@dataclass(frozen=True, kw_only=True)
class Contents:
    """In float64 on the CPU. Nothing changes these tensors."""

    digest: str  # of the basis
    labels: list[Label] | None  # of the outputs, sorted; None for values
    rows: int
    # Over the rows, the sum of the factors that have scaled each, and of their squares.
    factors: float
    squared_factors: float
    gram: Tensor  # AᵀA, valid in its lower triangle
    rhs: Tensor  # AᵀY
    energy: Tensor  # ‖Y‖² of each output
    dates: np.ndarray  # (2, time columns): the first and the last, or NaN
    # ‖A‖² and ‖Y‖² of all that was added or taken away. Rounding errors grow with these.
    gross_trace: float
    gross_energy: float

    @property
    def counted_rows(self) -> float:
        """Kish's effective number, which one factor on all the rows does not change."""
        if self.squared_factors <= 0:
            return self.rows
        return min(self.rows, max(1.0, self.factors * self.factors / self.squared_factors))

    def plus(self, other: "Contents") -> "Contents":
        both = self._joined(other, 1)
        dates = [np.fmin(self.dates[0], other.dates[0]), np.fmax(self.dates[1], other.dates[1])]
        return replace(both, dates=np.stack(dates))

    def minus(self, other: "Contents") -> "Contents":
        """A class that has no row left is gone."""
        rest = self._joined(other, -1)
        fault = rest._fault()
        if fault is not None:
            raise ValueError(
                f"This subtraction leaves no possible sums: {fault}. Take away only a summary that "
                "was added, with the same weights and the same factor."
            )
        if rest.labels is None:
            return rest
        has_rows = (rest.energy > _SUMS_ERROR * rest.gross_energy).tolist()
        labels = [label for label, has in zip(rest.labels, has_rows, strict=True) if has]
        return replace(rest, labels=labels, rhs=rest.rhs[:, has_rows], energy=rest.energy[has_rows])

    def times(self, factor: float) -> "Contents":
        scaled = replace(
            self,
            factors=factor * self.factors,
            squared_factors=factor * factor * self.squared_factors,
            gram=factor * self.gram,
            rhs=factor * self.rhs,
            energy=factor * self.energy,
            gross_trace=factor * self.gross_trace,
            gross_energy=factor * self.gross_energy,
        )
        if not 0 < factor * factor * (scaled.gross_trace + scaled.gross_energy) < math.inf:
            raise ValueError(f"A factor of {factor:g} takes these sums out of float64's range.")
        return scaled

    def off_by(self, error: float) -> "Contents":
        """With so much more error allowed for, as a spectral norm in the Gram matrix."""
        return replace(self, gross_trace=self.gross_trace + error / _SUMS_ERROR)

    def factor(self) -> Cholesky | None:
        """Of the Gram matrix, with the least ridge that covers its errors.

        None if no rows could have these sums: G would be negative, or explain more than all of Y.
        """
        allowed = self.energy + _FIT_ERROR * self.gross_energy
        for error in (_SUMS_ERROR, _NODES_ERROR / math.sqrt(len(self.gram))):
            factor = factorise(self.gram, error * self.gross_trace)
            if (
                factor is not None
                and (factor.half_solve(self.rhs).square().sum(0) <= allowed).all()
            ):
                return factor
        return None

    def require_like(self, digest: str, columns: int, what: str) -> None:
        if (self.digest, len(self.gram)) != (digest, columns):
            raise ValueError(
                f"{what} have other layers, or another coding of the inputs or the targets. Make "
                "every summary with one model, or with copies from its file. fit and add_nodes "
                "change the layers, and so does partial_fit on a young stream or with new levels."
            )

    def _fault(self) -> str | None:
        if self.rows < 0:
            return f"it takes away {-self.rows:,} more row(s) than there are"
        lacking = (self.energy < -_SUMS_ERROR * self.gross_energy).nonzero()[:, 0].tolist()
        if lacking and self.labels is not None:
            return f"it takes away more of the class {self.labels[lacking[0]]!r} than there is"
        has_sums = float(self.gram.trace()) > _NODES_ERROR * self.gross_trace
        if self.rows == 0 and has_sums:
            return "it takes away every row, and yet leaves sums"
        if lacking or (self.rows and self.factors <= 0) or self.factor() is None:
            return "it takes away rows that are not there"
        return None

    def _joined(self, other: "Contents", sign: int) -> "Contents":
        self.require_like(other.digest, len(other.gram), "These two summaries")
        labels = None
        if self.labels is not None and other.labels is not None:
            targets = ClassTargets()
            targets.include([*self.labels, *other.labels])
            labels = sorted(targets.labels)
        own_rhs, own_energy = self._outputs_for(labels)
        other_rhs, other_energy = other._outputs_for(labels)
        return replace(
            self,
            labels=labels,
            rows=self.rows + sign * other.rows,
            factors=self.factors + sign * other.factors,
            squared_factors=self.squared_factors + sign * other.squared_factors,
            gram=torch.add(self.gram, other.gram, alpha=sign),
            rhs=own_rhs + sign * other_rhs,
            energy=own_energy + sign * other_energy,
            gross_trace=self.gross_trace + other.gross_trace,
            gross_energy=self.gross_energy + other.gross_energy,
        )

    def _outputs_for(self, labels: list[Label] | None) -> tuple[Tensor, Tensor]:
        if labels is None or self.labels is None:
            return self.rhs, self.energy
        column_of = {label: column for column, label in enumerate(labels)}
        places = [column_of[label] for label in self.labels]
        rhs = self.rhs.new_zeros(len(self.rhs), len(labels))
        rhs[:, places] = self.rhs
        energy = self.energy.new_zeros(len(labels))
        energy[places] = self.energy
        return rhs, energy
