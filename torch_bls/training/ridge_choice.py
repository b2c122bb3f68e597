"""ridge="auto": leave-one-out on a sample of the rows, on the client alone."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_bls.data.rows import Rows
from torch_bls.data.targets import Targets
from torch_bls.memory import zeros
from torch_bls.nn.blocks import in_blocks
from torch_bls.nn.nodes import Nodes
from torch_bls.ridge.system import RidgeSystem, round_ridge_up
from torch_bls.training.streaming import node_threads

# From a quarter of the sample to all of it the error falls by about 0.15 on noisy tables, and by
# 0.4 on MNIST. Between those, the power of the row count by which the ridge shrinks.
_FALLS, _POWERS = (0.15, 0.4), (0.0, 1.25)


def choose_ridge(sample: Rows, nodes: Nodes, targets: Targets, system: RidgeSystem) -> float:
    """The ridge for all of the system's rows, never below what it can solve and certify."""
    with system.meter.phase("ridge"), node_threads(nodes, system):
        estimate = _estimate(sample, nodes, targets, system.rows)
        # Over √3 first, so that rounding up finds the nearest step.
        return round_ridge_up(max(estimate / math.sqrt(3), system.smallest_ridge()))


def _estimate(sample: Rows, nodes: Nodes, targets: Targets, rows: int) -> float:
    K, Y = _kernel(sample.merged(), nodes, targets)
    if len(K) < 2:
        return 0.0
    ridge, error = _leave_one_out([(K, Y)])
    if rows > len(sample) and len(K) >= 16:
        # Noise needs the same ridge however many rows there are. Error that more rows remove is
        # not noise, and the ridge that it called for falls as they come.
        quarters = [(K[i::4, i::4], Y[i::4]) for i in range(4)]
        fall = 1 - error / max(_leave_one_out(quarters)[1], 1e-300)
        ridge *= (len(sample) / rows) ** float(np.interp(fall, _FALLS, _POWERS))
    return ridge


def _kernel(sample: Rows, nodes: Nodes, targets: Targets) -> tuple[Tensor, Tensor]:
    """AAᵀ and Y for the weighted rows, in float64."""
    Y, weight = targets.encode(sample)
    kept = weight > 0
    root = torch.from_numpy(np.sqrt(weight[kept]))[:, None]
    A = in_blocks(nodes, sample[kept].x, nodes.like.device).cpu()
    K = zeros(len(A), len(A), torch.float64)
    for block in A.split(512, dim=1):
        block = block.double() * root
        K.addmm_(block, block.T)
    return K, Y[torch.from_numpy(kept)] * root


def _leave_one_out(problems: list[tuple[Tensor, Tensor]]) -> tuple[float, float]:
    """The ridge with the least total squared leave-one-out error, and that error."""
    scale = math.log10(float(problems[0][0].diagonal().mean()))
    # Fixed steps, so that scaling by rounding cannot move the candidates.
    ridges = [10 ** (step / 4) for step in range(round(4 * scale) - 32, round(4 * scale) + 13)]
    errors = np.zeros(len(ridges))
    for K, Y in problems:
        values, vectors = torch.linalg.eigh(K)
        rotated, squares = vectors.T @ Y, vectors.square()
        for number, ridge in enumerate(ridges):
            inverse = 1 / (values.clamp(min=0) + ridge)[:, None]
            # With H = (K + λI)⁻¹, the residual of row i left out is (HY)ᵢ / Hᵢᵢ.
            errors[number] += float(
                (vectors @ (inverse * rotated) / (squares @ inverse)).square().sum()
            )
    # Of ridges that are all but tied, the largest.
    best = np.flatnonzero(errors <= errors.min() * (1 + 1e-4))[-1]
    return ridges[best], float(errors[best])
