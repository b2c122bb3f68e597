"""The protocol with a proof: three workers square additive shares, and the client solves.

For integers q and a mask R, (q + R)ᵀ(q + R) + (q − R)ᵀ(q − R) − 2RᵀR = 2qᵀq modulo 2³².
Which messages are sent, and how large they are, depends on the sizes alone.
"""

import dataclasses
import math
from typing import Self

import torch
from torch import Tensor

from torch_bls.arrays import norm
from torch_bls.cloud.messages import Executor
from torch_bls.errors import IllConditionedError
from torch_bls.memory import zeros
from torch_bls.outsourcing import randomness, rounding
from torch_bls.outsourcing.options import ProtocolOptions
from torch_bls.outsourcing.sharing.check import ExactCheck
from torch_bls.outsourcing.sharing.grid import Grid
from torch_bls.outsourcing.sharing.share_holders import ShareHolders, cheated
from torch_bls.outsourcing.system import OutsourcedSystem
from torch_bls.ridge.gram import add_gram, add_padded, enlarged, pad_columns, spans, thin_products
from torch_bls.ridge.local import LocalSystem
from torch_bls.ridge.report import Meter
from torch_bls.ridge.system import Problem, round_ridge_up

# Longer segments need a coarser grid; shorter ones cost more downloads of the sums.
_SEGMENT_ROWS_PER_COLUMN = 4
_MOST_ROWS = 2**16  # of a chunk or a segment


