"""Data as people have it gives the model that clean data gives, or an error that says why not."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from sklearn.datasets import load_wine
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset

import torch_bls
from tests.support.data import batches, relative_error, with_noisy_copies


def fit(data, **settings):
    return torch_bls.fit(data, **{"enhancement_nodes": 100, "seed": 0, **settings})


def fit_pixels(data):
    """For the many forms of `table`. Naming its scaling spares most of the recipe search."""
    return fit(data, normalise="shared")


@pytest.fixture(scope="module")
def table(digits):
    return digits.x[:300].flatten(1), digits.y[:300]


@pytest.fixture(scope="module")
def clean(table):
    return fit_pixels(table)


def read_only(array):
    array.flags.writeable = False
    return array


INPUTS = {
    **{str(t): lambda x, t=t: x.to(t) for t in (torch.uint8, torch.int64, torch.float64)},
    **{str(t): lambda x, t=t: x.to(t) for t in (torch.float16, torch.bfloat16)},
    **{t: lambda x, t=t: x.numpy().astype(t) for t in ("uint16", "int32", ">f4", "object")},
    "read-only": lambda x: read_only(x.numpy().copy()),
    "negative strides": lambda x: x.numpy()[::-1, ::-1].copy()[::-1, ::-1],
    "column-major": lambda x: np.asfortranarray(x),
    "lists": lambda x: x.tolist(),
    "list of tensors": list,
    "DataFrame": lambda x: pd.DataFrame(x.numpy(), index=range(900, 600, -1)).add_prefix("p"),
    "nullable DataFrame": lambda x: pd.DataFrame(x.numpy()).astype("Int64"),
    "requires grad": lambda x: x.clone().requires_grad_(),
    "SciPy sparse": lambda x: scipy.sparse.coo_array(x.numpy()),
    "extra axes": lambda x: x[:, None, :, None],
}


@pytest.mark.parametrize("kind", INPUTS)
def test_inputs(kind, table, clean):
    x = INPUTS[kind](table[0])
    model = fit_pixels((x, table[1]))
    assert relative_error(model(table[0]), clean(table[0])) < 1e-4
    assert torch.equal(model.predict(x), clean.predict(table[0]))


class Samples(Dataset):
    def __init__(self, x, y):
        self.x, self.y = x, y

    def __len__(self):
        return len(self.x)

    def __getitem__(self, index):
        return self.x[index].numpy(), int(self.y[index]), "a file name"


class Stream(IterableDataset):
    def __init__(self, x, y):
        self.x, self.y = x, y

    def __iter__(self):
        return zip(self.x, self.y, strict=True)


CONTAINERS = {
    "list pair": lambda x, y: [x, y],
    "dict": lambda x, y: {"X": x, "y": y},
    "ragged tuples": lambda x, y: batches(x, y, 71),
    "two batches": lambda x, y: batches(x, y, 150),
    "a tuple of two batches": lambda x, y: tuple(batches(x, y, 150)),
    "lists": lambda x, y: [[a.tolist(), b.tolist()] for a, b in batches(x, y, 50)],
    "dicts": lambda x, y: [{"id": 1, "image": a, "label": b} for a, b in batches(x, y, 50)],
    "extra items": lambda x, y: [(a, b, None) for a, b in batches(x, y, 50)],
    "empty batches": lambda x, y: [(x[:0], y[:0]), (x, y), (x[:0], y[:0])],
    "loader of ones": lambda x, y: DataLoader(TensorDataset(x, y)),
    "loader with extras": lambda x, y: DataLoader(Samples(x, y), 64),
    "TensorDataset": TensorDataset,
    "Dataset": Samples,
    "IterableDataset": Stream,
    "list of samples": lambda x, y: list(zip(x, y, strict=True)),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_containers(kind, table, clean):
    assert relative_error(fit_pixels(CONTAINERS[kind](*table)).weight, clean.weight) < 1e-4


NAMES = np.array(["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"])
LABELS = {  # how they are given, and how they come back
    "negative, with gaps": (lambda y: 40 - 7 * y,) * 2,
    "uint8": (lambda y: y.byte(), lambda y: y),
    "strings": (lambda y: NAMES[y].tolist(),) * 2,
    "categorical": (lambda y: pd.Series(NAMES[y], dtype="category"), lambda y: NAMES[y]),
    "column": (lambda y: y[:, None], lambda y: y),
    "one-hot": (torch.nn.functional.one_hot, lambda y: y),
    "float one-hot": (lambda y: np.eye(10)[y], lambda y: y),
}


@pytest.mark.parametrize("kind", LABELS)
def test_labels(kind, table, clean, digits):
    given, returned = LABELS[kind]
    model, x = fit_pixels((table[0], given(table[1]))), digits.test_x.flatten(1)
    assert model.predict(x).tolist() == np.asarray(returned(clean.predict(x))).tolist()
    assert model.classes.tolist() == sorted(model.classes.tolist())


def test_boolean_labels(table):
    predicted = fit_pixels((table[0], table[1] == 0)).predict(table[0])
    assert predicted.dtype == torch.bool and torch.equal(predicted, table[1] == 0)


def test_a_class_may_first_appear_in_the_last_batch():
    rng = np.random.default_rng(0)
    y = np.r_[rng.integers(0, 2, 6000), np.full(50, -1)]
    x = rng.normal(size=(6050, 4)) + 8 * y[:, None]
    model = fit(iter(batches(x, y, 50)))
    assert model.classes.tolist() == [-1, 0, 1] and (model.predict(x).numpy() == y).all()


@pytest.mark.parametrize("shape", [(1, 8, 8), (4, 4, 4), (2, 2, 4, 4)])
def test_images_of_any_rank(shape, digits):
    x, y = digits.head(300)
    assert torch.equal(fit((x.reshape(-1, *shape), y)).weight, fit((x, y)).weight)


@pytest.mark.parametrize("shape", [(-1,), (-1, 1)])
def test_a_single_feature(shape):
    x = np.linspace(-3, 3, 200)
    model = fit((x.reshape(shape), np.sin(x)))
    np.testing.assert_allclose(model.predict(x[1:] - 0.01), np.sin(x[1:] - 0.01), atol=0.01)


@pytest.fixture(scope="module")
def noisy_digits(digits):
    return with_noisy_copies(digits, 10)


@pytest.mark.parametrize(
    ("name", "rows", "nodes"),
    [("noisy_digits", 1000, 300), pytest.param("mnist", 10_000, 1500, marks=pytest.mark.full)],
)
def test_flattened_images_do_nearly_as_well(name, rows, nodes, request):
    images = request.getfixturevalue(name)
    (x, y), settings = images.head(rows), {"feature_nodes": 100, "enhancement_nodes": nodes}
    flat = fit((x.flatten(1), y), **settings).predict(images.test_x.flatten(1))
    assert (flat == images.test_y).double().mean() > images.accuracy(fit((x, y), **settings)) - 0.01


@pytest.mark.full
@pytest.mark.parametrize(("name", "nodes"), [("noisy_digits", 300), ("mnist", 1000)])
def test_a_loader_sorted_by_class_does_as_well(name, nodes, request):
    images = request.getfixturevalue(name)
    x, y = images.head(30_000)
    order = y.argsort(stable=True)
    ordered = batches(x[order], y[order], 500)
    accuracies = [images.accuracy(fit(data, enhancement_nodes=nodes)) for data in (ordered, (x, y))]
    assert accuracies[0] == pytest.approx(accuracies[1], abs=0.003)
    with pytest.warns(UserWarning, match="looks sorted"):
        fit(iter(ordered))


def test_the_scale_and_offset_of_a_column_do_not_matter():
    x, y = load_wine(return_X_y=True)
    odd = x * np.logspace(-30, 30, 13)
    odd[:, 6] += 1e9
    assert relative_error(fit((odd, y))(odd), fit((x, y))(x)) < 1e-4


def test_constant_columns_duplicate_rows_and_more_nodes_than_rows():
    x, y = load_wine(return_X_y=True)
    x = np.c_[x, np.zeros(178), np.full(178, 0.1)]
    model = fit((np.tile(x[::2], (5, 1)), np.tile(y[::2], 5)), enhancement_nodes=1000)
    assert (model.predict(x[1::2]).numpy() == y[1::2]).mean() > 0.95


def test_a_column_that_wakes_up_after_calibration_gets_a_warning():
    x = np.random.default_rng(0).normal(size=(6000, 3))
    x[:5000, 2] = 0
    with pytest.warns(UserWarning, match=r"columns \[2\] were constant"):
        fit((x, x[:, 0]))


def test_a_dataframes_columns_are_matched_by_name():
    frame, y = load_wine(return_X_y=True, as_frame=True)
    model = fit((frame, y))
    assert torch.equal(model.predict(frame[frame.columns[::-1]]), model.predict(frame))
    with pytest.raises(ValueError, match="hue"):
        model.predict(frame.drop(columns="hue"))


X, Y = torch.rand(8, 5), torch.arange(8) % 2
NAN = X.index_fill(0, torch.tensor(3), torch.nan)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([(X, Y), (X, Y), (NAN, Y)], "input of batch 2 holds NaN or infinity in row 3"),
        ([(X, Y), (X / 0, Y)], "batch 1 holds NaN or infinity"),
        ([(X, X[:, 0]), (X, NAN[:, 0])], "target of batch 1 holds NaN"),
        ([], "empty"),
        (iter(()), "empty"),
        (DataLoader(TensorDataset(X, Y), 9, drop_last=True), "empty"),
        ((X, Y * 0), "only one class"),
        ((X, Y[:7]), "8 inputs but 7 targets"),
        ([(X, Y), (X[:6], Y)], "6 inputs but 8 targets in batch 1"),
        ([(X, Y), (X[:, :4], Y)], r"batch 1 has the shape \(8, 4\)"),
        ([(X, Y), (X, ["a"] * 8)], "batch 1 holds <U1"),
        ((X, ["a", None] * 4), "none missing"),
        ((X, X > 0.5), "task='regression'"),
        (([[1, 2], [3]], [0, 1]), "same shape in every row"),
        ((np.array([["u"], ["v"]]), [0, 1]), "Encode"),
        ([{"photo": X, "label": Y}], r"keys \['photo', 'label'\]"),
        (DataLoader(X, 4), "must hold inputs and targets"),
        (X, r"fit\(\(X, y\)\)"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(data)


def test_refusals_at_prediction(clean, table):
    with pytest.raises(ValueError, match="not fitted"):
        torch_bls.BLS().predict(X)
    with pytest.raises(ValueError, match=r"\(rows, 64\)"):
        clean.predict(table[0][0])
    with pytest.raises(ValueError, match="NaN"):
        clean.predict(table[0] / 0)


@pytest.mark.parametrize("nodes", ["feature_nodes", "enhancement_nodes"])
def test_a_width_that_cannot_fit_is_refused_before_the_pass(nodes):
    data = iter([(X, Y)] * 100)
    with pytest.raises(ValueError, match="Gram matrix .* memory"):
        fit(data, **{nodes: 10**7})
    assert len(list(data)) == 99
