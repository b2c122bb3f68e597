"""The protocol of Liu, Zhang, Guo, Yu and Lin, in the seven steps of their Algorithm 4.

P is a signed permutation and Q a scaled one, so the cloud can still tell how the rows relate to
each other. The verification is ours: the paper's accepts any left inverse of A.
"""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torch_bls.arrays import norm
from torch_bls.cloud.messages import Executor
from torch_bls.memory import require_square_matrices, zeros
from torch_bls.outsourcing.job_handle import PANEL_BYTES
from torch_bls.outsourcing.masking.certificate import GramError
from torch_bls.outsourcing.masking.system import MaskedSystem
from torch_bls.outsourcing.options import ProtocolOptions
from torch_bls.outsourcing.paper.keys import ScaledPermutation, sandwich
from torch_bls.ridge import rounding_error
from torch_bls.ridge.cholesky import Cholesky, factorise
from torch_bls.ridge.gram import add_padded, pad_columns, spans
from torch_bls.ridge.report import Meter
from torch_bls.ridge.rounding_error import Norms
from torch_bls.ridge.sums import Sums
from torch_bls.ridge.system import Problem


class PaperSystem(MaskedSystem):
    protocol = "paper"
    block_rows = 2048
    can_fetch_sums = False

    def __init__(
        self, cloud: Executor, problem: Problem, options: ProtocolOptions, meter: Meter
    ) -> None:
        require_square_matrices(2, problem.columns)
        panel_rows = PANEL_BYTES // (8 * problem.columns) + 1
        rows = min(max(options.chunk_rows, problem.columns), panel_rows)
        super().__init__(cloud, problem, options, meter, 8 * rows)
        self._Q = ScaledPermutation.random_scaled(self.columns)
        self._P = ScaledPermutation.random_signed(0)
        self._unsent: list[tuple[Tensor, Tensor]] = []
        self._chunks: list[tuple[int, int, int]] = []  # index on the worker, first row, end
        self._Y = zeros(0, 0, torch.float64)
        self._probed_rows = self._verifier.probes[:0]  # AΓ
        self._gram: Tensor | None = None  # from the first round
        self._gram_error = GramError(size=0.0, bound=0.0)
        self._factor: Cholesky | None = None

    def fork(self, meter: Meter) -> Self:
        twin = super().fork(meter)
        twin._unsent = []
        twin._chunks = list(self._chunks)
        return twin

    def sums(self) -> Sums:
        raise NotImplementedError("The paper's protocol goes on from its rows, not from sums.")

    def _add_rows(self, A: Tensor, Y: Tensor, weight: np.ndarray) -> None:
        # P permutes all the rows, so none can leave before the last has come.
        with self.meter.phase("blinding"):
            own_copy = zeros(len(A), self.columns, A.dtype).copy_(A)
            self._unsent.append((own_copy, Y.cpu().double()))

    def _end_rows(self) -> None:
        """The first round, which does not depend on the ridge."""
        if self._unsent:  # a backward pass has no new rows
            self.prob_transformation_1()
        self._finish_upload()
        # The worst case, in whatever order a BLAS adds the rows.
        self._verifier.coherent_rounding = self.rows * 2.0**-53 * self.trace

        def round_one(afresh: bool) -> Tensor:
            gram = self.recovery_1(self.computation_1())
            with self.meter.phase("verification"):
                self._gram_error = self._verifier.check_gram(gram, self._float64_error)
            return gram

        self._gram = self._until_verified(round_one)

    def solve(self, ridge: float) -> Tensor:
        _, W = self._round_two(ridge)
        B = self._target_rhs
        residual = rounding_error.residual_norm(self._target_norm, W, B, self._bounds[ridge])
        # The certificate is about A itself, and only AᵀY is rounded.
        noise = 8 * 2.0**-53 * math.sqrt(self.trace / self.columns / self.rows)
        norms = Norms(self._target_norm, norm(B), norm(W), residual, inverse=math.inf)
        self._record_rounding(ridge, noise, norms)
        return W

    def pseudoinverse(self, A: Tensor, ridge: float) -> Tensor:
        R4, _ = self._round_two(ridge)
        self._record_rounding(ridge, 0.0, Norms(0.0, 0.0, 0.0, 0.0, 0.0))
        return R4

    def apply_inverse(self, X: Tensor, ridge: float) -> Tensor:
        """Here, from the verified Gram matrix: asking would show the cloud X all but unmasked."""
        assert self._gram is not None
        with self.meter.phase("ridge"):
            if self._factor is None or self._factor.ridge != ridge:
                self._factor = None  # free the old one first
                self._factor = factorise(self._gram, ridge)
            if self._factor is None:
                raise self._verifier.ill_conditioned(ridge, self._gram_error.size)
            return self._factor.solve(X)

    def direction(self, gradient: Tensor, ridge: float) -> Tensor:
        self._record_bound(ridge, self._gram_error.bound / ridge)
        return self.apply_inverse(gradient, ridge)

    def smallest_ridge(self) -> float:
        by_gram = self._verifier.smallest_ridge(self._gram_error.size / math.sqrt(self.columns))
        return max(super().smallest_ridge(), by_gram)

    def park(self) -> Self:
        self._gram = None
        self._factor = None
        return super().park()

    def _round_two(self, ridge: float) -> tuple[Tensor, Tensor]:
        """The verified R₄ and W."""
        self._verifier.require_certifiable(ridge, self._float64_error)
        self._factor = None
        gram = self._gram
        assert gram is not None

        def ask(afresh: bool) -> tuple[Tensor, Tensor]:
            R2 = self.prob_transformation_2(gram, ridge)
            R4 = self.recovery_2(self.computation_2(R2))
            W = self._weights(R4, gram, ridge)
            self.verification(R4, W, ridge)
            return R4, W

        return self._until_verified(ask)

    def prob_transformation_1(self) -> None:
        """Step 1: draw P for the new rows, and send A' = PAQ."""
        with self.meter.phase("blinding"):
            A, Y = self._take_unsent()
            P = ScaledPermutation.random_signed(len(A))
        first = len(self._Y)
        self._job.reserve(first + len(A))
        for low, high in spans(len(A), min(self._options.chunk_rows, self._job.panel_rows())):
            with self.meter.phase("blinding"):
                blinded = sandwich(P, A, self._Q, (low, high))
            with self.meter.phase("waiting"):
                index = self._uploader.submit({"chunk": blinded}, keep=True)
            self._chunks.append((index, first + low, first + high))
        with self.meter.phase("verification"):
            rhs, _ = self._verifier.add_rows(A, Y)
            self.rhs = add_padded(self.rhs, rhs)
            probed = [block.double() @ self._verifier.probes for block in A.split(128)]
        self._probed_rows = torch.cat([self._probed_rows, *probed])
        self._P = self._P.beside(P)
        self._Y = torch.cat([pad_columns(self._Y, Y.shape[1]), Y])

    def computation_1(self) -> Tensor:
        """Step 2: the cloud computes A'ᵀA'."""
        n = self.columns
        with self.meter.phase("waiting"):
            blinded_gram = zeros(n, n, torch.float64)
            for start, stop in spans(n, self._job.panel_rows()):
                blinded_gram[start:stop] = self._job.fetch(
                    "read_gram", (stop - start, n), {}, start=start, stop=stop, width=n
                )
        return blinded_gram

    def recovery_1(self, blinded_gram: Tensor) -> Tensor:
        """Step 3: AᵀA = Q⁻ᵀ(A'ᵀA')Q⁻¹."""
        with self.meter.phase("recovery"):
            inverse = self._Q.inverse()
            return sandwich(inverse.T, blinded_gram, inverse)

    def prob_transformation_2(self, gram: Tensor, ridge: float) -> Iterator[Tensor]:
        """Step 4: R₂ = Qᵀ(λI + AᵀA)Q, as panels of its lower triangle."""
        Qt = self._Q.T
        for start, stop in spans(self.columns, self._job.panel_rows()):
            with self.meter.phase("blinding"):
                panel = sandwich(Qt, gram, self._Q, (start, stop), width=stop)
                panel.diagonal(start).add_(ridge * Qt.values[start:stop] ** 2)
            yield panel

    def computation_2(self, R2: Iterator[Tensor]) -> Iterator[tuple[int, Tensor]]:
        """Step 5: the cloud computes R₃ = R₂⁻¹A'ᵀ. It comes back as panels of R₃ᵀ."""
        n = self.columns
        for panel in R2:
            rows, stop = panel.shape
            with self.meter.phase("waiting"):
                self._job.send("set_system", {"rows": panel}, start=stop - rows, stop=stop)
        for index, low, high in self._chunks:
            flops = n**3 // 3 + 2 * n**2 * (high - low)
            with self.meter.phase("waiting"):
                panel = self._job.fetch(
                    "apply_inverse", (high - low, n), {}, index=index, flops=flops
                )
            yield low, panel

    def recovery_2(self, R3: Iterator[tuple[int, Tensor]]) -> Tensor:
        """Step 6: R₄ = QR₃P."""
        transposed = zeros(self.rows, self.columns, torch.float64)
        Qt = self._Q.T
        for low, panel in R3:
            with self.meter.phase("recovery"):
                rows = slice(low, low + len(panel))
                # Pᵀ gives each row its sign back, and then its place.
                in_order = torch.arange(len(panel), device="cpu")
                signs = ScaledPermutation(in_order, self._P.values[rows])
                transposed.index_copy_(0, self._P.columns[rows], sandwich(signs, panel, Qt))
        return transposed.T

    def verification(self, R4: Tensor, W: Tensor, ridge: float) -> None:
        """Step 7: certify (AᵀA + λI)R₄ = Aᵀ, and then the weights made from it."""
        with self.meter.phase("verification"):
            verifier = self._verifier
            bound = verifier.certify(R4, self._probed_rows.T, ridge, self._float64_error)
            if W.numel():
                probed_rhs = verifier.probes.T @ self._target_rhs
                bound = verifier.certify(W, probed_rhs, ridge, self._float64_error)
        self._record_bound(ridge, bound)

    def _weights(self, R4: Tensor, gram: Tensor, ridge: float) -> Tensor:
        """W = R₄Y, refined once: R₄ can be so much larger than W that its rounding shows."""
        with self.meter.phase("recovery"):
            W = R4 @ self._Y[:, self.problem.sign_columns :]
            residual = self._target_rhs - gram @ W - ridge * W
            return W + R4 @ (R4.T @ residual)

    def _take_unsent(self) -> tuple[Tensor, Tensor]:
        blocks = self._unsent
        self._unsent = []
        last_A, last_Y = blocks[-1]
        outputs = last_Y.shape[1]
        Y = torch.cat([pad_columns(targets, outputs) for _, targets in blocks])
        A = zeros(len(Y), self.columns, last_A.dtype)
        end = len(A)
        while blocks:  # each block is freed as it is moved
            block, _ = blocks.pop()
            A[end - len(block) : end] = block
            end -= len(block)
        return A, Y
