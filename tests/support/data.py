"""Problems, and NumPy's answers to them."""

from typing import NamedTuple

import numpy as np
import torch


class Split(NamedTuple):
    x: torch.Tensor
    y: torch.Tensor
    test_x: torch.Tensor
    test_y: torch.Tensor

    @property
    def train(self):
        return self.x, self.y

    def head(self, rows):
        return self.x[:rows], self.y[:rows]

    def accuracy(self, model):
        return float((model.predict(self.test_x) == self.test_y).double().mean())


def problem(rows, columns, outputs=3, rank=None, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rows, columns))
    if rank is not None:
        A = A[:, :rank] @ rng.normal(size=(rank, columns)) / rank**0.5
    return torch.tensor(A), torch.tensor(rng.normal(size=(rows, outputs)))


def reference_pinv(A, ridge):
    """By the SVD, which shares no step with the code under test."""
    U, s, Vt = np.linalg.svd(np.asarray(A, dtype=np.float64), full_matrices=False)
    return Vt.T * (s / (s**2 + ridge)) @ U.T


def reference(A, Y, ridge):
    return reference_pinv(A, ridge) @ np.asarray(Y, dtype=np.float64)


def relative_error(actual, expected):
    actual, expected = (np.asarray(x, dtype=np.float64) for x in (actual, expected))
    assert actual.shape == expected.shape
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


def from_scratch(model, x, y, weights=1.0):
    """The ridge solution for a classifier's own nodes and ridge."""
    root = np.sqrt(np.asarray(weights, dtype=np.float64)).reshape(-1, 1)
    Y = np.asarray(y)[:, None] == np.asarray(model.classes)
    return reference(root * model.transform(x).numpy(), root * Y, model.ridge)


def batches(x, y, size):
    return [(x[i : i + size], y[i : i + size]) for i in range(0, len(x), size)]
