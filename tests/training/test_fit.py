import io
import sys

import numpy as np
import pytest
import torch
from sklearn.datasets import make_friedman1
from sklearn.metrics import r2_score
from torch.utils.data import DataLoader, TensorDataset

import torch_bls
from tests.support.clouds import SOLVERS, outsourced
from tests.support.data import batches, from_scratch, relative_error
from tests.support.workers import python

SMALL = {"enhancement_nodes": 200, "seed": 0}
# Mixed precision promises 5%; rotation rounds the blinded rows to 16 bits.
ERRORS = {"double": 1e-4, "paper": 1e-4, "rotation": 5e-3, "mixed": 0.05}


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_weights_are_the_ridge_solution(digits, solver):
    model = torch_bls.fit(digits.train, solver=SOLVERS[solver](), **SMALL)
    assert relative_error(model.weight, from_scratch(model, *digits.train)) < ERRORS[solver]
    assert digits.accuracy(model) > 0.96
    scores = model(digits.test_x)
    torch.testing.assert_close(scores, model.transform(digits.test_x) @ model.weight)
    assert torch.equal(scores.argmax(dim=1), model.predict(digits.test_x))
    assert model.classes.tolist() == list(range(10)) and model.report.rows == 1200


@pytest.mark.parametrize("sizes", [(7, 5000), pytest.param((1,), marks=pytest.mark.full)], ids=str)
def test_the_batch_size_changes_nothing_and_a_generator_works(sizes, digits):
    x, y = digits.x.repeat(5, 1, 1) + torch.rand(6000, 8, 8), digits.y.repeat(5)
    expected = torch_bls.fit((x, y), normalise="sample", **SMALL)
    for size in sizes:
        model = torch_bls.fit(iter(batches(x, y, size)), normalise="sample", **SMALL)
        assert torch.equal(model.weight, expected.weight)


def test_a_generator_may_refill_one_buffer(digits):
    def refilled():
        x, y = torch.empty(100, 8, 8), torch.empty(100, dtype=torch.int64)
        for inputs, labels in batches(*digits.train, 100):
            yield x.copy_(inputs), y.copy_(labels)

    expected = torch_bls.fit(digits.train, **SMALL)
    assert torch.equal(torch_bls.fit(refilled(), **SMALL).weight, expected.weight)


@pytest.mark.parametrize("solver", ["double", "rotation"])
@pytest.mark.full
def test_rows_are_not_kept(solver):
    import psutil

    resident = []

    def endless():
        for _ in range(150):
            yield torch.rand(1000, 500), torch.arange(1000) % 3
            resident.append(psutil.Process().memory_info().rss)

    settings = {"features": "random", "feature_nodes": 50, "enhancement_nodes": 450}
    torch_bls.fit(endless(), normalise="shared", solver=SOLVERS[solver](), **settings)
    # Keeping the inputs, or A, of the last 100 batches would take 200 MB.
    assert min(resident[-20:]) - max(resident[:50]) < 50e6


def test_the_model_is_an_ordinary_module(digits):
    model = torch_bls.fit(digits.train, **SMALL)
    assert not list(model.parameters())
    expected, x = model(digits.x), digits.x[:2].double().requires_grad_()
    assert model.double()(digits.x).dtype == torch.float64
    torch.testing.assert_close(model(digits.x).float(), expected, atol=1e-4, rtol=0)
    assert torch.autograd.gradcheck(model, (x + torch.rand_like(x)), atol=1e-4)
    assert model.predict(digits.x[:0]).shape == (0,)
    assert model.to("meta")(digits.x.to("meta")).device.type == "meta"


def test_a_fit_prints_nothing_and_leaves_global_state_alone(digits, capfd):
    def state():
        generators = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()
        return (
            generators,
            torch.get_num_threads(),
            torch.get_default_dtype(),
            torch.is_grad_enabled(),
        )

    before = state()
    for solver in SOLVERS.values():
        torch_bls.fit(digits.head(300), solver=solver(), **SMALL)
    assert state() == before and capfd.readouterr() == ("", "")


def test_another_default_dtype_changes_nothing(digits):
    expected = torch_bls.fit(digits.head(300), **SMALL)
    torch.set_default_dtype(torch.float64)
    try:
        model = torch_bls.fit(digits.head(300), **SMALL)
    finally:
        torch.set_default_dtype(torch.float32)
    assert torch.equal(model.weight, expected.weight)


def test_a_terminal_gets_a_progress_bar(digits, monkeypatch):
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda self: True})()
    monkeypatch.setattr(sys, "stderr", terminal)
    torch_bls.fit(DataLoader(TensorDataset(*digits.train), 64), **SMALL)
    assert "0/1200" in terminal.getvalue()
    assert "Calibrating [00:00], sampling the rows" in terminal.getvalue()


