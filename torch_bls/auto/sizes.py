"""The one trial that sizes blocks of nodes beside each other.

Making a block smaller is the same as giving it a larger ridge. So each block gets a ridge of its
own, and the ridges with the least error on unseen rows say how large the blocks should be.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bls.auto.margins import Trial
from torch_bls.ridge import blas
from torch_bls.ridge.gram import add_gram, mirrored

# A block's ridge is a power of this, times the block's own energy: its sum of squares in a row.
_STEP = 4.0
_MOST_POWER = 5  # either way. Under the least ridge, float32's rounding would decide.
_LEAST_GAIN = 1e-3  # of the error, so that rounding does not decide between equals

Powers = tuple[float, ...]  # one for each block


class Examples(NamedTuple):
    x: Tensor
    Y: Tensor
    weight: Tensor  # with a mean of one


class Sizing(NamedTuple):
    trial: Trial
    powers: Powers

    @property
    def shares(self) -> list[float]:
        """Each later block's energy over the first's, at which one ridge does what these do."""
        first, *others = self.powers
        return [_STEP ** (first - power) for power in others]

    @property
    def ridge(self) -> float:
        """That one ridge, in units of a whole row's energy."""
        return _STEP ** self.powers[0] / (1 + sum(self.shares))


class SizeTrials:
    """The examples hold nodes, and a block is given as the places of its columns.

    Each row is judged by a fit on all the others. Nodes that have seen the targets would flatter
    that, so rows that they have not seen are then held out, and judged by a fit on the rest.
    """

    def __init__(
        self,
        examples: Examples,
        observations: Tensor | None = None,
        is_held_out: Tensor | None = None,
    ) -> None:
        """Of the `observations` that a row stands for, only one is left out."""
        x, Y, weight = examples
        root = weight.sqrt()[:, None]
        self._A = torch.cat([x, torch.ones_like(x[:, :1])], dim=1).mul_(root.to(x))
        self._constant = torch.tensor([x.shape[1]], device="cpu")
        self._energies = torch.linalg.vector_norm(self._A, dim=0).square() / len(x)
        Y = (Y - weight @ Y / len(Y)) * root
        self._Y = (Y / (float(Y.norm()) / len(Y) ** 0.5 or 1.0)).to(x)
        self._observations = torch.ones_like(weight) if observations is None else observations
        self._is_held_out = is_held_out

    def trial(self, blocks: Sequence[Tensor], powers: Powers) -> Trial:
        return self._judge(blocks)(powers)

    def best(self, blocks: Sequence[Tensor], shares: Sequence[float]) -> tuple[Sizing, Sizing]:
        """The best ridge at these shares of the later blocks, and then the best at any shares."""
        trial_at = functools.cache(self._judge(blocks))
        start = (0.0, *(-math.log(share, _STEP) for share in shares))
        numbers = range(len(blocks))
        given = _descended(trial_at, start, moved=numbers)
        best = given
        previous = None
        while best != previous:
            previous = best
            for number in reversed(numbers):
                best = _descended(trial_at, best, moved=[number])
        return Sizing(trial_at(given), given), Sizing(trial_at(best), best)

    def _judge(self, blocks: Sequence[Tensor]) -> Callable[[Powers], Trial]:
        """What the ridges have in common is worked out once."""
        blocks = [*blocks, self._constant]
        energies = [float(self._energies[block].sum()) or 1.0 for block in blocks]
        observations = self._observations
        if self._is_held_out is not None:
            observations = observations[self._is_held_out]
            residuals_at = self._by_columns(blocks)
        elif len(self._A) > sum(map(len, blocks)):
            residuals_at = self._by_columns(blocks)
        else:
            residuals_at = self._by_rows(blocks)

        def trial_at(powers: Powers) -> Trial:
            powers = (*powers, min(powers))  # so that the intercept is hardly shrunk
            pairs = zip(powers, energies, strict=True)
            residuals = residuals_at([_STEP**power * energy for power, energy in pairs])
            if residuals is None:  # the ridges are too small for the arithmetic
                return Trial(torch.full_like(observations, math.inf), observations)
            return Trial(residuals.double().square().sum(dim=1), observations)

        return trial_at

    @functools.cached_property
    def _sums(self) -> tuple[Tensor, Tensor]:
        """AᵀA and AᵀY, of the rows that are fitted."""
        rows = slice(None) if self._is_held_out is None else ~self._is_held_out
        A = self._A[rows]
        gram = A.new_zeros(A.shape[1], A.shape[1])
        add_gram(gram, A)
        return mirrored(gram), A.T @ self._Y[rows]

    def _by_columns(self, blocks: list[Tensor]) -> Callable[[list[float]], Tensor | None]:
        places = torch.cat(blocks)
        widths = torch.tensor([len(block) for block in blocks], device="cpu")
        gram, rhs = self._sums
        gram = gram.index_select(0, places).index_select(1, places)
        judged = slice(None) if self._is_held_out is None else self._is_held_out
        A = self._A[judged].index_select(1, places)

        def residuals_at(ridges: list[float]) -> Tensor | None:
            lower = gram.clone()
            lower.diagonal().add_(gram.new_tensor(ridges).repeat_interleave(widths))
            if not blas.potrf(lower):
                return None
            W = rhs[places]
            blas.trsm(lower, W)
            blas.trsm(lower, W, transpose=True)
            residuals = self._Y[judged] - A @ W
            if self._is_held_out is not None:
                return residuals
            halves = A.T.clone()
            blas.trsm(lower, halves)
            return self._left_out(residuals, unexplained=1 - halves.square_().sum(dim=0))

        return residuals_at

    def _by_rows(self, blocks: list[Tensor]) -> Callable[[list[float]], Tensor | None]:
        """With fewer rows than columns, the rows' products with each other are the smaller."""
        parts = (self._A.index_select(1, block) for block in blocks)
        products = [part @ part.T for part in parts]

        def residuals_at(ridges: list[float]) -> Tensor | None:
            lower = torch.eye(len(self._A), dtype=self._A.dtype, device="cpu")
            for product, ridge in zip(products, ridges, strict=True):
                lower.add_(product, alpha=1 / ridge)
            if not blas.potrf(lower):
                return None
            inverse = torch.cholesky_inverse(lower.tril_())
            return self._left_out(inverse @ self._Y, unexplained=inverse.diagonal())

        return residuals_at

    def _left_out(self, residuals: Tensor, unexplained: Tensor) -> Tensor:
        """Without a share f of a row whose leverage is h, its residual r becomes r / (1 − f h)."""
        share = 1 / self._observations
        remaining = share * unexplained.double().clamp(min=0) + (1 - share)
        return residuals / remaining[:, None]


def side_by_side(widths: Sequence[int]) -> list[Tensor]:
    """The places of blocks of these widths."""
    return list(torch.arange(sum(widths), device="cpu").split(list(widths)))


def _descended(trial_at: Callable[[Powers], Trial], start: Powers, moved: Sequence[int]) -> Powers:
    """Those blocks' ridges move together, for as long as a step lowers the error."""
    best = start
    for step in (1, -1):
        while True:
            rival = tuple(power + step * (number in moved) for number, power in enumerate(best))
            if any(step * rival[number] > _MOST_POWER for number in moved):
                break
            if not trial_at(rival).error < (1 - _LEAST_GAIN) * trial_at(best).error:
                break
            best = rival
    return best
