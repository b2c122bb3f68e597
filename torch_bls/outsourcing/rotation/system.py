"""The default protocol: A' = PAQ with secret rotations, streamed, and solved in one round."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torch_bls.arrays import norm
from torch_bls.cloud.messages import Executor
from torch_bls.errors import IllConditionedError
from torch_bls.memory import require_square_matrices, zeros
from torch_bls.outsourcing import randomness
from torch_bls.outsourcing.masking.system import MaskedSystem
from torch_bls.outsourcing.options import ProtocolOptions
from torch_bls.outsourcing.rotation.keys import Rotation
from torch_bls.outsourcing.rotation.wire_format import RoundedChunk, SplitChunk, Wire
from torch_bls.ridge import rounding_error
from torch_bls.ridge.gram import add_padded, enlarged, mirrored, pad_columns, spans
from torch_bls.ridge.noise_budget import NoiseBudget
from torch_bls.ridge.report import Meter
from torch_bls.ridge.rounding_error import Norms
from torch_bls.ridge.sums import Sums
from torch_bls.ridge.system import Problem, round_ridge_up

_MIXING_UNITS = 2  # the rounding of a mixed entry, in epsilons of the chunk's root mean square


class RotationSystem(MaskedSystem):
    """`rhs` is B = A'ᵀPY, in the cloud's own basis."""

    protocol = "rotation"

    def __init__(
        self,
        cloud: Executor,
        problem: Problem,
        options: ProtocolOptions,
        meter: Meter,
        start: Sums | None = None,
    ) -> None:
        self._wire = Wire.agreed(cloud, options.wire_bits, problem)
        self._mixing = torch.float64 if self._wire.widths == (64,) else problem.dtype
        rows = min(options.chunk_rows, problem.rows or options.chunk_rows)
        outputs = min(problem.outputs, options.chunk_rows) + rounding_error.GAIN_PROBES
        # An eighth more, for the strong directions.
        chunk_bytes = rows * (self._wire.usual_bits + self._wire.splits) // 8
        super().__init__(cloud, problem, options, meter, max(chunk_bytes, 8 * outputs), start)
        with meter.phase("blinding"):
            self._Q = Rotation.random_for_columns(self.columns).T  # whose transpose is the faster
        self._chunk_sizes: list[int] = []
        self._waiting: _Waiting | None = None
        if start is not None:
            try:
                self._upload(start)
            except BaseException:
                self.close()
                raise

    def fork(self, meter: Meter) -> Self:
        twin = super().fork(meter)
        twin._chunk_sizes = list(self._chunk_sizes)
        return twin

    def calibrate(
        self, sample: Callable[[], tuple[Tensor, Tensor]], given_ridge: float | None
    ) -> None:
        if self.rounding.budget is None and self._wire.widths[0] < 32:
            with self.meter.phase("calibration"):
                budget = NoiseBudget.measured(*sample(), given_ridge)
            self.rounding = dataclasses.replace(self.rounding, budget=budget)

    def sums(self) -> Sums:
        """The worker's sums, verified against the sketch, and with the keys taken off."""
        require_square_matrices(1, self.columns)
        gram = self._until_verified(lambda afresh: self._verified_gram())
        return Sums(
            rows=self.rows,
            trace=self.trace,
            rhs=self._Q @ self.rhs,
            energy=self.energy,
            gram=_turned(self._Q, gram),
            rounding=self.rounding,
        )

    def _verified_gram(self) -> Tensor:
        gram = zeros(self.columns, self.columns, torch.float64)
        for start, stop in spans(self.columns, self._job.panel_rows()):
            place: dict[str, Any] = {"start": start, "stop": stop, "width": stop}
            gram[start:stop, :stop] = self._job.fetch(
                "read_gram", (stop - start, stop), {}, **place
            )
        self._verifier.check_gram(mirrored(gram), self._float64_error, is_mixed=True)
        return gram

    def _upload(self, start: Sums) -> None:
        assert start.gram is not None
        with self.meter.phase("blinding"):
            gram = mirrored(enlarged(start.gram.cpu(), self.columns))
            gram = mirrored(_turned(self._Q.T, gram))
            self._verifier.sketch = gram @ self._verifier.probes
            self.rhs = self._Q.T @ self.rhs
        with self.meter.phase("waiting"):
            for low, high in spans(self.columns, self._job.panel_rows()):
                panel = {"rows": gram[low:high, :high].clone()}
                index = self._job.next_index()
                self._job.send("add_gram", panel, start=low, stop=high, index=index)

    def _add_rows(self, A: Tensor, Y: Tensor) -> None:
        # Half a chunk is held back to the end, so that the last chunk is never short.
        held_back = -(-self._options.chunk_rows // 2)
        capacity = held_back + self._options.chunk_rows
        A, Y = A.cpu(), Y.cpu()
        if self.problem.sign_columns and not (has_weight := Y[:, 0] != 0).all():
            A, Y = A[has_weight], Y[has_weight]  # rows of zeros would hide no other row
        while len(A):
            with self.meter.phase("blinding"):
                waiting = self._waiting = self._waiting or _Waiting(self._Q, capacity, self._mixing)
                room = capacity - len(waiting.Y)
                waiting.add(A[:room], Y[:room])
            A, Y = A[room:], Y[room:]
            if len(waiting.Y) == capacity:
                self._send(waiting.AQ[held_back:capacity], waiting.Y[held_back:])
                waiting.Y = waiting.Y[:held_back]

    def _end_rows(self) -> None:
        waiting, self._waiting = self._waiting, None
        if waiting is not None:
            parts = -(-len(waiting.Y) // self._options.chunk_rows)
            AQ = waiting.AQ[: len(waiting.Y)]
            for rows, Y in zip(AQ.tensor_split(parts), waiting.Y.tensor_split(parts), strict=True):
                self._send(rows, Y)
        self._finish_upload()

    def _send(self, chunk: Tensor, Y: Tensor) -> None:
        """Mix the rows of `chunk` where they are, then round and send them."""
        with self.meter.phase("blinding"):
            P = Rotation.random(len(chunk))
            P.to(chunk.dtype).multiply(chunk, chunk)
            PY, split = P @ Y, SplitChunk(chunk, self._wire.splits)
            bits = self._narrowest_harmless(split)
            rounded = RoundedChunk(split, bits, self._buffers)
        # From the very values that are sent, so the certificate is about the cloud's problem.
        with self.meter.phase("verification"):
            rhs, size = self._verifier.add_rows(
                rounded.strips(), PY, rounded.step, split.directions
            )
            self.rhs = add_padded(self.rhs, rhs)
        typical = size / math.sqrt(chunk.numel())
        noise = split.noise(bits) + _MIXING_UNITS * torch.finfo(self._mixing).eps * typical
        self._note_rounding(len(chunk), noise, bits)
        with self.meter.phase("waiting"):
            self._uploader.submit(rounded.tensors, **rounded.params)
        self._chunk_sizes.append(len(chunk))

    def _note_rounding(self, rows: int, noise: float, bits: int) -> None:
        # Q spreads the noise evenly over the columns.
        column_noise = self.rhs.new_full((self.columns,), noise)
        rounding = self.rounding.with_rows(rows, column_noise)
        widest = max(rounding.wire_bits or 0, bits)
        self.rounding = dataclasses.replace(rounding, wire_bits=widest)

    def _narrowest_harmless(self, split: SplitChunk) -> int:
        *narrow, widest = self._wire.widths
        budget = self.rounding.budget
        limits = (0.0, 0.0) if budget is None else budget.limits()
        for bits, limit in zip(narrow, limits, strict=False):
            if self.rounding.noise_ridge + len(split.rest) * split.noise(bits) ** 2 <= limit:
                return bits
        return widest

    @property
    def _worst_noise(self) -> float:
        noise = self.rounding.noise
        return 0.0 if noise is None else float(noise.max())

    def solve(self, ridge: float) -> Tensor:
        B = self._target_rhs
        W, inverse = self._solve_and_gauge(B, ridge)
        residual = rounding_error.residual_norm(self._target_norm, W, B, self._bounds[ridge])
        norms = Norms(self._target_norm, norm(B), norm(W), residual, inverse)
        self._record_rounding(ridge, self._worst_noise, norms)
        with self.meter.phase("recovery"):
            return self._Q @ W

    def pseudoinverse(self, A: Tensor, ridge: float) -> Tensor:
        # Each chunk's rows go up again as right-hand sides, so the worker need keep none.
        transposed, inverse = zeros(len(A), self.columns, torch.float64), math.inf
        for low, high in itertools.pairwise([0, *itertools.accumulate(self._chunk_sizes)]):
            with self.meter.phase("blinding"):
                B = self._Q.T @ A[low:high].cpu().double().T
            W, inverse = self._solve_and_gauge(B, ridge)
            with self.meter.phase("recovery"):
                transposed[low:high] = (self._Q @ W).T
        rank = math.sqrt(min(A.shape))  # these right-hand sides are not rounded, so ‖ÃW‖ counts
        norms = Norms(rank, math.sqrt(self.trace), norm(transposed), rank, inverse)
        self._record_rounding(ridge, self._worst_noise, norms)
        return transposed.T

    def apply_inverse(self, X: Tensor, ridge: float) -> Tensor:
        return self._ask(X, ridge)[0]

    def _solve_and_gauge(self, B: Tensor, ridge: float) -> tuple[Tensor, float]:
        """(G' + λI)⁻¹B, and an estimate from above of that inverse's Frobenius norm."""
        probes = randomness.normal(self.columns, rounding_error.GAIN_PROBES)
        # So faint that their solution is small beside B's, and costs the certificate nothing.
        scale = norm(B) / norm(probes) * ridge / (self.trace + ridge) / 8 if ridge else 0.0
        both, bound = self._ask(torch.cat([B, probes * scale], dim=1), ridge)
        W, probed = both[:, : B.shape[1]], both[:, B.shape[1] :]
        slack = (bound + 2**-48) * norm(both)
        self._record_bound(ridge, bound * norm(both) / norm(W) if norm(W) else 0.0)
        return W, (norm(probed) + slack) / (
            scale * math.sqrt(probed.shape[1])
        ) if scale else math.inf

    def _ask(self, B: Tensor, ridge: float) -> tuple[Tensor, float]:
        """(G' + λI)⁻¹B and its certified bound. The cloud sees only B' = BM."""
        self._verifier.require_certifiable(ridge, self._float64_error)
        if ridge < self.rounding.least_ridge / 2:
            least = round_ridge_up(self.rounding.least_ridge)
            raise IllConditionedError(
                f"ridge={ridge:.3g} is too small for sums that were made in mixed precision, or "
                f"widened after rounding. Use ridge={least:g} or more, or ridge='auto'.",
                least,
            )
        with self.meter.phase("blinding"):
            M = Rotation.random(B.shape[1])
            blinded = zeros(len(B), B.shape[1], torch.float64)
            M.T.multiply(B.T, blinded.T)
        with self.meter.phase("verification"):
            probed = self._verifier.probes.T @ blinded
        n, outputs = B.shape
        flops = n**3 // 3 + 2 * n**2 * outputs

        def ask(afresh: bool) -> tuple[Tensor, float]:
            with self.meter.phase("waiting"):
                W = self._job.fetch(
                    "solve", (n, outputs), {"rhs": blinded}, ridge=ridge, afresh=afresh, flops=flops
                )
            with self.meter.phase("verification"):
                return W, self._verifier.certify(W, probed, ridge, self._float64_error)

        W, bound = self._until_verified(ask)
        with self.meter.phase("recovery"):
            return (M @ W.T).T, bound


def _turned(key: Rotation, gram: Tensor) -> Tensor:
    """key @ gram @ keyᵀ, in place."""
    key.multiply(gram, gram)
    key.multiply(gram.T, gram.T)
    return gram


class _Waiting:
    """Rows whose columns are mixed already, waiting for enough company to be mixed with."""

    def __init__(self, Q: Rotation, capacity: int, dtype: torch.dtype) -> None:
        self._Q_transposed = Q.T.to(dtype)
        self._capacity = capacity
        self.AQ = zeros(0, len(Q), dtype)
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
