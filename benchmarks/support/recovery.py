"""Recovering rows from their Gram matrix, by an attacker who has the layers and similar rows.

Fewer rows than columns span a subspace. The attacker moves rows of its own until their nodes lie
in it.
"""

import torch
from torch import Tensor

import torch_bls

LEAST_CORRELATION = 0.99  # of a guess with a row, for that row to count as recovered


def recovered_rows(
    model: torch_bls.BLS, gram: Tensor, secret: Tensor, starts: Tensor, steps: int
) -> int:
    """Of `secret`, the attack is told only how many there are."""
    span = torch.linalg.eigh(gram).eigenvectors[:, -len(secret) :].float()
    spread = starts.float().std()
    guesses = (starts.float() / spread).requires_grad_()
    optimiser = torch.optim.Adam([guesses])
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.3, total_steps=steps)
    for _ in range(steps):
        A = model.transform(guesses * spread)
        outside = (A - A @ span @ span.T).square().sum(dim=1) / A.square().sum(dim=1)
        optimiser.zero_grad()
        outside.log().sum().backward()
        optimiser.step()
        schedule.step()
    correlations = _standardised(secret) @ _standardised(guesses.detach()).T
    return int((correlations.amax(dim=1) > LEAST_CORRELATION).sum())


def _standardised(x: Tensor) -> Tensor:
    rows = x.flatten(1).float()
    return torch.nn.functional.normalize(rows - rows.mean(dim=1, keepdim=True))
