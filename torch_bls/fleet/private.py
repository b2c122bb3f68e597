"""Sums that one row can move only a little, so that noise on their total hides it.

docs/security.md derives the sensitivity.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_bls.data.feed import Feed
from torch_bls.data.targets import ClassTargets
from torch_bls.errors import warn
from torch_bls.fleet import noise
from torch_bls.fleet.flattening import Flattening
from torch_bls.fleet.masking.errors import FleetError
from torch_bls.fleet.tally import Tally, coded_rows
from torch_bls.nn.row_blocks import in_blocks
from torch_bls.summaries.contents import Contents
from torch_bls.summaries.fitting import ImpossibleSums
from torch_bls.training.fitted import Fitted

UNIT = 2.0**22  # the most that one row adds to the vector, in length
MOST_ROWS = 2**22  # of a device, for which float64's errors stay within the margin
_MARGIN = 1.01

# The shares of a row's squared length, and so of the budget.
_GRAM_SHARE = 0.70
_RHS_SHARE = 0.28
_ENERGY_SHARE = 0.01
_COUNT_SHARE = 0.01

_RIDGE_SHARE = 0.2  # of the noise's norm: once within the Gram matrix, and once as the ridge
_TAIL = 12  # standard deviations, by which noise is past its usual norm once in 10¹⁵ totals


def sensitivity(entries: int) -> float:
    """A row can also tip the rounding of each entry."""
    return _MARGIN * UNIT + math.sqrt(entries)


@dataclass(frozen=True)
class Privacy:
    """A plan's terms."""

    epsilon: float
    delta: float
    scale: float  # of each keyholder's noise
    flattening: Flattening

    @classmethod
    def of(cls, fitted: Fitted, epsilon: float, delta: float) -> "Privacy":
        scale = noise.least_scale(sensitivity(Tally.entries(fitted)), epsilon, delta)
        return cls(epsilon, delta, scale, Flattening.of(fitted))


