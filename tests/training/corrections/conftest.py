from dataclasses import dataclass

import numpy as np
import pytest

from torch_bls.auto.search import pilot

SMALL = {"feature_nodes": 12, "enhancement_nodes": 150, "normalise": "column", "seed": 0}
ROWS = 12_000
SUMMED = 1000


@dataclass(frozen=True)
class Curves:
    x: np.ndarray
    values: np.ndarray
    classes: np.ndarray

    def __getitem__(self, rows):
        return Curves(self.x[rows], self.values[rows], self.classes[rows])


def curves_of(rows, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 6)).astype("f4")
    signals = np.stack([np.sin(2 * x[:, 0]), x[:, 1] * x[:, 2], x[:, 3], np.abs(x[:, 4])], axis=1)
    signals += 0.3 * rng.normal(size=signals.shape)
    return Curves(x, signals.sum(axis=1), signals.argmax(axis=1))


@pytest.fixture(scope="module", autouse=True)
def small_searches():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pilot, "_NODES", 32)
        yield


@pytest.fixture(scope="session")
def curves():
    return curves_of(ROWS, seed=0)


@pytest.fixture(scope="session")
def new():
    return curves_of(8000, seed=1)


def error_of(model, rows):
    """The mean squared error of the scores, which is steadier than an accuracy."""
    scores = model(rows.x).numpy()
    if model.classes is None:
        return np.square(scores.ravel() - rows.values).mean()
    return np.square(scores - (rows.classes[:, None] == np.asarray(model.classes))).mean()
