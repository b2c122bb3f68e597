"""Checking the workers' Gram matrix exactly."""

import math

import torch
from torch import Tensor

from torch_bls.outsourcing import randomness

_CHECK_BITS = 64  # 40 for the claim, and the rest so that it holds over any number of segments


class ExactCheck:
    """Secret integer probes Γ, and qᵀ(qΓ) without any rounding.

    A wrong Gram matrix passes each probe with a chance of at most 2^−bits. Every partial sum stays
    below 2 · columns · 2³⁰ · 2^(bits − 1) ≤ 2⁵³, so float64 is exact.
    """

    def __init__(self, columns: int) -> None:
        bits = 23 - (columns - 1).bit_length()
        count = math.ceil(_CHECK_BITS / bits)
        self.probes = randomness.centred_integers(columns, count, bits)
        self.difference = torch.zeros_like(self.probes)  # qᵀ(qΓ), less the claimed rows' share

    def subtract_claim(self, rows: Tensor, start: int) -> None:
        """Take in rows of the claimed qᵀq from `start` on, zero above the diagonal."""
        stop = start + len(rows)
        self.difference[start:stop] -= rows @ self.probes[:stop]
        self.difference[start:stop] += rows.diagonal(start)[:, None] * self.probes[start:stop]
        self.difference[:stop] -= rows.T @ self.probes[start:stop]

    @property
    def passed(self) -> bool:
        return not bool(self.difference.any())
