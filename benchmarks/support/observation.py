"""A solve as the cloud sees it, beside the secrets that are needed to score an attack on it."""

import warnings
from dataclasses import dataclass, replace
from unittest import mock

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from benchmarks.support.solvers import outsourced
from torch_bls.cloud import InProcessExecutor, Message
from torch_bls.cloud.client.pool import WorkerPool
from torch_bls.outsourcing.paper.keys import ScaledPermutation
from torch_bls.outsourcing.rotation.keys import Rotation

RIDGE = 0.01


@dataclass
class Observation:
    chunk: np.ndarray  # as it was sent
    system_diagonal: np.ndarray | None  # of the paper's second round
    origins: np.ndarray  # for each sent row, the sample that it holds the most of
    Q: np.ndarray

    def as_random_rows(self) -> "Observation":
        """Gaussian rows with the same second moments: the leak that is admitted, and no more."""
        count = len(self.chunk)
        mixing = np.random.default_rng(0).normal(size=(count, count)) / count**0.5
        return replace(self, chunk=mixing @ self.chunk, origins=np.arange(count))


def values_of(request: Message, columns: int) -> torch.Tensor:
    """The rows that an `accumulate` request stands for, as docs/deployment.md describes it."""
    chunk = request.tensors["chunk"].double()
    if request.params.get("bits") == 4:
        chunk = torch.cat([(chunk / 16).floor(), chunk % 16 - 8], dim=1)[:, :columns]
    chunk = chunk * request.params.get("scale", 1)
    if "amounts" in request.tensors:
        chunk += request.tensors["amounts"].double() @ request.tensors["directions"].double()
    return chunk


class _Watcher(InProcessExecutor):
    def __init__(self) -> None:
        super().__init__()
        self.chunks: list[torch.Tensor] = []
        self.diagonals: list[torch.Tensor] = []

    def call(self, request: Message) -> Message:
        if request.op == "accumulate":
            self.chunks.append(values_of(request, self.columns))
        if request.op == "open":
            self.columns = request.params["columns"]
        if "share" in request.tensors:
            self.chunks.append(request.tensors["share"].double())
        if request.op == "set_system":
            self.diagonals.append(request.tensors["rows"].diagonal(request.params["start"]))
        return super().call(request)


def observe(
    protocol: str, A: torch.Tensor, Y: torch.Tensor, bits: int | None = None
) -> Observation:
    """Solve for rows that make one chunk. Under sharing, this is the first worker's view."""
    cloud, keys = _Watcher(), []
    warnings.filterwarnings("ignore", "Rounding A before")  # the answer is not used
    if protocol == "sharing":
        pool = WorkerPool([cloud, InProcessExecutor(), InProcessExecutor()])
        outsourced(pool, protocol).solve(A, Y, ridge=RIDGE)
        return Observation(cloud.chunks[0].numpy(), None, np.arange(len(A)), np.eye(A.shape[1]))

    def column_key(size: int, draw=Rotation.random_for_columns) -> Rotation:
        keys[:] = [(key := draw(size)).T]
        return key

    def noting(owner: type, name: str):
        draw = getattr(owner, name)
        return mock.patch.object(owner, name, lambda size: keys.append(draw(size)) or keys[-1])

    with (
        noting(Rotation, "random"),
        mock.patch.object(Rotation, "random_for_columns", column_key),
        noting(ScaledPermutation, "random_scaled"),
        noting(ScaledPermutation, "random_signed"),
    ):
        outsourced(cloud, protocol, wire_bits=bits).solve(A, Y, ridge=RIDGE)
    kind = Rotation if protocol == "rotation" else ScaledPermutation
    dense = [_dense(key) for key in keys if isinstance(key, kind)]
    Q, P = dense[0], next(key for key in dense[1:] if len(key) == len(A))
    chunk = torch.cat(cloud.chunks).double().numpy()
    assert np.linalg.norm(P @ A.double().numpy() @ Q - chunk) < 8 * 2.0 ** -(
        bits or 20
    ) * np.linalg.norm(chunk)
    # One to one, so that no two rows agree merely by sharing a sample.
    origins = linear_sum_assignment(np.abs(P), maximize=True)[1]
    diagonal = torch.cat(cloud.diagonals).numpy() if cloud.diagonals else None
    return Observation(chunk, diagonal, origins, Q)


def _dense(key: Rotation | ScaledPermutation) -> np.ndarray:
    if isinstance(key, ScaledPermutation):
        return key.matrix.to_dense().numpy()
    return (key @ torch.eye(len(key), dtype=torch.float64)).numpy()
