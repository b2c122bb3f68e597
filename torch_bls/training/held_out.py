"""How a fit would do on rows that it has not seen, without holding any out.

That chooses the ridge, and calibrates the probabilities. With few rows the client leaves each out
exactly. With more, the marginal likelihood needs only the system's own sums. So would generalised
cross-validation, but it is blind to rows of high leverage, and on tables chose ridges up to a
thousand times too small.
"""

import functools
import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_bls.data.rows import Rows, concatenate, tempering
from torch_bls.data.targets import ClassTargets, Targets, labels_of
from torch_bls.nn.blocks import in_blocks
from torch_bls.nn.nodes import Nodes
from torch_bls.ridge.leave_one_out import LeaveOneOut
from torch_bls.ridge.path import REACH, RidgePath, unexplained_noise
from torch_bls.ridge.system import RidgeSystem, round_ridge_up
from torch_bls.selection.recipe import NEARLY_LINEAR, NodeRecipe
from torch_bls.training.pass_summary import EXACT_ROWS, PassSummary
from torch_bls.training.sampling import CALIBRATION_ROWS

_MOST_PIVOTS = 4
_FIRST_PIVOT = 0.01  # in units of a row's energy
_LARGEST = 1e3  # likewise
_MOST_DISCOUNT = 8.0
_WELL_EXPLAINED = 0.5
_TIE = 1e-4  # errors this close, relatively, go to the larger ridge


