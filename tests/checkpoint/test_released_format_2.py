"""What users saved in format 2 opens, predicts as it did, and grows."""

import json
import pickle

import numpy as np
import pytest
import torch

import torch_bls
from tests.checkpoint.test_released_models import assert_exact
from tests.support.released_models_2 import (
    DATA,
    FITTED_ROWS,
    FRAME,
    NAMES,
    PRICES,
    WITHOUT_STATE,
    backbone,
)
from tests.support.workers import ROOT

FIXTURES = ROOT / "tests/fixtures/release-2"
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
    x, expected = DATA[kind][0][FITTED_ROWS:], EXPECTED[kind]
    # float32 products round differently from one build of torch to the next.
    np.testing.assert_allclose(model(x), expected["scores"], atol=1e-4)
    if "probabilities" in expected:
        assert model.predict(x).tolist() == expected["predictions"]
        np.testing.assert_allclose(model.predict_proba(x), expected["probabilities"], atol=1e-4)


@pytest.mark.parametrize("opened", [from_file, from_state_dict, from_pickle])
@pytest.mark.parametrize("kind", DATA)
def test_it_predicts_as_before_and_after_saving_again(kind, opened, tmp_path):
    assert_predicts_as_released(model := opened(kind), kind)
    model.save(tmp_path / "again")
    assert_predicts_as_released(torch_bls.load(tmp_path / "again", features=backbone(kind)), kind)


@pytest.mark.parametrize("kind", DATA)
def test_the_recipe_keeps_its_keys(kind):
    assert EXPECTED[kind]["recipe"].items() <= from_file(kind).recipe.items()


@pytest.mark.parametrize("kind", [kind for kind in DATA if kind not in WITHOUT_STATE])
def test_a_file_grows_by_rows_and_nodes(kind):
    (x, y), model = DATA[kind], from_file(kind)
    before = model.transform(x)
    model.partial_fit((x[FITTED_ROWS:], y[FITTED_ROWS:]))
    model.add_nodes((x, y), feature_nodes=2, enhancement_nodes=3)
    assert torch.equal(model.transform(x)[:, : before.shape[1]], before)
    assert_exact(model, x, y)


@pytest.mark.parametrize("kind", DATA)
def test_a_pickled_model_grows_by_nodes(kind):
    x, y = (part[:FITTED_ROWS] for part in DATA[kind])
    assert_exact(from_pickle(kind).add_nodes((x, y), enhancement_nodes=3), x, y)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_pickled_estimators():
    stream, outsourced = (
        pickle.loads((FIXTURES / f"{name}.pickle").read_bytes())
        for name in ("BLSClassifier", "BLSRegressor")
    )
    rest = FRAME[FITTED_ROWS:]
    assert stream.predict(rest).tolist() == EXPECTED["BLSClassifier"]["predictions"]
    assert stream.partial_fit(rest, NAMES[FITTED_ROWS:]).model_.report.rows == len(FRAME)
    expected = EXPECTED["BLSRegressor"]["predictions"]
    np.testing.assert_allclose(outsourced.predict(rest), expected, atol=1e-8)
    outsourced.solver.cloud = torch_bls.cloud.InProcessExecutor()
    outsourced.set_params(feature_nodes=None).fit(FRAME, PRICES)
    assert outsourced.model_.report.protocol == "rotation" and outsourced.score(FRAME, PRICES) > 0.5
