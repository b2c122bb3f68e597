"""The last stage: solving at one ridge, or at several to be compared on validation data."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torch_bls.arrays import widest_float
from torch_bls.data.rows import Rows
from torch_bls.data.source import Source
from torch_bls.data.targets import ClassTargets, Targets, labels_of
from torch_bls.errors import IllConditionedError, warn
from torch_bls.nn.nodes import Nodes
from torch_bls.nn.readout import ClassReadout, MultiLabelReadout, Readout, ValueReadout
from torch_bls.ridge.report import Report
from torch_bls.ridge.system import RidgeSystem
from torch_bls.training.held_out import HeldOut
from torch_bls.training.probabilities import (
    class_link,
    class_sharpness,
    label_link,
    label_sharpness,
)

_HARMFUL = 0.05


@dataclass(frozen=True)
class Solution:
    readout: Readout
    report: Report
    W: Tensor  # as solved: in float64, with the classes in the order of Y


def solve(
    system: RidgeSystem,
    ridges: tuple[float, ...],
    nodes: Nodes,
    targets: Targets,
    validation: Source | None,
) -> Solution:
    weights = weights_by_ridge(system, ridges)
    totals = validation_totals(system, validation, nodes, targets, weights)
    return best_solution(system, weights, totals, nodes, targets)


def with_probabilities(
    solution: Solution, targets: Targets, held_out: HeldOut, system: RidgeSystem
) -> Solution:
    readout = solution.readout
    if isinstance(readout, ClassReadout | MultiLabelReadout):
        scores, Y, weight = held_out.scores(solution.report.ridge, solution.W)
        if isinstance(targets, ClassTargets):
            readout.sharpness = class_sharpness(scores, Y, weight)
            link = class_link(scores, Y, weight, readout.sharpness)
            readout.link = link and link.of_outputs(targets.sorted_columns())
        else:
            offset = Y.new_tensor(targets.offset)
            readout.sharpness = label_sharpness(scores + offset, Y + offset, weight)
            readout.link = label_link(scores + offset, Y + offset, weight, readout.sharpness)
    report = system.report(solution.report.ridge)  # with what this has cost
    return dataclasses.replace(
        solution, report=dataclasses.replace(report, validation=solution.report.validation)
    )


def warn_of_rounding(report: Report) -> None:
    if (report.rounding_loss or 0.0) <= _HARMFUL:
        return
    wider = f"wire_bits={2 * report.wire_bits}" if report.wire_bits in (4, 8, 16, 32) else None
    warn(
        "Rounding the rows before they were sent has hurt the model: its squared error is about "
        f"{report.rounding_loss:.0%} higher (report.rounding_loss). Fit with "
        f"{wider or 'LocalRidgeSolver'}, and look for wild values such as a code for a gap."
    )


def validation_totals(
    system: RidgeSystem,
    validation: Source | None,
    nodes: Nodes,
    targets: Targets,
    weights: dict[float, Tensor],
) -> np.ndarray:
    """Each ridge's correct predictions or squared error, and last the number of rows."""
    totals = np.zeros(len(weights) + 1)
    if validation is not None:
        readouts = [_readout(W, targets, nodes.like) for W in weights.values()]
        with system.meter.phase("validation"):
            for rows in validation.chunks(1024):
                A = nodes.matrix(rows.x)
                totals += [*(_total(readout, A, rows) for readout in readouts), len(rows)]
    return totals


def best_solution(
    system: RidgeSystem,
    weights: dict[float, Tensor],
    totals: np.ndarray,
    nodes: Nodes,
    targets: Targets,
) -> Solution:
    best, scores = max(weights), {}
    if totals[-1]:
        scores = dict(zip(weights, (totals[:-1] / totals[-1]).tolist(), strict=True))
        sign = 1 if isinstance(targets, ClassTargets) else -1
        best = max(scores, key=lambda ridge: (sign * scores[ridge], ridge))
    report = dataclasses.replace(system.report(best), validation=scores)
    return Solution(_readout(weights[best], targets, nodes.like), report, weights[best])


def weights_by_ridge(system: RidgeSystem, ridges: tuple[float, ...]) -> dict[float, Tensor]:
    weights: dict[float, Tensor] = {}
    for ridge in reversed(ridges):
        try:
            weights[ridge] = system.solve(ridge)
        except IllConditionedError as error:
            if not weights:
                raise
            warn(f"Ridges of {ridge:.3g} and below were left out. {error}")
            break
    return dict(sorted(weights.items()))


def _readout(W: Tensor, targets: Targets, like: Tensor) -> Readout:
    W = W.to(like.dtype).to(like.device)
    if isinstance(targets, ClassTargets):
        return ClassReadout(W[:, targets.sorted_columns()].contiguous(), sorted(targets.labels))
    dtype = widest_float(like.device) if targets.is_double else like.dtype
    offset, scale = (like.new_tensor(x, dtype=dtype) for x in (targets.offset, targets.scale))
    kind = MultiLabelReadout if targets.is_multilabel else ValueReadout
    return kind(W.contiguous(), offset, scale, targets.shape)


def _total(readout: Readout, A: Tensor, rows: Rows) -> float:
    scores = readout(A).cpu().numpy()
    if isinstance(readout, ClassReadout):
        return float((readout.label_array[scores.argmax(axis=1)] == labels_of(rows.y)).sum())
    return float(np.square(scores - rows.y.reshape(scores.shape)).mean(axis=1).sum())
