"""The scores that rows would get if the fit had not seen them, without holding any out.

With few rows, each is left out exactly. With more, every residual is scaled up by the rows' mean
leverage, which the system measures on its columns of random signs. A regression's error lies mostly
in its unusual rows, so there the sample shows how that leverage is shared among them.

Where nodes have seen the targets, the sample has only rows that they did not. Their leverages
differ widely, so they are computed exactly wherever the Gram matrix is on this machine.
"""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_bls.data.kept_rows import EXACT_ROWS, KeptRows
from torch_bls.data.repeats import observations
from torch_bls.data.rows import Rows, Sameness, concatenate, scrambled, weight_caps
from torch_bls.data.targets import ClassTargets, Targets, labels_of
from torch_bls.nn.nodes import Nodes
from torch_bls.nn.row_blocks import in_blocks
from torch_bls.ridge.leave_one_out import LeaveOneOut
from torch_bls.ridge.path import RidgePath, unexplained_noise
from torch_bls.ridge.system import RemoteSystem, RidgeSystem, round_ridge_up
from torch_bls.ridge.thin import rough_product

# So far below the smallest sure ridge, the leverage that a system measures is rounding error.
_UNSURE_RIDGE_SHARE = 1 / 8
_LOW_LEVERAGE = 0.8  # one less the mean, above which it matters little to classes how it is shared
_LEVERAGE_ROWS = 512  # that are compared at a time, which bounds the time and the memory
_LOG_FACTOR_RANGE = 30.0
_LEAST_UNEXPLAINED = 1e-6  # of a row by itself, below which rounding decides


class Encoded(NamedTuple):
    rows: Rows
    Y: Tensor
    weight: Tensor  # the rows' own, times their classes'
    observations: Tensor  # that each row stands for

    def at(self, places: slice | np.ndarray) -> "Encoded":
        return Encoded(
            self.rows[places], self.Y[places], self.weight[places], self.observations[places]
        )

    @property
    def caps(self) -> np.ndarray:
        return weight_caps(self.rows.weight / self.observations.numpy())

    @property
    def capped_weight(self) -> Tensor:
        return self.weight * torch.from_numpy(self.caps)


class UnseenScores(NamedTuple):
    scores: Tensor
    Y: Tensor
    weight: Tensor
    observations: Tensor
    groups: np.ndarray | None = None  # numbers, if a group's rows go right or wrong together


