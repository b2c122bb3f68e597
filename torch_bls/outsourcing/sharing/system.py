"""The protocol with a proof: three workers square additive shares, and the client solves.

For integers q and a mask R, (q + R)ᵀ(q + R) + (q − R)ᵀ(q − R) − 2RᵀR = 2qᵀq modulo 2³².
Which messages are sent, and how large they are, depends on the sizes alone.
"""

import dataclasses
import functools

import numpy as np
import torch
from torch import Tensor

from torch_bls.cloud.messages import Executor
from torch_bls.errors import IllConditionedError
from torch_bls.memory import require_square_matrices, zeros
from torch_bls.outsourcing.chunk_size import rows_that_fit
from torch_bls.outsourcing.options import ProtocolOptions
from torch_bls.outsourcing.sharing.check import ExactCheck
from torch_bls.outsourcing.sharing.grid import Grid
from torch_bls.outsourcing.sharing.share_holders import ShareHolders, cheated
from torch_bls.outsourcing.system import OutsourcedSystem
from torch_bls.ridge.gram import add_gram, add_padded, enlarged, pad_columns, spans
from torch_bls.ridge.local import LocalSystem
from torch_bls.ridge.report import Meter
from torch_bls.ridge.sums import Sums
from torch_bls.ridge.system import Problem, round_ridge_up
from torch_bls.ridge.thin import thin_products

# Longer segments need a coarser grid; shorter ones cost more downloads of the sums.
_SEGMENT_ROWS_PER_COLUMN = 4
_MOST_ROWS = 2**16  # of a chunk or a segment
_BYTES_PER_ENTRY = 32  # of a chunk: as floats, as integers, and as shares on their way
_STRIP_ROWS = 32  # of a panel, that are recovered at a time


