"""The protocol of Liu, Zhang, Guo, Yu and Lin, in the seven steps of their Algorithm 4.

P is a signed permutation and Q a scaled one, so the cloud can still tell how the rows relate to
each other. The verification is ours: the paper's accepts any left inverse of A.
"""

from collections.abc import Iterator
from typing import Self

import torch
from torch import Tensor

from torch_bls.cloud.messages import Executor
from torch_bls.memory import require_square_matrices, zeros
from torch_bls.outsourcing.keys import ScaledPermutation, sandwich
from torch_bls.outsourcing.system import OutsourcedSystem, ProtocolOptions
from torch_bls.ridge.gram import pad_columns, spans
from torch_bls.ridge.report import Meter


class PaperSystem(OutsourcedSystem):
    protocol = "paper"
    block_rows = 2048

    def __init__(
        self, cloud: Executor, columns: int, options: ProtocolOptions, meter: Meter
    ) -> None:
        require_square_matrices(2, columns)
        super().__init__(cloud, columns, options, meter)
        self._Q = ScaledPermutation.random_scaled(columns)
        self._P = ScaledPermutation.random_signed(0)
        self._unsent: list[tuple[Tensor, Tensor]] = []
        self._chunks: list[tuple[int, int, int]] = []  # index on the worker, first row, end
        self._Y = zeros(0, 0, torch.float64)
        self._probed_rows = self._verifier.probes[:0]  # AΓ
        self._rhs = zeros(columns, 0, torch.float64)  # AᵀY

    def fork(self, meter: Meter) -> Self:
        twin = super().fork(meter)
        twin._unsent, twin._chunks = [], list(self._chunks)
        return twin

    def _add_rows(self, A: Tensor, Y: Tensor) -> None:
        # P permutes all the rows, so none can leave before the last has come.
        with self.meter.phase("blinding"):
            self._unsent.append((zeros(len(A), self.columns, A.dtype).copy_(A), Y.cpu().double()))

    def _end_rows(self) -> None:
        self._refuse_small_increment()
        self.prob_transformation_1()

    def _solve(self, ridge: float) -> Tensor:
        return self._algorithm_4(ridge)[1]

    def _pseudoinverse(self, A: Tensor, ridge: float) -> Tensor:
        return self._algorithm_4(ridge)[0]

    def _algorithm_4(self, ridge: float) -> tuple[Tensor, Tensor]:
        """The verified R₄ and W."""
        self._finish_upload(ridge)

        def round_one(afresh: bool) -> Tensor:
            gram = self.recovery_1(self.computation_1())
            with self.meter.phase("verification"):
                self._verifier.check_gram(gram, self.rounding)
            return gram

        def round_two(afresh: bool) -> tuple[Tensor, Tensor]:
            R2 = self.prob_transformation_2(gram, ridge)
            R4 = self.recovery_2(self.computation_2(R2))
            W = self._weights(R4, gram, ridge)
            self.verification(R4, W, ridge)
            return R4, W

        gram = self._until_verified(round_one)
        return self._until_verified(round_two)

    def prob_transformation_1(self) -> None:
        """Step 1: draw P for the new rows, and send A' = PAQ."""
        with self.meter.phase("blinding"):
            A, Y = self._take_unsent()
            P = ScaledPermutation.random_signed(len(A))
        first = len(self._Y)
        for low, high in spans(len(A), min(self._options.chunk_rows, self._job.panel_rows())):
            with self.meter.phase("blinding"):
                blinded = sandwich(P, A, self._Q, (low, high))
            with self.meter.phase("waiting"):
                index = self._uploader.submit(blinded, keep=True)
            self._chunks.append((index, first + low, first + high))
        with self.meter.phase("verification"):
            self._rhs = pad_columns(self._rhs, Y.shape[1]) + self._verifier.add_rows(A, Y)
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
        transposed, Qt = zeros(self.rows, self.columns, torch.float64), self._Q.T
        for low, panel in R3:
            with self.meter.phase("recovery"):
                rows = slice(low, low + len(panel))
                # Pᵀ gives each row its sign back, and then its place.
                signs = ScaledPermutation(
                    torch.arange(len(panel), device="cpu"), self._P.values[rows]
                )
                transposed.index_copy_(0, self._P.columns[rows], sandwich(signs, panel, Qt))
        return transposed.T

    def verification(self, R4: Tensor, W: Tensor, ridge: float) -> None:
        """Step 7: certify (AᵀA + λI)R₄ = Aᵀ, and then the weights made from it."""
        with self.meter.phase("verification"):
            verifier = self._verifier
            bound = verifier.certify(R4, self._probed_rows.T, ridge, self.rounding)
            if W.numel():
                bound = verifier.certify(W, verifier.probes.T @ self._rhs, ridge, self.rounding)
        self._record_bound(ridge, bound)

    def _weights(self, R4: Tensor, gram: Tensor, ridge: float) -> Tensor:
        """W = R₄Y, refined once: R₄ can be so much larger than W that its rounding shows."""
        with self.meter.phase("recovery"):
            W = R4 @ self._Y
            return W + R4 @ (R4.T @ (self._rhs - gram @ W - ridge * W))

    def _take_unsent(self) -> tuple[Tensor, Tensor]:
        blocks, self._unsent = self._unsent, []
        outputs = blocks[-1][1].shape[1]
        Y = torch.cat([pad_columns(targets, outputs) for _, targets in blocks])
        A = zeros(len(Y), self.columns, blocks[0][0].dtype)
        end = len(A)
        while blocks:  # each block is freed as it is moved
            block = blocks.pop()[0]
            A[end - len(block) : end] = block
            end -= len(block)
        return A, Y