class Sample:
    """The kept rows, with what is worked out from them once for the ridge and for the scores."""

    def __init__(
        self,
        kept: KeptRows,
        nodes: Nodes,
        targets: Targets,
        repeats_are_chance: bool,
        sameness: Sameness,
        all_rows: int,
    ) -> None:
        self.targets = targets
        self.is_held_out = nodes.has_seen_targets
        self._kept = kept
        self._nodes = nodes
        self._repeats_are_chance = repeats_are_chance
        self._all_rows = all_rows
        self._sameness = sameness if kept.node_sample is None else Sameness()
        self._reservoir = kept.node_sample or kept.sample

    @property
    def holds_nodes(self) -> bool:
        """In place of inputs that are too large to keep."""
        return self._kept.node_sample is not None

    @property
    def is_of_all_rows(self) -> bool:
        """Sums can begin without a sample or signs, in the oldest files. Then this is False."""
        return self._kept.sample.seen == self._all_rows

    @property
    def is_whole_and_small(self) -> bool:
        """Whether it holds every row, and few enough distinct ones to leave each out."""
        is_whole = len(self._reservoir.rows) == self._all_rows
        return is_whole and len(self.distinct.rows) <= EXACT_ROWS

    @functools.cached_property
    def distinct(self) -> Encoded:
        """Each distinct row once, with the weight of all its copies."""
        return self._encoded(self._reservoir.rows)

    @property
    def left_out_rows(self) -> Encoded:
        return self.distinct.at(slice(EXACT_ROWS)) if self.is_of_all_rows else self.distinct

    @functools.cached_property
    def left_out(self) -> LeaveOneOut:
        return self._left_out(self.left_out_rows)

    def left_out_scores(self, ridges: list[float]) -> Tensor:
        """(rows, ridges, outputs) for `left_out_rows`, each from a fit on the others."""
        _, Y, weight, _ = self.left_out_rows
        residuals = self.left_out.residuals(ridges) / weight.sqrt()[:, None, None]
        return Y[:, None] - residuals

    def _left_out(self, encoded: Encoded) -> LeaveOneOut:
        rows, Y, weight, counts = encoded
        A = self.matrix(rows.x).cpu()
        if self._nodes.enhancement_nodes == 0:
            # Centred rows sum to zero, so beside a weak intercept each would be told by the rest.
            A[:, self._nodes.intercept_column] = max(1.0, float(A.norm()) / len(A) ** 0.5)
        root = weight.sqrt()[:, None]
        return LeaveOneOut(A.mul_(root.to(A)), Y * root, observations=counts)

    @functools.cached_property
    def with_rare_classes(self) -> Encoded:
        """The sample; but of a class of which more rows were kept apart, those, each worth less."""
        parts = []
        for own, stands_for in self._strata():
            own = _with_capped_weights(own)
            parts.append(replace(own, weight=own.weight * stands_for))
        return self._encoded(concatenate(parts))

    @functools.cached_property
    def some_places(self) -> np.ndarray:
        """In `with_rare_classes`, of an even part that is small enough to compare row by row."""
        lots = scrambled(np.arange(len(self.with_rare_classes.rows), dtype=np.uint64))
        return np.sort(lots.argsort()[:EXACT_ROWS])

    @functools.cached_property
    def some_nodes(self) -> Tensor:
        return self.matrix(self.with_rare_classes.rows.x[self.some_places])

    def leverages(self, system: RidgeSystem, ridge: float) -> Tensor:
        """Exactly, for one observation of each row of `with_rare_classes`."""
        rows, _, weight, counts = self._encoded(concatenate([own for own, _ in self._strata()]))
        parts = []
        for x in rows.x.split(_LEVERAGE_ROWS):
            columns = self.matrix(x).to(system.rhs).T.contiguous()
            with system.meter.phase("ridge"):
                parts.append(system.leverages(columns, ridge).cpu())
        return torch.cat(parts) * weight / counts

    def all_fitted_scores(self, W: Tensor) -> Tensor:
        """Of `with_rare_classes`."""
        rows = self.with_rare_classes.rows
        scores = torch.empty(len(rows), W.shape[1], dtype=torch.float64, device="cpu")
        scores[self.some_places] = rough_product(self.some_nodes, W)
        others = np.setdiff1d(np.arange(len(rows)), self.some_places)
        if len(others):
            scores[others] = self.fitted_scores(rows[others], W)
        return scores

    def fitted_scores(self, rows: Rows, W: Tensor) -> Tensor:
        W = W.to(self._nodes.template.dtype).to(self._nodes.template.device)
        scores = in_blocks(lambda x: self.matrix(x).to(W) @ W, rows.x, self._nodes.pace)
        return scores.cpu().double()

    def unusualness(self, encoded: Encoded, ridge: float) -> Tensor:
        """h / (1 − h) for each row's leverage h among some of the others, at their part of a ridge.

        Among all the rows it would be smaller, by about the same factor for each.
        """
        parts = []
        blocks = -(-len(encoded.rows) // _LEVERAGE_ROWS)
        for places in torch.arange(len(encoded.rows)).tensor_split(blocks):
            A = self.matrix(encoded.rows.x[places]).cpu()
            A *= encoded.weight[places].sqrt()[:, None].to(A)
            counts = encoded.observations[places]
            share = float(counts.sum()) / self._all_rows
            leverage = LeaveOneOut(A, encoded.Y[places, :1]).leverages(ridge * share) / counts
            parts.append(leverage / (1 - leverage).clamp(min=1e-9))
        return torch.cat(parts)

    def _strata(self) -> list[tuple[Rows, float]]:
        """Parts of the sample, and how many rows each row of a part stands for."""
        rows = self._reservoir.rows
        if self._kept.node_sample is not None or not self._kept.by_class:
            return [(rows, 1.0)]
        strata = []
        for label, apart in self._kept.by_class.items():
            if apart.is_empty:  # some nodes have seen all its rows
                continue
            own = rows[np.flatnonzero(labels_of(rows.y) == label)]
            if len(apart.rows) > 2 * len(own):
                own = apart.rows
            strata.append((own, apart.seen / len(own)))
        return strata

    def matrix(self, x: Tensor) -> Tensor:
        if self.holds_nodes:
            return x.clone()
        return self._nodes.matrix(x)

    def _encoded(self, rows: Rows) -> Encoded:
        """Equal rows are merged, and those that have no weight are left out."""
        rows = replace(rows, sameness=self._sameness)
        counts = observations(rows, self._repeats_are_chance)
        rows = rows.merged()
        Y, weight = self.targets.encode(rows)
        is_counted = weight > 0
        return Encoded(
            rows[is_counted],
            Y[torch.from_numpy(is_counted)],
            torch.from_numpy(weight[is_counted]),
            torch.from_numpy(counts[is_counted]),
        )


def unseen_scores(
    sample: Sample, system: RidgeSystem, ridge: float, W: Tensor, path: RidgePath | None
) -> UnseenScores:
    """`W` is the solution at this ridge. A `path` that reaches the ridge saves a solve."""
    floor = system.smallest_ridge()
    if sample.is_whole_and_small:
        encoded = sample.distinct
        with system.meter.phase("ridge"):
            scores = sample.left_out_scores([max(ridge, floor)])[:, 0]
            if not isinstance(sample.targets, ClassTargets):
                scores = _further_off(scores, sample.fitted_scores(encoded.rows, W), encoded.Y)
        return UnseenScores(scores, encoded.Y, encoded.capped_weight, encoded.observations)

    if ridge < _UNSURE_RIDGE_SHARE * floor:
        ridge = round_ridge_up(floor)
        W = system.solve(ridge)
    encoded = sample.with_rare_classes
    _, Y, weight, counts = encoded
    with system.meter.phase("ridge"):
        residuals = Y - sample.all_fitted_scores(W)
    residuals *= _enlargements_of(sample, encoded, system, ridge, path)[:, None]
    return UnseenScores(Y - residuals, Y, weight, counts)


def _further_off(left_out: Tensor, fitted: Tensor, Y: Tensor) -> Tensor:
    """After an exact solve, the left-out scores. But they know nothing of a wire's rounding."""
    return torch.where((fitted - Y).abs() > (left_out - Y).abs(), fitted, left_out)


def _enlargements_of(
    sample: Sample, encoded: Encoded, system: RidgeSystem, ridge: float, path: RidgePath | None
) -> Tensor:
    """1 / (1 − h) for each row's leverage h, or an estimate of it."""
    # To get exact leverages from a worker, these few rows would have to be sent by themselves.
    has_exact_sums = not isinstance(system, RemoteSystem) and system.corrections is None
    if sample.is_held_out and has_exact_sums:
        return 1 / (1 - sample.leverages(system, ridge)).clamp(min=_LEAST_UNEXPLAINED)

    if path is not None and path.reaches(ridge):
        unexplained = path.unexplained_noise(ridge)
    else:
        unexplained = unexplained_noise(system, ridge)
    has_classes = isinstance(sample.targets, ClassTargets) or sample.targets.is_multilabel
    # A row's pull on the fit grows with its weight, and its class's may be very large.
    class_weight = encoded.weight / torch.from_numpy(encoded.rows.weight)
    weigh_alike = torch.allclose(class_weight, class_weight[0])
    if has_classes and not sample.is_held_out and (weigh_alike or unexplained > _LOW_LEVERAGE):
        return _enlargements(class_weight, encoded.weight, unexplained)
    with system.meter.phase("ridge"):
        unusualness = sample.unusualness(encoded, ridge)
    if sample.is_held_out or has_classes:
        # Among a few rows, one may be alone in a node that has many more among all the rows.
        unusualness = (unusualness * class_weight).sqrt()
    return _enlargements(unusualness, encoded.weight, unexplained)


def _enlargements(unusualness: Tensor, weight: Tensor, unexplained: float) -> Tensor:
    """1 / (1 − h) for each row, such that 1 − h has the mean that the system measured."""
    shares = weight / weight.sum()
    low = -_LOG_FACTOR_RANGE
    high = _LOG_FACTOR_RANGE
    while high - low > 1e-6:
        middle = (low + high) / 2
        if shares @ (1 / (1 + math.exp(middle) * unusualness)) > unexplained:
            low = middle
        else:
            high = middle
    return 1 + math.exp(low) * unusualness


def _with_capped_weights(rows: Rows) -> Rows:
    return replace(rows, weight=rows.weight * weight_caps(rows.weight))