class SharingSystem(OutsourcedSystem):
    """The workers sum the Gram matrix. A local system then solves with it.

    That one also sums any rows that come after a pause, since the data has chosen them.
    """

    protocol = "sharing"

    def __init__(
        self,
        cloud: Executor,
        problem: Problem,
        options: ProtocolOptions,
        meter: Meter,
        start: Sums | None = None,
    ) -> None:
        super().__init__(problem, meter, start)
        require_square_matrices(2, self.columns)
        self._gram = zeros(0, 0, torch.float64)
        if start is not None and start.gram is not None:
            self._gram = start.gram.cpu()
        self._gram = enlarged(self._gram, self.columns)
        self._tolerance = options.tolerance
        self._chunk_rows = min(options.chunk_rows, problem.rows or _MOST_ROWS, _MOST_ROWS)
        self._segment: _Segment | None = None
        self._is_with_workers = True
        self._A = zeros(0, self.columns, problem.dtype)
        self._Y = zeros(0, 0, torch.float64)
        self._workers = ShareHolders(cloud, self.columns, self._chunk_rows, meter)

    def make_room(self, other_bytes: int) -> None:
        require_square_matrices(1, self.columns, other_bytes=other_bytes)  # for the factor, later
        row_bytes = _BYTES_PER_ENTRY * self.columns
        sums_bytes = 8 * self.columns**2  # as they come back
        self._chunk_rows = rows_that_fit(self._chunk_rows, row_bytes, other_bytes + sums_bytes)

    def solve(self, ridge: float) -> Tensor:
        # The workers' sums are exact. That leaves the client's Cholesky, and earlier sums.
        bound = self._local.solve_error(ridge)
        if not bound <= self._tolerance:
            suggested = round_ridge_up(max(self.smallest_ridge(), 2 * ridge, 1e-150))
            raise IllConditionedError(
                f"ridge={ridge:.3g} is too small for the tolerance of {self._tolerance:g}. The "
                f"workers are not at fault. Use ridge={suggested:g} or more, or LocalRidgeSolver.",
                suggested,
            )
        W = self._local.solve(ridge)
        self._record_bound(ridge, bound)
        self._rounding_effects = self._local._rounding_effects
        return W

    def pseudoinverse(self, A: Tensor, ridge: float) -> Tensor:
        return self._local.pseudoinverse(A, ridge)

    def apply_inverse(self, X: Tensor, ridge: float) -> Tensor:
        return self._local.apply_inverse(X, ridge)

    def leverages(self, X: Tensor, ridge: float) -> Tensor:
        return self._local.leverages(X, ridge)

    def replace_rhs(self, rhs: Tensor) -> None:
        self.rhs = rhs
        self._local.replace_rhs(rhs)

    def sums(self) -> Sums:
        if self._is_with_workers:
            return self._workers_sums()
        return dataclasses.replace(self._local.sums(), factor=None)

    def _workers_sums(self) -> Sums:
        return Sums(
            rows=self.rows,
            faded_rows=self.faded_rows,
            trace=self.trace,
            rhs=self.rhs,
            energy=self.energy,
            gram=self._gram,
            rounding=self.rounding,
            corrections=self.corrections,
        )

    def close(self) -> None:
        self._workers.close()

    def smallest_ridge(self) -> float:
        return max(super().smallest_ridge(), self._local.solve_error(1.0) / self._tolerance)

    @property
    def _segment_rows(self) -> int:
        wanted = min(_SEGMENT_ROWS_PER_COLUMN * self.columns, _MOST_ROWS)
        return self._chunk_rows * max(1, wanted // self._chunk_rows)

    @functools.cached_property
    def _local(self) -> LocalSystem:
        """Once the rows have ended."""
        return LocalSystem(self.problem, self.meter, self._workers_sums())

    def _add_rows(self, A: Tensor, Y: Tensor, weight: np.ndarray) -> None:
        A = A.cpu()
        Y = Y.cpu().double()
        if not self._is_with_workers:
            self._local.add_rows(A, Y, weight)
            self.rhs = self._local.rhs
            return
        while len(A):
            if len(self._Y) == self._chunk_rows:
                self._send(is_last=False)
            if not len(self._A):
                self._A = zeros(self._chunk_rows, self.columns, self._A.dtype)
            held = len(self._Y)
            count = min(len(A), self._chunk_rows - held)
            with self.meter.phase("blinding"):
                self._A[held : held + count] = A[:count]
                self._Y = torch.cat([pad_columns(self._Y, Y.shape[1]), Y[:count]])
            A = A[count:]
            Y = Y[count:]

    def _end_rows(self) -> None:
        if not self._is_with_workers:
            self._local.end_rows()
            return
        self._is_with_workers = False
        self._send(is_last=True)
        self._A = self._A[:0].clone()
        self._workers.close()  # the client has all the sums

    def _send(self, is_last: bool) -> None:
        Y = self._Y
        A = self._A[: len(Y)]
        self._Y = Y[:0]
        with self.meter.phase("blinding"):
            if self._segment is None:
                grid = Grid(A, len(A) if is_last else self._segment_rows)
                self._segment = _Segment(grid, ExactCheck(self.columns))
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
                add_gram(self._gram, A[left_out])
                self.rhs = self.rhs + A[left_out].double().T @ Y[left_out]
        self.rounding = self.rounding.with_rows(len(A), segment.grid.steps / 2)
        segment.rows += len(A)
        if is_last or segment.rows == self._segment_rows:
            self._collect(segment)
            self._segment = None

    def _collect(self, segment: "_Segment") -> None:
        """Add the segment's Gram matrix. Only the workers' errors decide whether this fails."""
        steps = segment.grid.steps
        is_even = True
        for start, panels in self._workers.sums():
            with self.meter.phase("recovery"):
                for low, high in spans(len(panels[0]), _STRIP_ROWS):
                    first = start + low
                    stop = start + high
                    G1, G2, G3 = (panel[low:high, :stop] for panel in panels)
                    doubled = (G1 + G2).sub_(G3, alpha=2)  # 2qᵀq, since int32 wraps
                    if (doubled & 1).any():
                        is_even = False
                    rows = (doubled >> 1).double()
                    rows[:, first:].tril_()
                    segment.check.subtract_claim(rows, first)
                    rows *= steps[:stop]
                    self._gram[first:stop, :stop].addcmul_(rows, steps[first:stop, None])
        if not (is_even and segment.check.passed):
            raise cheated("they do not match the rows that were sent")


@dataclasses.dataclass
class _Segment:
    """Rows that share a grid, and whose sums are collected together."""

    grid: Grid
    check: ExactCheck
    rows: int = 0