def test_importing_is_light():
    code = "import sys, torch_bls; print(*sys.modules); import torch_bls.cli; print(*sys.modules)"
    library, command_line = (set(line.split()) for line in python("-c", code).splitlines())
    assert not {"scipy", "sklearn", "starlette", "torchvision", "urllib3", "uvicorn"} & library
    assert not {"matplotlib", "sklearn", "torchvision"} & command_line


@pytest.mark.parametrize("outputs", [(), (1,), (3,)])
@pytest.mark.parametrize("solver", SOLVERS)
def test_regression_keeps_the_targets_shape_and_units(solver, outputs):
    x, y = make_friedman1(900, 5, random_state=0)
    y = np.stack([y, 1e-6 * y, 1e9 - y], axis=1)[:, : max(outputs, default=1)].reshape(-1, *outputs)
    model = torch_bls.fit((x[:600], y[:600]), normalise="column", solver=SOLVERS[solver](), **SMALL)
    predicted = model.predict(x[600:])
    assert predicted.shape == y[600:].shape and model.classes is None
    assert r2_score(y[600:], predicted.numpy(), multioutput="raw_values").min() > 0.95
    by_weights = model.transform(x).double() @ model.weight
    torch.testing.assert_close(by_weights, model(x), rtol=1e-3, atol=1e-2)


@pytest.mark.parametrize("solver", SOLVERS)
def test_sample_and_class_weights_multiply(digits, solver):
    weights = np.random.default_rng(0).integers(0, 4, 1200)
    settings = {"sample_weight": weights, "class_weight": {3: 5.0}, "ridge": 1, **SMALL}
    model = torch_bls.fit(digits.train, normalise="sample", solver=SOLVERS[solver](), **settings)
    expected = from_scratch(model, *digits.train, weights * np.where(digits.y == 3, 5, 1))
    assert relative_error(model.weight, expected) < 1e-3


def test_a_weight_is_a_repeat_wherever_it_is_given(digits):
    (x, y), weights = digits.head(300), torch.arange(300) % 3
    repeated = (x.repeat_interleave(weights, 0), y.repeat_interleave(weights))
    expected = torch_bls.fit(repeated, **SMALL)
    loader = DataLoader(TensorDataset(x, y, weights), 32, shuffle=True)
    for data, given in (((x, y), weights), (loader, 2), ([{"x": x, "y": y, "w": weights}], "w")):
        model = torch_bls.fit(data, sample_weight=given, **SMALL)
        assert relative_error(model(x), expected(x)) < 1e-4
    with pytest.raises(ValueError, match="shuffles"):
        torch_bls.fit(loader, sample_weight=weights, **SMALL)


def test_balanced_classes_match_scikit_learns(digits):
    from sklearn.utils.class_weight import compute_sample_weight

    y = (digits.y == 3).long()
    model = torch_bls.fit((digits.x, y), class_weight="balanced", **SMALL)
    expected = from_scratch(model, digits.x, y, compute_sample_weight("balanced", y))
    assert relative_error(model.weight, expected) < 1e-4
    with pytest.raises(ValueError, match="only once"):
        torch_bls.fit(iter([digits.train]), class_weight="balanced", **SMALL)


def test_floats_that_look_like_labels_get_a_warning(digits):
    data = (digits.x, digits.y.float())
    with pytest.warns(UserWarning, match="look like class labels"):
        assert torch_bls.fit(data, **SMALL).classes is None
    assert digits.accuracy(torch_bls.fit(data, task="classification", **SMALL)) > 0.96
    assert torch_bls.fit(digits.train, task="regression", **SMALL).classes is None


@pytest.mark.parametrize("ridge", [0, 2**-30])
def test_the_literatures_ridge_on_dependent_features_is_sound(digits, ridge):
    with pytest.warns(UserWarning, match="minimum-norm"):
        model = torch_bls.fit(digits.train, feature_nodes=200, ridge=ridge, **SMALL)
    assert digits.accuracy(model) > 0.95


@pytest.mark.parametrize(
    "setting",
    [
        {"feature_nodes": 0},
        {"enhancement_nodes": -1},
        {"enhancement_nodes": 1e3},
        {"features": "wavelet"},
        {"features": torch.flatten},
        {"enhancement_activation": "swish"},
        {"ridge": "small"},
        {"ridge": float("nan")},
        {"ridge": []},
        {"ridge": [1, 2]},
        {"task": "ranking"},
        {"solver": outsourced().cloud},
        {"class_weight": [1, 2]},
        {"dtype": torch.float16},
        {"seed": -1},
        {"distributed": True},
    ],
    ids=lambda setting: next(iter(setting)),
)
def test_a_bad_setting_is_named(digits, setting):
    with pytest.raises((ValueError, TypeError), match=next(iter(setting))):
        torch_bls.fit(digits.train, **setting)


def test_class_weights_that_are_all_zero_are_refused(digits):
    with pytest.raises(ValueError, match="every class.*weight of zero"):
        torch_bls.fit(digits.head(50), class_weight=dict.fromkeys(range(10), 0))