class HeldOut:
    def __init__(
        self,
        summary: PassSummary,
        nodes: Nodes,
        targets: Targets,
        system: RidgeSystem,
        knows_all_rows: bool = True,
    ) -> None:
        """Without `knows_all_rows`, the sums of some rows lack what cross-validation needs."""
        self._nodes, self._targets, self._system = nodes, targets, system
        self._sample, self._knows_all_rows = summary.node_sample or summary.sample, knows_all_rows
        self._matrix = nodes.matrix if summary.node_sample is None else torch.clone
        self._by_class = None if summary.node_sample else summary.by_class
        self._explained = 1.0  # the share of the targets' variance, as far as it is known
        self._path: RidgePath | None = None

    def best_ridge(self, recipe: NodeRecipe, near: float | None = None) -> float:
        """One of ..., 0.5, 1, 2, 3, 5, 10, ..., and never less than can be solved and certified."""
        floor, rows = self._system.smallest_ridge(), self._system.rows
        rows = len(self._encoded[0]) if self._is_exact else rows  # a repeat is only a weight
        if self._is_exact or not self._knows_all_rows:
            best = self._by_leaving_out(floor)
        else:
            best = self._by_evidence(floor, near, recipe.is_nearly_linear)
        if isinstance(self._targets, ClassTargets) and recipe.is_nearly_linear:
            # Nodes that fit the curve of a small risk lower the squared error, but spoil the
            # ranking. They stay shrunk until there are more rows than found no use for them.
            seen = min(1.0, CALIBRATION_ROWS / self._system.rows)
            best = max(best * self._further_shrinkage(), seen * self._system.trace / NEARLY_LINEAR)
        elif isinstance(self._targets, ClassTargets):
            # Squared error asks for more smoothing than a choice among classes does, and where
            # rows far outnumber nodes, too little costs that choice nothing.
            # But where little is explained, the choice turns on what more smoothing brings out.
            discount = min(_MOST_DISCOUNT, 2.5 + rows / self._system.columns / 2)
            best /= discount ** min(1.0, max(0.0, self._explained / _WELL_EXPLAINED))
        # Coarse, so that rounding cannot make local and outsourced fits choose differently.
        steps = [
            float(f"{d}e{math.floor(math.log10(best)) + e}") for e in (0, 1) for d in (1, 2, 3, 5)
        ]
        return max(min(steps, key=lambda step: abs(math.log(step / best))), round_ridge_up(floor))

    def _further_shrinkage(self) -> float:
        """Squared error counts scores that are too small against a ridge; a choice among classes
        does not. This is how much more ridge is best when the scores may be scaled up again."""
        with self._system.meter.phase("ridge"):
            _, Y, weight = self._few
            ridges = _ladder(1e-3 * self._left_out.row_energy, 30 * self._left_out.row_energy, 4)
            root = weight.sqrt()[:, None]
            Y = (Y - weight @ Y / weight.sum()) * root
            errors, scaled = [], []
            for ridge in ridges:
                scores = Y - (residuals := self._left_out.residuals([ridge])[:, 0])
                errors.append(float(residuals.square().sum()))
                scaled.append(float((scores * Y).sum() / scores.norm().clamp(min=1e-30)))
        return float(np.clip(ridges[np.argmax(scaled)] / ridges[np.argmin(errors)], 1, 10))

    def _by_leaving_out(self, floor: float) -> float:
        with self._system.meter.phase("ridge"):
            energy = self._left_out.row_energy
            ridges = _ladder(max(floor, 1e-9 * energy), max(floor, _LARGEST * energy), 4)
            rows, _, weight = self._encoded
            errors = tempering(rows.weight) @ self._left_out.errors(ridges).numpy()
        self._note_explained(errors.min() / float(weight.numpy() @ tempering(rows.weight)))
        return ridges[np.flatnonzero(errors <= errors.min() * (1 + _TIE))[-1]]

    def _by_evidence(self, floor: float, near: float | None, is_nearly_linear: bool) -> float:
        """From one factorisation; or if the best lies beyond its reach, from another out there."""
        system, direction = self._system, 0
        energy = system.trace / system.rows
        pivot = max(near or round_ridge_up(_FIRST_PIVOT * energy), round_ridge_up(floor))
        for _ in range(_MOST_PIVOTS):
            path = self._path = RidgePath(system, pivot)
            ridges = _ladder(max(floor, pivot / REACH), pivot * REACH, 16)
            slopes = np.array([path.evidence_slope(ridge) for ridge in ridges])
            best = ridges[int((slopes.cumsum() - slopes / 2).argmax())]
            if is_nearly_linear:  # among few weights, the intercept's would sway the evidence
                best = max(best, min(ridges, key=path.error_share))
            if best == ridges[-1] and best < _LARGEST * energy and direction >= 0:
                pivot, direction = round_ridge_up(best * REACH / 4), 1
            elif best == ridges[0] and best > 2 * floor and direction <= 0:
                pivot, direction = round_ridge_up(max(floor, best / REACH * 1.2)), -1
            else:
                break
        self._note_explained(path.error_share(best) * float(self._mean_square(centred=False)))
        return best

    def _note_explained(self, mean_error: float) -> None:
        self._explained = 1 - mean_error / (self._mean_square(centred=True) or 1.0)

    def _mean_square(self, centred: bool) -> float:
        rows, Y, weight = self._encoded
        shares = weight * torch.from_numpy(tempering(rows.weight))
        shares = shares / shares.sum()
        return float(shares @ (Y - centred * (shares @ Y)).square().sum(dim=1))

    def scores(self, ridge: float, W: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For the sample's rows: scores as if each were unseen, their targets and their weights."""
        system, floor = self._system, self._system.smallest_ridge()
        rows, Y, weight = self._encoded
        if self._is_exact:
            with system.meter.phase("ridge"):
                residuals = self._left_out.residuals([max(ridge, floor)])[:, 0]
            return (
                Y - residuals / weight.sqrt()[:, None],
                Y,
                weight * torch.from_numpy(tempering(rows.weight)),
            )
        rows, Y, weight = self._with_rare_classes()
        if ridge < floor / 8:  # where the leverage is rounding error
            W = system.solve(ridge := round_ridge_up(floor))
        if self._path is not None and 1 / REACH <= ridge / self._path.pivot <= REACH:
            unexplained = self._path.unexplained_noise(ridge)
        else:
            unexplained = unexplained_noise(system, ridge)
        with system.meter.phase("ridge"):
            W = W.to(self._nodes.like.dtype).to(self._nodes.like.device)
            fitted = in_blocks(lambda x: self._matrix(x).to(W) @ W, rows.x).cpu().double()
        return Y - (Y - fitted) / unexplained, Y, weight

    def _with_rare_classes(self) -> tuple[Rows, Tensor, Tensor]:
        """The sample; but of a class of which more rows were kept apart, those, each worth less."""
        rows, parts = self._sample.rows, []
        for label, kept in (self._by_class or {}).items():
            own = rows[np.flatnonzero(labels_of(rows.y) == label)]
            own = kept.rows if len(kept.rows) > 2 * len(own) else own
            stands_for = kept.next_position / len(own)
            parts.append(replace(own, weight=own.weight * tempering(own.weight) * stands_for))
        parts = parts or [replace(rows, weight=rows.weight * tempering(rows.weight))]
        return self._encode(concatenate(parts).merged())

    @property
    def _is_exact(self) -> bool:
        rows = self._sample.rows
        return self._system.rows == len(rows) and len(self._encoded[0]) <= EXACT_ROWS

    @functools.cached_property
    def _encoded(self) -> tuple[Rows, Tensor, Tensor]:
        return self._encode(self._sample.rows.merged())

    def _encode(self, rows: Rows) -> tuple[Rows, Tensor, Tensor]:
        Y, weight = self._targets.encode(rows)
        counted = weight > 0
        return rows[counted], Y[torch.from_numpy(counted)], torch.from_numpy(weight[counted])

    @property
    def _few(self) -> tuple[Rows, Tensor, Tensor]:
        """The rows that are left out in turn."""
        rows, Y, weight = self._encoded
        count = EXACT_ROWS if self._knows_all_rows else len(rows)
        return rows[:count], Y[:count], weight[:count]

    @functools.cached_property
    def _left_out(self) -> LeaveOneOut:
        rows, Y, weight = self._few
        A, root = self._matrix(rows.x).cpu(), weight.sqrt()[:, None]
        if self._nodes.enhancement_nodes == 0:
            # Centred rows sum to zero, so beside a weak intercept each would be told by the rest.
            A[:, self._nodes.intercept_column] = max(1.0, float(A.norm()) / len(A) ** 0.5)
        return LeaveOneOut(A.mul_(root.to(A)), Y * root)


def _ladder(low: float, high: float, per_decade: int) -> list[float]:
    """Fixed steps, so that rounding in the bounds does not move them."""
    first, last = (math.ceil(per_decade * math.log10(bound)) for bound in (low, high))
    return [10 ** (step / per_decade) for step in range(first, max(first, last) + 1)]
