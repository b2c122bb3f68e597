"""The default protocol: A' = PAQ with secret rotations, streamed, and solved in one round."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bls.arrays import norm
from torch_bls.cloud.messages import Executor
from torch_bls.errors import IllConditionedError, PrivacyWarning, warn
from torch_bls.memory import require_square_matrices, zeros
from torch_bls.outsourcing import randomness
from torch_bls.outsourcing.chunk_size import rows_that_fit
from torch_bls.outsourcing.masking.system import MaskedSystem
from torch_bls.outsourcing.options import ProtocolOptions
from torch_bls.outsourcing.rotation.exposure import Exposure
from torch_bls.outsourcing.rotation.keys import Rotation
from torch_bls.outsourcing.rotation.waiting import Chunk, Waiting
from torch_bls.outsourcing.rotation.wire_format import RoundedChunk, SplitChunk, Wire
from torch_bls.ridge import rounding_error
from torch_bls.ridge.gram import add_padded, enlarged, mirrored, spans
from torch_bls.ridge.noise_budget import NoiseBudget
from torch_bls.ridge.report import Meter
from torch_bls.ridge.rounding_error import Norms
from torch_bls.ridge.sums import Sums
from torch_bls.ridge.system import Problem, round_ridge_up

_MIXING_UNITS = 2  # the rounding of a mixed entry, in epsilons of the chunk's root mean square
_UNNOTICED_SHARE = 1 / 256  # of the noise that a row has had so far, on average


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
            if start is not None:
                self.rhs = self._Q.T @ self.rhs
        self._waiting: Waiting | None = None
        self._unsent_start = start  # which waits for the first chunk, and so for any warning
        self._is_only_batch = start is None
        self._has_rare_columns = False
        self._earlier_rows = self.rows  # before the present increment

    def make_room(self, other_bytes: int) -> None:
        # A chunk and a half wait. Another is rounded, while one travels with a copy of its bytes.
        entry_bits = 12 * self._mixing.itemsize + 3 * self._wire.usual_bits
        asked = self._options.chunk_rows
        rows = rows_that_fit(asked, self.columns * entry_bits // 8, other_bytes)
        if rows < asked:
            warn(
                f"Memory is short, so {rows:,} rows are mixed together in place of {asked:,}, "
                f"which hides them less well. Pass chunk_rows={rows} to accept that, or use fewer "
                "nodes.",
                PrivacyWarning,
            )
            self._options = dataclasses.replace(self._options, chunk_rows=rows)

    def foresee_rare_columns(self) -> None:
        self._has_rare_columns = True

    def foresee_weights(self, weights: np.ndarray) -> None:
        self._exposure.check_weights(weights)

    def budget_noise(
        self, sample: Callable[[], tuple[Tensor, Tensor]], given_ridge: float | None
    ) -> None:
        if self.rounding.budget is None and self._wire.widths[0] < 32:
            with self.meter.phase("calibration"):
                budget = NoiseBudget.measured(*sample(), given_ridge)
            self.rounding = dataclasses.replace(self.rounding, budget=budget)

    def pause_rows(self) -> None:
        self._is_only_batch = False
        self.end_rows()

    def sums(self) -> Sums:
        """The worker's sums, verified against the sketch, and with the keys taken off."""
        if self._unsent_start is not None:
            return dataclasses.replace(self._unsent_start, rounding=self.rounding)
        require_square_matrices(1, self.columns)
        gram, error = self._until_verified(lambda afresh: self._verified_gram())
        return Sums(
            rows=self.rows,
            faded_rows=self.faded_rows,
            trace=self.trace,
            rhs=self._Q @ self.rhs,
            energy=self.energy,
            gram=_turned(self._Q, gram),
            rounding=self.rounding.after_fetch(error),
            corrections=self.corrections,
        )

    def _verified_gram(self) -> tuple[Tensor, float]:
        gram = zeros(self.columns, self.columns, torch.float64)
        for start, stop in spans(self.columns, self._job.panel_rows()):
            place: dict[str, Any] = {"start": start, "stop": stop, "width": stop}
            shape = (stop - start, stop)
            gram[start:stop, :stop] = self._job.fetch("read_gram", shape, {}, **place)
        error = self._verifier.check_gram(mirrored(gram), self._float64_error, is_mixed=True)
        return gram, error.bound

    def _upload_start(self) -> None:
        start = self._unsent_start
        if start is None:
            return
        self._unsent_start = None
        assert start.gram is not None
        with self.meter.phase("blinding"):
            gram = mirrored(enlarged(start.gram.cpu(), self.columns))
            gram = mirrored(_turned(self._Q.T, gram))
            self._verifier.sketch = gram @ self._verifier.probes
        with self.meter.phase("waiting"):
            for low, high in spans(self.columns, self._job.panel_rows()):
                panel = {"rows": gram[low:high, :high].clone()}
                index = self._job.next_index()
                self._job.send("add_gram", panel, start=low, stop=high, index=index)

    def _add_rows(self, A: Tensor, Y: Tensor, weight: np.ndarray) -> None:
        if self._waiting is None:
            chunk_rows = self._options.chunk_rows
            self._waiting = Waiting(self._Q, chunk_rows, self.problem.dtype, self._mixing)
        waiting = self._waiting
        low = 0
        while low < len(A):
            if not waiting.room:
                self._make_room(waiting)
            rows = slice(low, low + waiting.room)
            with self.meter.phase("blinding"):
                waiting.add(A[rows].cpu(), Y[rows].cpu(), weight[rows])
            low = rows.stop

    def _make_room(self, waiting: Waiting) -> None:
        with self.meter.phase("blinding"):
            waiting.tidy()
        if waiting.is_nearly_full:
            self._is_only_batch = False
            self._check_exposure(waiting)
            self._send(waiting.take_chunk())

    def _end_rows(self) -> None:
        waiting = self._waiting
        self._waiting = None
        if waiting is not None:
            with self.meter.phase("blinding"):
                waiting.tidy()
            self._check_exposure(waiting)
            if self._has_rare_columns and self._earlier_rows:
                self._exposure.check_company(self.rows - self._earlier_rows)
            for chunk in waiting.last_chunks():
                self._send(chunk)
        self._earlier_rows = self.rows
        self._is_only_batch = False
        self._upload_start()
        self._finish_upload()

    @property
    def _exposure(self) -> Exposure:
        return Exposure(self._options, self.columns, self.meter)

    def _check_exposure(self, waiting: Waiting) -> None:
        if self.problem.is_fit:
            self._exposure.check_rows(waiting.energies, waiting.copies, self._is_only_batch)
            self._exposure.check_variety(waiting.variety())

    def _send(self, chunk: Chunk) -> None:
        """Mix its rows where they are, then round and send them."""
        self._upload_start()
        rows = chunk.AQ
        with self.meter.phase("blinding"):
            P = Rotation.random(len(rows))
            P.to(rows.dtype).multiply(rows, rows)
            PY = P @ chunk.Y
            split = SplitChunk(rows, self._wire.splits)
            bits = self._narrowest_harmless(split, chunk.given_rows)
            rounded = RoundedChunk(split, bits, self._buffers)
        # From the very values that are sent, so the certificate is about the cloud's problem.
        with self.meter.phase("verification"):
            rhs, size = self._verifier.add_rows(
                rounded.values, PY, rounded.step, (split.amounts, split.directions)
            )
            self.rhs = add_padded(self.rhs, rhs)
        typical = size / math.sqrt(rows.numel())
        noise = split.noise(bits) + _MIXING_UNITS * torch.finfo(self._mixing).eps * typical
        noise += math.sqrt(chunk.neglected / rows.numel())
        self._note_rounding(len(rows), noise, bits)
        with self.meter.phase("waiting"):
            self._uploader.submit(rounded.tensors, **rounded.params)

    def _note_rounding(self, rows: int, noise: float, bits: int) -> None:
        # Q spreads the noise evenly over the columns.
        column_noise = self.rhs.new_full((self.columns,), noise)
        rounding = self.rounding.with_rows(rows, column_noise)
        widest = max(rounding.wire_bits or 0, bits)
        has_four_bits = rounding.has_four_bits or bits == 4
        self.rounding = dataclasses.replace(rounding, wire_bits=widest, has_four_bits=has_four_bits)

    def _narrowest_harmless(self, split: SplitChunk, given_rows: int) -> int:
        *narrow, widest = self._wire.widths
        budget = self.rounding.budget
        limits = (0.0, 0.0) if budget is None else budget.limits()
        for bits, limit in zip(narrow, limits, strict=False):
            # The noise of merged rows no longer averages out, so they get the bits that they save.
            if bits == 8 and given_rows >= 2 * len(split.rest):
                continue
            variance = split.noise(bits) ** 2
            if self.rounding.noise_ridge + len(split.rest) * variance <= limit:
                return bits
            # Sums may come with more noise than their budget. Floats would not take that away.
            if variance * self.rows < _UNNOTICED_SHARE * self.rounding.noise_ridge:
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
        transposed = zeros(len(A), self.columns, torch.float64)
        inverse = math.inf
        parts = math.ceil(len(A) / self._options.chunk_rows)
        for part in range(parts):
            low = part * len(A) // parts
            high = (part + 1) * len(A) // parts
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
        solution, _ = self._ask(X, ridge)
        return solution

    def roughly_apply_inverse(self, X: Tensor, ridge: float) -> Tensor:
        solution, _ = self._ask(X, ridge, self._mixing)
        return solution

    def direction(self, gradient: Tensor, ridge: float) -> Tensor:
        solution, bound = self._ask(self.in_own_basis(gradient), ridge, self._mixing)
        self._record_bound(ridge, bound)
        with self.meter.phase("recovery"):
            return self._Q @ solution

    def in_own_basis(self, X: Tensor) -> Tensor:
        with self.meter.phase("blinding"):
            return self._Q.T @ X

    def _solve_and_gauge(self, B: Tensor, ridge: float) -> tuple[Tensor, float]:
        """(G' + λI)⁻¹B, and an estimate from above of that inverse's Frobenius norm."""
        probes = randomness.normal(self.columns, rounding_error.GAIN_PROBES)
        # So faint that their solution is small beside B's, and costs the certificate nothing.
        scale = 0.0
        if ridge:
            scale = norm(B) / norm(probes) * ridge / (self.trace + ridge) / 8
        both, bound = self._ask(torch.cat([B, probes * scale], dim=1), ridge)
        W, probed = both.tensor_split([B.shape[1]], dim=1)
        # The bound is relative to both together, and all of that error may lie in either.
        error = bound * norm(both)
        self._record_bound(ridge, error / norm(W) if norm(W) else 0.0)
        if not scale:
            return W, math.inf
        slack = error + 2**-48 * norm(both)
        return W, (norm(probed) + slack) / (scale * math.sqrt(probed.shape[1]))

    def _ask(
        self, B: Tensor, ridge: float, dtype: torch.dtype = torch.float64
    ) -> tuple[Tensor, float]:
        """(G' + λI)⁻¹B and its certified bound. The cloud sees only B' = BM, in this dtype."""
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
            blinded = blinded.to(dtype)
        with self.meter.phase("verification"):
            probed = self._verifier.probes.T @ blinded.double()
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
