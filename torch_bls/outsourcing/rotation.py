"""The default protocol: A' = PAQ with secret rotations, streamed, and solved in one round."""

import itertools
from typing import Self

import torch
from torch import Tensor

from torch_bls.cloud.messages import Executor
from torch_bls.memory import zeros
from torch_bls.outsourcing.keys import Rotation
from torch_bls.outsourcing.system import OutsourcedSystem, ProtocolOptions
from torch_bls.ridge.gram import add_padded, pad_columns
from torch_bls.ridge.report import Meter


class RotationSystem(OutsourcedSystem):
    protocol = "rotation"

    def __init__(
        self, cloud: Executor, columns: int, options: ProtocolOptions, meter: Meter
    ) -> None:
        super().__init__(cloud, columns, options, meter)
        with meter.phase("blinding"):
            self._Q = Rotation.random(columns)
        self._rhs = zeros(columns, 0, torch.float64)  # B = A'ᵀPY
        self._chunk_sizes: list[int] = []
        self._waiting: _Waiting | None = None

    def fork(self, meter: Meter) -> Self:
        twin = super().fork(meter)
        twin._chunk_sizes = list(self._chunk_sizes)
        return twin

    def _add_rows(self, A: Tensor, Y: Tensor) -> None:
        # A chunk leaves only once half a chunk more is waiting, so the last one is never short.
        chunk_rows = self._options.chunk_rows
        capacity = chunk_rows + max(-(-chunk_rows // 2), self._held_back())
        A, Y = A.cpu(), Y.cpu()
        while len(A):
            with self.meter.phase("blinding"):
                waiting = self._waiting = self._waiting or _Waiting(self._Q, capacity, A)
                room = capacity - len(waiting.Y)
                waiting.add(A[:room], Y[:room])
            A, Y = A[room:], Y[room:]
            if len(waiting.Y) == capacity:
                self._send(waiting.AQ[:chunk_rows], waiting.Y[:chunk_rows])
                waiting.drop(chunk_rows)

    def _held_back(self) -> int:
        """Nothing of an increment may leave before it is known to be large enough."""
        return (
            self._options.min_increment_rows - self._options.chunk_rows
            if self._rows_before_fork
            else 0
        )

    def _end_rows(self) -> None:
        self._refuse_small_increment()
        waiting, self._waiting = self._waiting, None
        if waiting is not None:
            parts = -(-len(waiting.Y) // self._options.chunk_rows)
            AQ = waiting.AQ[: len(waiting.Y)]
            for rows, Y in zip(AQ.tensor_split(parts), waiting.Y.tensor_split(parts), strict=True):
                self._send(rows, Y)

    def _send(self, AQ: Tensor, Y: Tensor) -> None:
        with self.meter.phase("blinding"):
            P, blinded = (
                Rotation.random(len(AQ)),
                self._buffers.take(len(AQ), self.columns, AQ.dtype),
            )
            P.to(AQ.dtype).multiply(AQ, blinded)
            PY = P @ Y
        # From the very values that were sent, so the certificate is about the cloud's problem.
        with self.meter.phase("verification"):
            self._rhs = add_padded(self._rhs, self._verifier.add_rows(blinded, PY))
        with self.meter.phase("waiting"):
            self._uploader.submit(blinded)
        self._chunk_sizes.append(len(AQ))

    def _solve(self, ridge: float) -> Tensor:
        self._finish_upload(ridge)
        return self._solve_rotated(self._rhs, ridge)

    def _pseudoinverse(self, A: Tensor, ridge: float) -> Tensor:
        self._finish_upload(ridge)
        # Each chunk's rows go up again as right-hand sides, so the worker need keep none.
        transposed = zeros(len(A), self.columns, torch.float64)
        for low, high in itertools.pairwise([0, *itertools.accumulate(self._chunk_sizes)]):
            with self.meter.phase("blinding"):
                B = self._Q.T @ A[low:high].cpu().double().T
            transposed[low:high] = self._solve_rotated(B, ridge).T
        return transposed.T

    def _solve_rotated(self, B: Tensor, ridge: float) -> Tensor:
        """Q(G' + λI)⁻¹B, verified. The cloud sees only B' = BM."""
        with self.meter.phase("blinding"):
            M = Rotation.random(B.shape[1])
            blinded = zeros(len(B), B.shape[1], torch.float64)
            M.T.multiply(B.T, blinded.T)
        with self.meter.phase("verification"):
            probed = self._verifier.probes.T @ blinded
        n, outputs = B.shape
        flops = n**3 // 3 + 2 * n**2 * outputs

        def ask(afresh: bool) -> Tensor:
            with self.meter.phase("waiting"):
                W = self._job.fetch(
                    "solve", (n, outputs), {"rhs": blinded}, ridge=ridge, afresh=afresh, flops=flops
                )
            with self.meter.phase("verification"):
                self._record_bound(ridge, self._verifier.certify(W, probed, ridge, self.rounding))
            return W

        W = self._until_verified(ask)
        with self.meter.phase("recovery"):
            return self._Q @ (M @ W.T).T


class _Waiting:
    """Rows whose columns are mixed already, waiting for enough company to be mixed with."""

    def __init__(self, Q: Rotation, capacity: int, like: Tensor) -> None:
        self._Q_transposed = Q.T.to(like.dtype)
        self._capacity = capacity
        self.AQ = zeros(0, like.shape[1], like.dtype)
        self.Y = zeros(0, 0, torch.float64)

    def add(self, A: Tensor, Y: Tensor) -> None:
        low, high = len(self.Y), len(self.Y) + len(A)
        if high > len(self.AQ):
            # Pages are claimed as they are touched; the cap is for a chunk_rows far above the data.
            rows = min(self._capacity, max(2 * high, 16_384))
            self.AQ, old = zeros(rows, A.shape[1], self.AQ.dtype), self.AQ
            self.AQ[:low] = old[:low]
        self._Q_transposed.multiply(A.to(self.AQ.dtype).T, self.AQ[low:high].T)
        self.Y = torch.cat([pad_columns(self.Y, Y.shape[1]), Y.double()])

    def drop(self, rows: int) -> None:
        rest = self.AQ[rows : len(self.Y)]
        self.AQ[: len(rest)] = rest if len(rest) <= rows else rest.clone()
        self.Y = self.Y[rows:]
