"""What ordinary new rows look like, for `BLS.unfamiliarity`.

All of it comes from the kept rows, on this machine. Each is measured against the others, without
its own copies, group or stretch of time, as a new row would be.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torch_bls.data.judging_keys import JudgedBy
from torch_bls.data.targets import ClassTargets
from torch_bls.judging.estimate import shares_of
from torch_bls.judging.unseen import Encoded, Sample, UnseenScores
from torch_bls.judging.verdict import stretches
from torch_bls.nn.familiarity import (
    Familiarity,
    distance_of,
    doubt_of,
    hidden_signs,
    total_surprise,
)
from torch_bls.nn.nodes import Nodes
from torch_bls.ridge.singular import fixed_probes

_PROBES = 48
_RIDGE = 0.1  # in units of a row's energy


def familiarity_of(
    sample: Sample, nodes: Nodes, unseen: UnseenScores, by: JudgedBy | None
) -> Familiarity:
    """`unseen` has the model's own scores for some rows that it had not learnt."""
    encoded = sample.with_rare_classes.at(sample.some_places)
    A = sample.some_nodes.cpu()
    probes = fixed_probes(nodes.columns, _PROBES, A.device)
    outputs = torch.cat([(A @ probes.to(A)).double(), encoded.Y], dim=1)
    residuals, mixtures = _left_out(A, outputs, encoded.observations, _groups(encoded, by))
    projection = probes - (A.T @ mixtures[:, :_PROBES].to(A)).double()

    values = {"distance": distance_of(residuals[:, :_PROBES])}
    if not sample.holds_nodes:
        values |= hidden_signs(nodes, encoded.rows.x)
    values = {sign: each.cpu().double() for sign, each in values.items()}
    shares = torch.from_numpy(encoded.rows.weight * encoded.caps)
    ordinary = {sign: _quantiles(each, shares, len(A)) for sign, each in values.items()}
    if isinstance(sample.targets, ClassTargets) and len(sample.targets.labels) > 1:
        doubts = doubt_of(unseen.scores)
        ordinary["doubt"] = _quantiles(doubts, shares_of(unseen, sample.targets), len(A))
        # A small fit on these rows shows how doubt and distance go together.
        own_doubts = doubt_of(encoded.Y - residuals[:, _PROBES:])
        values["doubt"] = ordinary["doubt"][_ranks(own_doubts, shares)]

    signs = list(ordinary)
    table = torch.stack(list(ordinary.values()))
    totals = total_surprise([values[sign] for sign in signs], table)
    tensors = (projection, table, _quantiles(totals, shares, len(A)))
    template = nodes.template
    return Familiarity(signs, *(part.to(template.dtype).to(template.device) for part in tensors))


def _groups(encoded: Encoded, by: JudgedBy | None) -> list[np.ndarray]:
    """The places of rows that are left out together. Any other is left out alone."""
    keys = encoded.rows.keys
    if by is None or keys is None:
        return []
    known = np.flatnonzero(~np.isnan(keys))
    keys = keys[known] if by == "groups" or not len(known) else stretches(keys[known])
    groups = [known[keys == key] for key in np.unique(keys)]
    return [places for places in groups if 1 < len(places) < len(encoded.rows)]


def _left_out(
    A: Tensor, outputs: Tensor, observations: Tensor, groups: list[np.ndarray]
) -> tuple[Tensor, Tensor]:
    """Of a ridge fit: each row's residuals when it is left out, and its part in the weights.

    With K = AAᵀ + λI, the weights are AᵀK⁻¹Y, and a group's residuals are (K⁻¹)ₒₒ⁻¹(K⁻¹Y)ₒ.
    """
    energies = A.square().sum(dim=1).double()
    ridges = _RIDGE * float(energies.median()) / observations
    rounding = math.sqrt(len(A)) * torch.finfo(A.dtype).eps * energies
    inverse = _kernel_inverse(A, ridges + rounding)
    mixtures = inverse @ outputs

    # Only one of a row's observations is left out.
    left_out_share = 1 / observations
    remaining = left_out_share * inverse.diagonal() + (1 - left_out_share) / ridges
    residuals = mixtures / remaining[:, None]
    for places in groups:
        residuals[places] = torch.linalg.solve(inverse[places][:, places], mixtures[places])
    return residuals, mixtures


def _kernel_inverse(A: Tensor, diagonal: Tensor) -> Tensor:
    """(AAᵀ + D)⁻¹ in float64. With few columns, Woodbury's identity is quicker."""
    if 2 * A.shape[1] > len(A):
        K = (A @ A.T).double()
        K.diagonal().add_(diagonal)
        return torch.cholesky_inverse(torch.linalg.cholesky(K))
    divided = A.T / diagonal
    inner = divided @ A.double()
    inner.diagonal().add_(1)
    half = torch.linalg.solve_triangular(torch.linalg.cholesky(inner), divided, upper=False)
    inverse = -half.T @ half
    inverse.diagonal().add_(1 / diagonal)
    return inverse


def _quantiles(values: Tensor, shares: Tensor, count: int) -> Tensor:
    """So many values that stand for equal shares, in rising order."""
    values, order = values.sort()
    covered = shares[order].cumsum(dim=0) / shares.sum()
    levels = (torch.arange(count, device="cpu").double() + 0.5) / count
    return values[torch.searchsorted(covered, levels).clamp(max=len(values) - 1)]


def _ranks(values: Tensor, shares: Tensor) -> Tensor:
    """Each value's place among as many quantiles."""
    order = values.argsort()
    below = (shares[order].cumsum(dim=0) - shares[order] / 2) / shares.sum()
    return (below * len(values)).long().clamp(max=len(values) - 1)[order.argsort()]