class PrivateCoding:
    def __init__(self, fitted: Fitted, privacy: Privacy, keyholders: int) -> None:
        self._fitted = fitted
        self._privacy = privacy
        self._flattening = privacy.flattening
        self.entries = Tally.entries(fitted)
        total_scale = privacy.scale * math.sqrt(keyholders)
        self._gram_noise = total_scale / (UNIT * math.sqrt(2 * _GRAM_SHARE))  # off the diagonal
        self._noise_norm = 2 * self._gram_noise * math.sqrt(fitted.predictor.nodes.columns)

    @property
    def ridge(self) -> float:
        """From the plan alone."""
        against_noise = _RIDGE_SHARE * self._noise_norm * self._flattening.node_unit**2
        return max(against_noise, self._fitted.predictor.ridge)

    def vector_of(self, feed: Feed) -> np.ndarray:
        tally = Tally.of_no_rows(self._fitted)
        heaviest = 0.0
        for x, Y, weight in coded_rows(_with_fixed_notations(self._fitted), feed):
            A = self._flattening.flattened(self._matrix(x).double())
            weight = weight / self._heaviest_class
            heaviest = max(heaviest, float(weight.max()))
            tally.add(*_clipped(A, Y / self._flattening.target_unit, weight.clamp(max=1)))
            if tally.rows > MOST_ROWS:
                raise FleetError(
                    f"With epsilon, a device's sums would wrap past {MOST_ROWS:,} rows. Share the "
                    "rows among more devices."
                )
        if heaviest > 1:
            warn(
                f"With epsilon, no row weighs more than 1, so weights of up to {heaviest:g} were "
                "lowered to that. Divide all the weights by a fixed number."
            )
        return tally.vector().mul_(self._factors()).round_().long().numpy()

    def noise(self) -> np.ndarray:
        """A keyholder's. It takes the plan's word for nothing."""
        privacy = self._privacy
        if not noise.is_enough(
            privacy.scale, sensitivity(self.entries), privacy.epsilon, privacy.delta
        ):
            raise FleetError(
                f"This plan has less noise than its epsilon={privacy.epsilon:g} needs, so nothing "
                "is released. Have the owner make it again."
            )
        return noise.drawn(privacy.scale, self.entries)

    def contents_of(self, total: np.ndarray, devices: int) -> Contents:
        """The nearest sums that rows could have, in the nodes' own coordinates."""
        flattening = self._flattening
        noisy = Tally.of_vector(torch.from_numpy(total) / self._factors(), self._fitted)
        strengths, directions = torch.linalg.eigh(noisy.gram)
        if strengths[0] < -(self._noise_norm + _TAIL * self._gram_noise):
            raise ImpossibleSums("The Gram matrix is more negative than noise could make it.")
        if strengths[-1] < self._noise_norm + _TAIL * self._gram_noise:
            warn(
                "Nothing in the total stands out of the noise, so the model may be no better than "
                "chance. It needs more rows, fewer nodes or keyholders, or a larger epsilon."
            )
        strengths = strengths.clamp(min=0) + _RIDGE_SHARE * self._noise_norm
        gram = (directions * strengths) @ directions.T
        explained = ((directions.T @ noisy.rhs).square() / strengths[:, None]).sum(dim=0)
        tally = Tally(
            gram=flattening.restored(flattening.restored(gram).T),
            rhs=flattening.restored(noisy.rhs.T).T * flattening.target_unit,
            energy=noisy.energy.maximum(explained) * flattening.target_unit**2,
            rows=max(1, round(noisy.rows)),
        )
        time_columns = len(self._fitted.require_history().recipe.time_columns)
        return tally.contents(self._fitted, dates=np.full((2, time_columns), np.nan))

    def _matrix(self, x: Tensor) -> Tensor:
        """Dates are read as at prediction, since their range may not show in the total.

        All rows go that way, or one row's date would choose the way for its whole chunk.
        """
        predictor = self._fitted.predictor
        if predictor.horizon is None:
            return predictor.matrix(x)
        return in_blocks(predictor.differentiable_matrix, x, predictor.nodes.pace)

    @property
    def _heaviest_class(self) -> float:
        history = self._fitted.require_history()
        targets = history.targets
        if not isinstance(targets, ClassTargets) or history.balance is not None:
            return 1.0
        return max(targets.class_weight.get(label, 1.0) for label in targets.labels) or 1.0

    def _factors(self) -> Tensor:
        """For each entry of the vector. One off the diagonal stands for two."""
        columns, outputs = self._fitted.predictor.readout.weight.shape
        gram = torch.full((columns, columns), 2 * _GRAM_SHARE, dtype=torch.float64)
        shares = Tally(
            gram=gram.fill_diagonal_(_GRAM_SHARE),
            rhs=gram.new_full((columns, outputs), _RHS_SHARE),
            energy=gram.new_full((outputs,), _ENERGY_SHARE),
            rows=_COUNT_SHARE,
        )
        return shares.vector().sqrt_().mul_(UNIT)


def _with_fixed_notations(fitted: Fitted) -> Fitted:
    """Or one date such as 13/01/2020 would turn all the others of its batch round."""
    form = fitted.predictor.form
    if form.schema is None:
        return fitted
    columns = tuple(column.with_fixed_notation() for column in form.schema.columns)
    form = replace(form, schema=replace(form.schema, columns=columns))
    return replace(fitted, predictor=replace(fitted.predictor, form=form))


def _clipped(A: Tensor, Y: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Each row is given less weight, until what it adds to the vector has a length of UNIT."""
    nodes = A.square().sum(dim=1)
    targets = Y.square()
    squared_length = (
        _GRAM_SHARE * nodes.square()
        + _RHS_SHARE * nodes * targets.sum(dim=1)
        + _ENERGY_SHARE * targets.square().sum(dim=1)
    )
    weight = weight * ((1 - _COUNT_SHARE) / squared_length).sqrt().clamp(max=1)
    # A refusal would tell of such a row, so it is only counted.
    is_usable = (squared_length.isfinite() & (weight > 0))[:, None]
    root = weight.sqrt()[:, None]
    return (A * root).where(is_usable, 0.0), (Y * root).where(is_usable, 0.0)
