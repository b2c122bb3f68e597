"""Problems, and NumPy's answers to them."""

import struct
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


def exact_weight(model, x, y, weights=1.0):
    """What `model.weight` should be, for classes or for values."""
    if model.classes is not None:
        return from_scratch(model, x, y, weights)
    root = np.sqrt(np.asarray(weights, dtype=np.float64)).reshape(-1, 1)
    A = model.transform(x).double().numpy()
    # The ridge pulls towards the targets' centre, which then goes into the column of ones.
    offset = model.readout.offset.numpy()
    W = reference(root * A, root * (np.asarray(y).reshape(len(A), -1) - offset), model.ridge)
    W[np.flatnonzero((A == 1).all(axis=0))[0]] += offset
    return W


def batches(x, y, size):
    return [(x[i : i + size], y[i : i + size]) for i in range(0, len(x), size)]


def write_as_mnist(folder, split):
    """The four files that torchvision's MNIST family keeps in `folder`."""
    (raw := folder / "raw").mkdir(parents=True)
    for name, (x, y) in (("train", split[:2]), ("t10k", split[2:])):
        for kind, values in (("images-idx3", x), ("labels-idx1", y)):
            header = struct.pack(f">{values.ndim + 1}i", 0x800 + values.ndim, *values.shape)
            (raw / f"{name}-{kind}-ubyte").write_bytes(header + values.byte().numpy().tobytes())


def shuffled_digits():
    """scikit-learn's 8 x 8 handwritten digits, with pixels from 0 to 16."""
    from sklearn.datasets import load_digits

    bunch = load_digits()
    order = np.random.default_rng(0).permutation(len(bunch.target))
    x, y = torch.tensor(bunch.images[order]).float(), torch.tensor(bunch.target[order])
    return Split(x[:1200], y[:1200], x[1200:], y[1200:])


def with_noisy_copies(split, copies):
    """As many rows as a large data set has, from a small one with pixels from 0 to 16."""
    generator = torch.Generator().manual_seed(0)
    parts = []
    for x, y in (split[:2], split[2:]):
        images = torch.cat([x] * copies)
        noise = torch.randn(images.shape, generator=generator)
        parts += [images + 2 * noise, y.repeat(copies)]
    return Split(*parts)


def write_small_mnist(root, rows=None):
    """MNIST's files, holding the digits enlarged, so that torchvision downloads nothing.

    With `rows`, there are only that many to train on, and as many to test on.
    """
    digits = Split(*(part[:rows] for part in shuffled_digits()))
    x, test_x = (
        torch.nn.functional.interpolate(15 * images[:, None], 28, mode="bilinear")[:, 0]
        for images in (digits.x, digits.test_x)
    )
    write_as_mnist(root / "MNIST", digits._replace(x=x, test_x=test_x))
