"""`fit` and `predict` take the same containers, and read them alike."""

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import torch_bls
from tests.data.test_ordinary_data import CONTAINERS
from tests.support.data import batches, relative_error

X = torch.tensor(np.random.default_rng(0).normal(size=(320, 4)), dtype=torch.float32)
Y = (X[:, 0] * X[:, 1] > 0).long()


def fit(data, **settings):
    # Naming the scaling spares most of the recipe search.
    usual = {"enhancement_nodes": 40, "normalise": "column", "seed": 0}
    return torch_bls.fit(data, **{**usual, **settings})


class Items(IterableDataset):
    def __init__(self, items):
        self.items = items

    def __iter__(self):
        return iter(self.items)


def hugging_face(**columns):
    return pytest.importorskip("datasets").Dataset.from_dict(
        {k: v.tolist() for k, v in columns.items()}
    )


def listed(x, y):
    return list(zip(x.tolist(), y.tolist(), strict=True))


def as_dicts(x, y):
    return [{"features": row, "label": label} for row, label in listed(x, y)]


MORE = {
    "an IterableDataset of batches": lambda x, y: Items(batches(x, y, 32)),
    "of square batches": lambda x, y: Items(batches(x, y, 4)),
    "of dict batches": lambda x, y: Items([{"x": a, "y": b} for a, b in batches(x, y, 32)]),
    "rows that are lists": lambda x, y: DataLoader(listed(x, y), 50),
    "in square batches": lambda x, y: DataLoader(listed(x, y), 4),
    "through iter": lambda x, y: iter(DataLoader(listed(x, y), 4)),
    "through list": lambda x, y: list(DataLoader(listed(x, y), 50)),
    "a list of dicts": as_dicts,
    "a loader of dicts": lambda x, y: DataLoader(as_dicts(x, y), 4),
    "Hugging Face": lambda x, y: hugging_face(features=x, label=y),
    "in torch's format": lambda x, y: hugging_face(features=x, label=y).with_format("torch"),
    "as a stream": lambda x, y: hugging_face(features=x, label=y).to_iterable_dataset(),
    "in a loader": lambda x, y: DataLoader(hugging_face(features=x, label=y), 4),
    "a pair": lambda x, y: (x, y),
}


@pytest.fixture(scope="module")
def clean():
    return fit((X, Y))


@pytest.mark.parametrize("kind", MORE)
def test_fit(kind, clean):
    assert relative_error(fit(MORE[kind](X, Y)).weight, clean.weight) < 1e-4


@pytest.mark.parametrize("kind", {**CONTAINERS, **MORE})
def test_predict(kind, clean):
    data = {**CONTAINERS, **MORE}[kind](X, Y)
    torch.testing.assert_close(clean.predict_proba(data), clean.predict_proba(X), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "data",
    [
        DataLoader(X, 4),
        DataLoader(TensorDataset(X), 7),
        DataLoader(X.tolist(), 4),
        list(X.split(64)),
        Items(X),
        {"x": X},
    ],
    ids=["tensors", "tuples of one", "lists", "a list of batches", "samples", "a dict"],
)
def test_predict_without_targets(data, clean):
    assert torch.equal(clean.predict(data), clean.predict(X))


def test_a_table_from_hugging_face(clean):
    data = hugging_face(**dict(zip("abcd", X.T, strict=True)), label=Y)
    assert torch.equal(fit(data).predict(DataLoader(data, 9)), clean.predict(X))


def test_what_reads_both_ways_is_said_aloud(clean):
    with pytest.raises(ValueError, match="rows or its columns"):
        fit(list(DataLoader(listed(X, Y), 4)))
    with pytest.warns(UserWarning, match="read as samples"):
        fit(Items(batches(X, X[:, 0], 2)))
    with pytest.warns(UserWarning, match="random order"):
        clean.predict(DataLoader(X, 64, shuffle=True))


@pytest.mark.parametrize(
    "labels",
    [
        np.array([3, 2**63 + 1], "u8"),
        np.array([2**64 - 2, 2**64 - 1], "u8"),
        np.array([-(2**62), 1 - 2**62]),
        np.array([1, 200], "u2"),
    ],
    ids=str,
)
def test_labels_of_any_integer_type(labels, clean, tmp_path):
    y = labels[Y]
    for data in ((X, y), (X, y.tolist()), batches(X, torch.from_numpy(y), 1)):
        fit(data).save(tmp_path / "model", training_state=True)
        assert (
            torch_bls.load(tmp_path / "model").predict(X).tolist()
            == labels[clean.predict(X)].tolist()
        )


def test_autocast_changes_nothing(clean):
    with torch.autocast("cpu", dtype=torch.bfloat16):
        model = fit((X, Y))
        results = model.weight, model(X), model.predict_proba(X), model.transform(X)
        W = torch_bls.LocalRidgeSolver("mixed").solve(X, Y, ridge=1)
    assert all(
        map(
            torch.equal,
            results,
            (clean.weight, clean(X), clean.predict_proba(X), clean.transform(X)),
        )
    )
    assert torch.equal(W, torch_bls.LocalRidgeSolver("mixed").solve(X, Y, ridge=1))


def test_several_labels_a_row(tmp_path):
    labels = X[:, :3] > 0.3
    fit((X, labels), task="multilabel").save(tmp_path / "model")
    model = torch_bls.load(tmp_path / "model")
    assert (
        model.predict(X).dtype == torch.int64
        and (model.predict(X) == labels).double().mean() > 0.95
    )
    assert torch.equal(model.predict_proba(X) > 0.5, model.predict(X).bool())
    assert (model.predict_proba(X) - labels.double()).abs().mean() < 0.08
    with pytest.raises(ValueError, match="0 and 1"):
        fit((X, X), task="multilabel")
