import copy
import functools
import io
import json
import os

import numpy as np
import pytest
import safetensors.torch
import torch
from torch import nn

import torch_bls
from tests.support.clouds import SOLVERS, outsourced
from tests.support.data import from_scratch, relative_error
from tests.support.workers import ROOT

FIXTURES = ROOT / "tests/fixtures/release-1"


def fit(data, **settings):
    return torch_bls.fit(data, **{"enhancement_nodes": 40, "seed": 0, **settings})


def backbone(width=20):
    return nn.Sequential(nn.Flatten(), nn.Linear(64, width), nn.BatchNorm1d(width))


def grown(x, y, **settings):
    return fit((x, y), **settings).add_nodes((x, y), feature_nodes=7, enhancement_nodes=9)


MODELS = {
    "plain": lambda x, y: fit((x, y)),
    "grown": lambda x, y: grown(x, y).add_nodes((x, y), enhancement_nodes=3),
    "strings": lambda x, y: fit((x, [f"Ziffer №{label}" for label in y])),
    "regression": lambda x, y: fit((x.double(), 1e9 + x[:, 3, 2:4].double()), dtype=torch.float64),
    "conv": lambda x, y: grown(x, y, features=torch_bls.ConvFeatureLayer(1, 3, pool=2)),
    "custom": lambda x, y: grown(x, y, features=backbone()),
    "outsourced": lambda x, y: fit((x, y), solver=outsourced()),
}


def through_file(model, folder, features):
    model.save(folder / "model.safetensors")
    return torch_bls.load(folder / "model.safetensors", features=features)


def through_state_dict(model, folder, features):
    torch.save(nn.Sequential(model).state_dict(), folder / "state.pt")
    parent = nn.Sequential(torch_bls.BLS(features=features or "auto"))
    parent.load_state_dict(torch.load(folder / "state.pt", weights_only=True))
    return parent[0]


def through_pickle(model, folder, features):
    torch.save(model, buffer := io.BytesIO())
    assert b"torch_bls.cloud" not in buffer.getvalue() and b"outsourcing" not in buffer.getvalue()
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=False)


def through_deepcopy(model, folder, features):
    return copy.deepcopy(model)


@pytest.fixture(scope="module")
def fitted(digits):
    """Gives the model of a kind. It is fitted once, so a test must not change it."""
    return functools.cache(lambda kind: MODELS[kind](*digits.head(200)))


@pytest.mark.parametrize(
    "trip", [through_file, through_state_dict, through_pickle, through_deepcopy]
)
@pytest.mark.parametrize("kind", MODELS)
def test_round_trips(kind, trip, fitted, digits, tmp_path):
    model = fitted(kind)
    twin = trip(model, tmp_path, backbone() if kind == "custom" else None)
    assert torch.equal(twin(digits.test_x), model(digits.test_x))
    assert twin.predict(digits.test_x).tolist() == model.predict(digits.test_x).tolist()
    assert twin.ridge == model.ridge
    assert twin.report == (None if trip is through_state_dict else model.report)


@pytest.mark.parametrize("kind", ["grown", "regression", "conv", "custom", "outsourced"])
def test_export_takes_any_number_of_rows(kind, fitted, digits):
    model = fitted(kind)
    rows = {0: torch.export.Dim("rows", max=10_000)}
    program = torch.export.export(model, (digits.x[:4],), dynamic_shapes=[rows])
    torch.testing.assert_close(program.module()(digits.x[:9]), model(digits.x[:9]))


@pytest.mark.parametrize("solver", ["double", "mixed"])
def test_increments_go_on_after_loading(solver, digits, tmp_path):
    model = fit(digits.head(500), solver=SOLVERS[solver](), ridge=1, class_weight={2: 3})
    model.save(tmp_path / "with", training_state=True)
    model.save(tmp_path / "without")
    loaded = torch_bls.load(tmp_path / "with").partial_fit((digits.x[500:], digits.y[500:]))
    loaded.add_nodes(digits.train, enhancement_nodes=5)
    expected = from_scratch(loaded, *digits.train, np.where(digits.y == 2, 3, 1))
    assert relative_error(loaded.weight, expected) < 1e-3
    bare = torch_bls.load(tmp_path / "without")
    with pytest.raises(ValueError, match="training_state=True"):
        bare.partial_fit(digits.train)
    assert bare.add_nodes(digits.head(500), enhancement_nodes=5).enhancement_nodes == 45


def test_the_papers_training_state_cannot_be_saved(digits, tmp_path):
    with pytest.raises(ValueError, match="paper"):
        fit(digits.head(99), solver=outsourced(protocol="paper")).save(
            tmp_path / "m", training_state=True
        )
    assert not list(tmp_path.iterdir())


def test_a_custom_module_must_be_passed_again_and_must_fit(digits, tmp_path):
    fit(digits.head(99), features=backbone()).save(path := tmp_path / "model")
    with pytest.raises(ValueError, match="Sequential.*features="):
        torch_bls.load(path)
    with pytest.raises(ValueError, match="not the kind"):
        torch_bls.load(path, features=backbone(21))


def test_a_failed_save_leaves_the_old_file_and_no_other(digits, tmp_path, monkeypatch):
    model, path = fit(digits.head(99)), tmp_path / "model"
    path.write_text("the old model")
    path.chmod(0o640)

    def full_disk(descriptor):
        raise OSError("No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", full_disk)
        model.save(path)
    assert path.read_text() == "the old model" and list(tmp_path.iterdir()) == [path]
    model.save(path)
    assert path.stat().st_mode & 0o777 == 0o640


def test_bad_files_are_named(digits, tmp_path):
    fit(digits.head(99)).save(path := tmp_path / "model")
    whole = path.read_bytes()
    tensors = safetensors.torch.load(whole)
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata()
    torch.save(tensors, pickled := io.BytesIO())
    incomplete = {name: t for name, t in tensors.items() if "scaler" not in name}
    cases = [(whole[:size], "truncated") for size in (0, 5, 100, len(whole) - 1)] + [
        (pickled.getvalue(), "not a torch_bls model"),
        (safetensors.torch.save(tensors), "not a torch_bls model"),
        (safetensors.torch.save(tensors, {**metadata, "version": "99"}), "Upgrade torch_bls"),
        (safetensors.torch.save(incomplete, metadata), "damaged"),
        (safetensors.torch.save(tensors, {**metadata, "record": "{"}), "damaged"),
    ]
    for content, message in cases:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            torch_bls.load(path)
    with pytest.raises(FileNotFoundError):
        torch_bls.load(tmp_path / "nothing")


def test_a_file_of_format_one_opens_whole():
    """Never rewrite these fixtures: they stand for the files that users have."""
    expected = json.loads((FIXTURES / "format-1.json").read_text())
    model, x = torch_bls.load(FIXTURES / "format-1.safetensors"), np.array(expected["inputs"])
    assert model.predict(x).tolist() == expected["predictions"]
    np.testing.assert_allclose(model(x), expected["scores"], atol=1e-4)
    assert model.report.rows == len(x)
    model.add_nodes((x, expected["labels"]), enhancement_nodes=3)
    model.partial_fit((x, expected["labels"]))
    assert relative_error(model.weight, from_scratch(model, x, expected["labels"], 2.0)) < 1e-3
