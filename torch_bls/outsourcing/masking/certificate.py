"""Bounding the error of an answer without the Gram matrix. docs/security.md derives the bound."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bls.arrays import norm
from torch_bls.errors import IllConditionedError
from torch_bls.outsourcing import randomness
from torch_bls.outsourcing.job_handle import Rejected
from torch_bls.outsourcing.system import FAILURE_PROBABILITY
from torch_bls.ridge.system import round_ridge_up
from torch_bls.ridge.thin import thin_products

PROBES = 16

_ROUNDING_LEVEL = 8  # a residual within this many allowances accuses nobody
_GRAM_ROUNDING_LEVEL = 64


@dataclass
class Ledger:
    """The verdicts given under one set of probes. Each tells the cloud a little about them."""

    checks: int = 0
    refusals: int = 0

    def safety_factor(self) -> float:
        """F such that ‖R‖ ≤ F‖ΓᵀR‖/√k, but for this check's share of the failure probability.

        The shares sum to one over every history of verdicts, so the probability covers the whole
        life of the probes against a cloud that adapts.
        """
        t = self.checks + 1
        r = self.refusals
        histories = t * math.comb(t - 1, r) * 2**r
        log_share = math.log(FAILURE_PROBABILITY) - math.log(t * (t + 1) * histories)
        u = math.exp(2 * log_share / PROBES - 1)  # solves (u·e)^(k/2) = share
        return 1 / math.sqrt(u)


class GramError(NamedTuple):
    size: float  # about its Frobenius norm
    bound: float  # on its spectral norm, but for the check's share of the failure probability


class Verifier:
    """Secret probes Γ and the sketch S = GΓ of the rows seen so far.

    `gram_error` is that of the sums which the job began with. No probe can see it any more.
    """

    def __init__(self, columns: int, tolerance: float, gram_error: float = 0.0) -> None:
        self.tolerance = tolerance
        self.gram_error = gram_error
        self.probes = randomness.normal(columns, PROBES)
        self.sketch = torch.zeros_like(self.probes)
        self.ledger = Ledger()
        # Unmixed rows may be equal, and then their rounding errors add up. This is their worst sum
        # in G, which is no sign of cheating.
        self.coherent_rounding = 0.0

    def fork(self) -> "Verifier":
        """A verifier for further rows. The probes are the same, so the ledger is shared."""
        return copy.copy(self)

    def add_rows(
        self, A: Tensor, Y: Tensor, step: float = 1.0, split: tuple[Tensor, Tensor] | None = None
    ) -> tuple[Tensor, float]:
        """Take step · A into the sketch. Returns its product with Y, and about its norm.

        A `split` is amounts and directions, whose product is added to step · A.
        """
        if split is None:
            split = (A[:, :0], A[:0])
        amounts, directions = split
        V = directions.double()
        columns = len(self.probes)
        # The rows are [A | amounts] times [step · I; V], and that factor is applied on both sides.
        probes = torch.cat([step * self.probes, V @ self.probes])
        sketch, rhs = thin_products(A, probes, Y, amounts)
        sketch = step * sketch[:columns] + V.T @ sketch[columns:]
        rhs = step * rhs[:columns] + V.T @ rhs[columns:]
        self.sketch = self.sketch + sketch
        trace = float((self.probes * sketch).sum()) / PROBES
        return rhs, math.sqrt(max(0.0, trace))

    def smallest_ridge(self, rounding: float) -> float:
        # Rounding is yet to come, and gets a wider margin than an error that is known.
        return (4 * self.ledger.safety_factor() * rounding + 2 * self.gram_error) / self.tolerance

    def require_certifiable(self, ridge: float, rounding: Callable[[float], float]) -> None:
        """Fail before asking, if even a zero residual could not be certified."""
        allowance = self._allowance(ridge, rounding)
        least_residual = self.ledger.safety_factor() * allowance + self.gram_error
        if ridge == 0 or least_residual > self.tolerance * ridge:
            self.ledger.checks += 1
            self.ledger.refusals += 1
            raise self.ill_conditioned(ridge, allowance)

    def certify(
        self, W: Tensor, probed_rhs: Tensor, ridge: float, rounding: Callable[[float], float]
    ) -> float:
        """A bound on ‖W − exact‖/‖W‖ for (G + λI)W = B, given ΓᵀB. Raises if it is too large."""
        factor = self.ledger.safety_factor()
        allowance = self._allowance(ridge, rounding)
        self.ledger.checks += 1
        size = norm(W)
        probed_system = (self.sketch + ridge * self.probes).T  # Γᵀ(G + λI)
        residual = norm(probed_system @ W - probed_rhs) / math.sqrt(PROBES)
        if size == 0 and residual == 0:
            return 0.0
        relative = residual / size if 0 < size < math.inf else math.nan
        bound = (factor * (relative + allowance) + self.gram_error) / ridge
        if bound <= self.tolerance:
            return bound
        self.ledger.refusals += 1
        if relative <= _ROUNDING_LEVEL * allowance + self.coherent_rounding:
            raise self.ill_conditioned(ridge, max(allowance, relative))
        if math.isnan(bound):
            raise Rejected("it is zero, NaN, infinite or too large to measure")
        raise Rejected(f"its error bound is {bound:.1e}, over the tolerance of {self.tolerance:g}")

    def check_gram(
        self, G: Tensor, rounding: Callable[[float], float], is_mixed: bool = False
    ) -> GramError:
        """A claimed G is rejected unless ‖G − AᵀA‖ is at the level of rounding."""
        factor = self.ledger.safety_factor()
        self.ledger.checks += 1
        level = _ROUNDING_LEVEL if is_mixed else _GRAM_ROUNDING_LEVEL  # mixed rows round evenly
        allowance = self._allowance(0.0, rounding)
        allowed = level * allowance * math.sqrt(len(G))
        allowed += self.coherent_rounding
        probed_error = (G @ self.probes - self.sketch) / math.sqrt(PROBES)
        error = norm(probed_error)
        if not error <= allowed:
            self.ledger.refusals += 1
            raise Rejected("its Gram matrix does not match the rows that were sent")
        # The error's strongest direction is fixed without Γ, so it shows as a residual does.
        strongest = float(torch.linalg.matrix_norm(probed_error, ord=2))
        return GramError(size=error, bound=factor * (strongest + allowance))

    def _allowance(self, ridge: float, rounding: Callable[[float], float]) -> float:
        # ‖S‖/√k estimates the Gram matrix's Frobenius norm.
        return rounding(norm(self.sketch) / math.sqrt(PROBES) + ridge)

    def ill_conditioned(self, ridge: float, rounding: float) -> IllConditionedError:
        suggested = round_ridge_up(max(self.smallest_ridge(rounding), 2 * ridge, 1e-150))
        cause = "rounding alone"
        if self.gram_error > self.ledger.safety_factor() * rounding:
            cause = "the error that the sums may have gained each time that they were fetched"
        return IllConditionedError(
            f"ridge={ridge:.3g} is too small to certify: {cause} takes the error bound over "
            f"the tolerance of {self.tolerance:g}. The cloud is not at fault. Use "
            f"ridge={suggested:g} or more, a larger tolerance, or LocalRidgeSolver.",
            suggested,
        )
