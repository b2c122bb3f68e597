"""A fit as the cloud sees it, beside the secrets that are needed to score an attack on it."""

from dataclasses import dataclass
from unittest import mock

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

import torch_bls
from benchmarks.support.solvers import outsourced
from torch_bls.cloud import InProcessExecutor, Message
from torch_bls.outsourcing.keys import Rotation, ScaledPermutation


@dataclass
class Observation:
    requests: list[Message]
    ridge: float
    chunk: np.ndarray  # as it was sent
    origins: np.ndarray  # for each sent row, the sample that it holds the most of
    A: np.ndarray  # the rows before they were masked
    Q: np.ndarray


class _Watcher(InProcessExecutor):
    def __init__(self) -> None:
        super().__init__()
        self.requests: list[Message] = []

    def call(self, request: Message) -> Message:
        self.requests.append(request)
        return super().call(request)


def observe(protocol: str, x: torch.Tensor, y: torch.Tensor, **settings) -> Observation:
    """Fit on rows that make one chunk."""
    cloud, keys = _Watcher(), []

    def noting(owner: type, name: str):
        draw = getattr(owner, name)
        return mock.patch.object(owner, name, lambda size: keys.append(draw(size)) or keys[-1])

    with (
        noting(Rotation, "random"),
        noting(ScaledPermutation, "random_scaled"),
        noting(ScaledPermutation, "random_signed"),
    ):
        model = torch_bls.fit((x, y), solver=outsourced(cloud, protocol), seed=0, **settings)
    A = model.transform(x).double().numpy()
    kind = Rotation if protocol == "rotation" else ScaledPermutation
    dense = [_dense(key) for key in keys if isinstance(key, kind)]
    Q, P = dense[0], next(key for key in dense[1:] if len(key) == len(A))
    chunks = [request.tensors["chunk"] for request in cloud.requests if request.op == "accumulate"]
    chunk = torch.cat(chunks).double().numpy()
    assert np.linalg.norm(P @ A @ Q - chunk) < 1e-5 * np.linalg.norm(chunk)
    # One to one, so that no two rows agree merely by sharing a sample.
    origins = linear_sum_assignment(np.abs(P), maximize=True)[1]
    return Observation(cloud.requests, model.ridge, chunk, origins, A, Q)


def _dense(key: Rotation | ScaledPermutation) -> np.ndarray:
    if isinstance(key, ScaledPermutation):
        return key.matrix.to_dense().numpy()
    return (key @ torch.eye(len(key.factors[0].columns), dtype=torch.float64)).numpy()