class SharingSystem(OutsourcedSystem, LocalSystem):
    """A local system whose Gram matrix is summed elsewhere."""

    protocol = "sharing"
    shows_only_sizes = True

    def __init__(
        self, cloud: Executor, problem: Problem, options: ProtocolOptions, meter: Meter
    ) -> None:
        super().__init__(dataclasses.replace(problem, device=torch.device("cpu")), meter)
        self._cloud, self._tolerance, self._few = cloud, options.tolerance, None
        self._chunk_rows = min(options.chunk_rows, problem.rows or _MOST_ROWS, _MOST_ROWS)
        wanted = min(_SEGMENT_ROWS_PER_COLUMN * self.columns, _MOST_ROWS)
        self._segment_rows = self._chunk_rows * max(1, wanted // self._chunk_rows)
        self._noise = torch.zeros(self.columns, dtype=torch.float64, device="cpu")  # by column
        self._begin()

    def _begin(self) -> None:
        self._workers = ShareHolders(self._cloud, self.columns, self._chunk_rows, self.meter)
        self._segment: _Segment | None = None
        self._A, self._Y = zeros(0, self.columns, self.problem.dtype), zeros(0, 0, torch.float64)

    def fork(self, meter: Meter) -> Self:
        twin = super().fork(meter)
        twin._factor = None
        twin._begin()
        return twin

    def widen(self, columns: int, meter: Meter) -> None:
        return None  # new columns would not be rounded alike with the old sums

    def close(self) -> None:
        self._workers.close()

    def local_state(self) -> LocalSystem:
        local = LocalSystem(self.problem, self.meter)
        local.restore(self.totals(), self.rows, self.trace)
        return local

    def take_over(self, saved: LocalSystem) -> None:
        totals = saved.totals()
        gram = enlarged(totals["gram"].cpu(), self.columns)
        self.restore({**totals, "gram": gram}, saved.rows, saved.trace)

    def smallest_ridge(self) -> float:
        by_rounding = self.rows * float(self._noise.median()) ** 2 / 4
        return max(super().smallest_ridge(), self._solve_error(1.0) / self._tolerance, by_rounding)

    def _add_rows(self, A: Tensor, Y: Tensor) -> None:
        A, Y = A.cpu(), Y.cpu().double()
        while len(A):
            if len(self._Y) == self._chunk_rows:
                self._send(is_last=False)
            if not len(self._A):
                self._A = zeros(self._chunk_rows, self.columns, self._A.dtype)
            held, count = len(self._Y), min(len(A), self._chunk_rows - len(self._Y))
            with self.meter.phase("blinding"):
                self._A[held : held + count] = A[:count]
                self._Y = torch.cat([pad_columns(self._Y, Y.shape[1]), Y[:count]])
            A, Y = A[count:], Y[count:]

    def _end_rows(self) -> None:
        self._send(is_last=True)
        self._A = self._A[:0].clone()
        self._workers.close()  # the client has all the sums

    def _send(self, is_last: bool) -> None:
        A, Y, self._Y = self._A[: len(self._Y)], self._Y, self._Y[:0]
        with self.meter.phase("blinding"):
            if self._segment is None:
                grid = Grid(A, len(A) if is_last else self._segment_rows)
                self._segment = _Segment(grid, ExactCheck(self.columns))
                self._noise = self._noise.maximum(grid.steps / 2)
            segment = self._segment
            q = self._buffers.take(self._chunk_rows, self.columns, torch.float32)[: len(A)]
            left_out = segment.grid.round(A, q)
        with self.meter.phase("verification"):
            sketch, rhs = thin_products(q, segment.check.probes, Y)
            segment.check.difference += sketch
            self.rhs = add_padded(self.rhs, rhs * segment.grid.steps[:, None])
        self._workers.deal(q)
        if left_out.any():
            with self.meter.phase("gram"):
                add_gram(self.sums["gram"], A[left_out])
                self._add_rhs(A[left_out], Y[left_out])
        segment.rows += len(A)
        if is_last or segment.rows == self._segment_rows:
            self._collect(segment)
            self._segment = None

    def _collect(self, segment: "_Segment") -> None:
        """Add the segment's Gram matrix. Only the workers' errors decide whether this fails."""
        steps, is_even = segment.grid.steps, True
        for start, panels in self._workers.sums():
            with self.meter.phase("recovery"):
                for low, high in spans(len(panels[0]), 32):
                    first, stop = start + low, start + high
                    G1, G2, G3 = (panel[low:high, :stop] for panel in panels)
                    doubled = (G1 + G2).sub_(G3, alpha=2)
                    is_even &= not bool((doubled & 1).any())
                    rows = (doubled >> 1).double()
                    rows[:, first:].tril_()
                    segment.check.subtract_claim(rows, first)
                    target = self.sums["gram"][first:stop, :stop]
                    target.addcmul_(rows.mul_(steps[:stop]), steps[first:stop, None])
        if not (is_even and segment.check.passed):
            raise cheated("they do not match the rows that were sent")

    def _solve(self, ridge: float) -> Tensor:
        bound = self._solve_error(ridge)
        if not bound <= self._tolerance:
            suggested = round_ridge_up(max(self.smallest_ridge(), 2 * ridge, 1e-150))
            raise IllConditionedError(
                f"ridge={ridge:.3g} is too small for the tolerance of {self._tolerance:g}. The "
                f"workers are not at fault. Use ridge={suggested:g} or more, or LocalRidgeSolver.",
                suggested,
            )
        W, B = super()._solve(ridge), self.rhs[:, self.noise_columns :]
        self._record_bound(ridge, bound)
        with self.meter.phase("verification"):
            # Steps differ by column, so the noise is weighed by what it meets: W, and the inverse.
            probes = randomness.normal(self.columns, rounding.GAIN_PROBES)
            probed = self._inverse_times(
                torch.cat([probes, probes * self._noise[:, None]], 1), ridge
            )
            inverse, noisy = (norm(X) / math.sqrt(X.shape[1]) for X in probed.chunk(2, dim=1))
            noise = max(noisy / inverse, norm(W * self._noise[:, None]) / (norm(W) or 1.0))
            residual = rounding.residual_norm(self.target_norm, W, B, bound)
        self._record_rounding(ridge, noise, self.target_norm, norm(B), norm(W), residual, inverse)
        return W

    def _solve_error(self, ridge: float) -> float:
        """The sums are exact, so only the client's own Cholesky rounds."""
        return 8 * self.rounding(self.trace) / ridge if ridge else math.inf


@dataclasses.dataclass
class _Segment:
    """Rows that share a grid, and whose sums are collected together."""

    grid: Grid
    check: ExactCheck
    rows: int = 0
