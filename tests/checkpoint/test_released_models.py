"""What users saved with a release opens, predicts as it did, and grows."""

import json
import pickle

import numpy as np
import pytest
import torch

import torch_bls
from tests.support.data import from_scratch, reference, relative_error
from tests.support.released_models import CODES, DATA, FITTED_ROWS, FRAME, NAMES, VALUES, backbone
from tests.support.workers import ROOT

FIXTURES = ROOT / "tests/fixtures/release-1"
EXPECTED = json.loads((FIXTURES / "expected.json").read_text())


def from_file(kind):
    return torch_bls.load(FIXTURES / f"{kind}.safetensors", features=backbone(kind))


def from_state_dict(kind):
    model = torch_bls.BLS(features=backbone(kind) or "auto")
    model.load_state_dict(torch.load(FIXTURES / f"{kind}.state.pt"))
    return model


def from_pickle(kind):
    return torch.load(FIXTURES / f"{kind}.whole.pt", weights_only=False)


def assert_predicts_as_released(model, kind):
    x = DATA[kind][0][FITTED_ROWS:]
    # float32 products round differently from one build of torch to the next.
    np.testing.assert_allclose(model(x), EXPECTED[kind]["scores"], atol=1e-4, rtol=2e-6)
    if model.classes is not None:
        assert model.predict(x).tolist() == EXPECTED[kind]["predictions"]


def assert_exact(model, x, y):
    if model.classes is not None:
        assert relative_error(model.weight, from_scratch(model, x, y)) < 1e-2
        return
    A, offset = model.transform(x).double().numpy(), model.readout.offset.numpy()
    expected = A @ reference(A, y.reshape(len(y), -1) - offset, model.ridge)
    assert relative_error(model(x).numpy() - offset, expected) < 1e-3


@pytest.mark.parametrize("opened", [from_file, from_state_dict, from_pickle])
@pytest.mark.parametrize("kind", DATA)
def test_it_predicts_as_before_and_after_saving_again(kind, opened, tmp_path):
    assert_predicts_as_released(model := opened(kind), kind)
    model.save(tmp_path / "again")
    assert_predicts_as_released(torch_bls.load(tmp_path / "again", features=backbone(kind)), kind)


@pytest.mark.parametrize("ridge", [None, "auto"])
@pytest.mark.parametrize("kind", DATA)
def test_a_file_grows_by_rows_and_nodes(kind, ridge):
    (x, y), model = DATA[kind], from_file(kind)
    before = model.transform(x)
    assert_exact(model.partial_fit((x[FITTED_ROWS:], y[FITTED_ROWS:]), ridge=ridge), x, y)
    assert_exact(model.add_nodes((x, y), feature_nodes=2, enhancement_nodes=3, ridge=ridge), x, y)
    assert torch.equal(model.transform(x)[:, :-5], before)


@pytest.mark.parametrize("kind", DATA)
def test_a_pickled_model_grows_by_nodes(kind):
    x, y = (part[:FITTED_ROWS] for part in DATA[kind])
    assert_exact(from_pickle(kind).add_nodes((x, y), enhancement_nodes=3), x, y)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize(("name", "y"), [("BLSClassifier", NAMES), ("BLSRegressor", VALUES)])
def test_a_pickled_estimator(name, y):
    estimator = pickle.loads((FIXTURES / f"{name}.pickle").read_bytes())
    predicted, expected = estimator.predict(FRAME[FITTED_ROWS:]), EXPECTED[name]["predictions"]
    assert predicted.tolist() == expected if y is NAMES else np.allclose(predicted, expected)
    rows = (FRAME[:FITTED_ROWS].to_numpy(), (CODES if y is NAMES else y)[:FITTED_ROWS])
    assert_exact(estimator.model_.add_nodes(rows, enhancement_nodes=3), *rows)
    assert "LocalRidgeSolver" in repr(estimator) and "local" in str(estimator.solver.report)
    assert estimator.fit(FRAME, y).score(FRAME, y) > 0.5
