"""The last stage: solving at one ridge, or at several to be compared on validation data."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_bls.data.rows import Rows
from torch_bls.data.source import Source
from torch_bls.data.targets import ClassTargets, Targets, labels_of
from torch_bls.errors import IllConditionedError, warn
from torch_bls.nn.blocks import in_blocks
from torch_bls.nn.nodes import Nodes
from torch_bls.nn.readout import ClassReadout, Readout, ValueReadout
from torch_bls.ridge.report import Report
from torch_bls.ridge.system import RidgeSystem


@dataclass(frozen=True)
class Solution:
    readout: Readout
    report: Report


def solve(
    system: RidgeSystem,
    ridges: tuple[float, ...],
    nodes: Nodes,
    targets: Targets,
    validation: Source | None,
) -> Solution:
    readouts = readouts_by_ridge(system, ridges, nodes, targets)
    return best_solution(system, readouts, validation_totals(system, validation, nodes, readouts))


def readouts_by_ridge(
    system: RidgeSystem, ridges: tuple[float, ...], nodes: Nodes, targets: Targets
) -> dict[float, Readout]:
    weights = _weights(system, ridges)
    return {ridge: _readout(W, targets, nodes.like) for ridge, W in weights.items()}


def validation_totals(
    system: RidgeSystem, validation: Source | None, nodes: Nodes, readouts: dict[float, Readout]
) -> np.ndarray:
    """Each readout's correct predictions or squared error, and last the number of rows."""
    totals = np.zeros(len(readouts) + 1)
    if validation is not None:
        with system.meter.phase("validation"):
            for rows in validation.chunks(1024):
                A = in_blocks(nodes, rows.x, nodes.like.device)
                totals += [*(_total(readout, A, rows) for readout in readouts.values()), len(rows)]
    return totals


def best_solution(
    system: RidgeSystem, readouts: dict[float, Readout], totals: np.ndarray
) -> Solution:
    best, scores = max(readouts), {}
    if totals[-1]:
        scores = dict(zip(readouts, (totals[:-1] / totals[-1]).tolist(), strict=True))
        sign = 1 if isinstance(readouts[best], ClassReadout) else -1
        best = max(scores, key=lambda ridge: (sign * scores[ridge], ridge))
    return Solution(readouts[best], dataclasses.replace(system.report(best), validation=scores))


def _weights(system: RidgeSystem, ridges: tuple[float, ...]) -> dict[float, Tensor]:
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
    if isinstance(targets, ClassTargets):
        order = targets.sorted_columns()
        return ClassReadout(W[:, order].to(like).contiguous(), sorted(targets.labels))
    dtype = torch.float64 if targets.is_double else like.dtype
    offset, scale = (like.new_tensor(x, dtype=dtype) for x in (targets.offset, targets.scale))
    return ValueReadout(W.to(like).contiguous(), offset, scale, targets.shape)


def _total(readout: Readout, A: Tensor, rows: Rows) -> float:
    scores = readout(A).cpu().numpy()
    if isinstance(readout, ClassReadout):
        return float((np.array(readout.labels)[scores.argmax(axis=1)] == labels_of(rows.y)).sum())
    return float(np.square(scores - rows.y.reshape(scores.shape)).mean(axis=1).sum())
