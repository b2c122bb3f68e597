"""What users saved with a release opens, predicts as it did, and grows."""

import functools
import json
import pickle
from typing import NamedTuple

import numpy as np
import pytest
import torch

import torch_bls
from tests.support import (
    released_models,
    released_models_2,
    released_models_3,
    released_models_4,
)
from tests.support.data import exact_weight, from_scratch, reference, relative_error
from tests.support.workers import ROOT

WRITERS = {1: released_models, 2: released_models_2, 3: released_models_3, 4: released_models_4}


def folder_of(release):
    return ROOT / f"tests/fixtures/release-{release}"


@functools.cache
def expected_of(release):
    return json.loads((folder_of(release) / "expected.json").read_text())


class Saved(NamedTuple):
    release: int
    kind: str

    def __str__(self):
        return f"{self.release}-{self.kind}"

    @property
    def rows(self):
        return WRITERS[self.release].DATA[self.kind]

    @property
    def fitted_rows(self):
        return tuple(part[: WRITERS[self.release].FITTED_ROWS] for part in self.rows)

    @property
    def later_rows(self):
        return tuple(part[WRITERS[self.release].FITTED_ROWS :] for part in self.rows)

    @property
    def expected(self):
        return expected_of(self.release)[self.kind]

    @property
    def has_state(self):
        return self.kind not in getattr(WRITERS[self.release], "WITHOUT_STATE", ())

    def backbone(self):
        return WRITERS[self.release].backbone(self.kind)

    def path(self, ending):
        return folder_of(self.release) / f"{self.kind}.{ending}"


EVERY = [Saved(release, kind) for release, writer in WRITERS.items() for kind in writer.DATA]


def from_file(saved):
    return torch_bls.load(saved.path("safetensors"), features=saved.backbone())


def from_state_dict(saved):
    model = torch_bls.BLS(features=saved.backbone() or "auto")
    model.load_state_dict(torch.load(saved.path("state.pt")))
    return model


def from_pickle(saved):
    return torch.load(saved.path("whole.pt"), weights_only=False)


def assert_predicts_as_released(model, saved):
    x = saved.later_rows[0]
    expected = saved.expected
    # float32 products round differently from one build of torch to the next.
    np.testing.assert_allclose(model(x), expected["scores"], atol=1e-4, rtol=2e-6)
    if model.classes is not None or "probabilities" in expected:
        assert model.predict(x).tolist() == expected["predictions"]
    if "probabilities" in expected:
        np.testing.assert_allclose(model.predict_proba(x), expected["probabilities"], atol=1e-4)
    if "intervals" in expected:
        bounds = torch.stack(model.predict_interval(x))
        np.testing.assert_allclose(bounds, expected["intervals"], atol=1e-4, rtol=2e-6)


def assert_exact(model, x, y):
    """By the scores. The saved sums hold another processor's rounding of the nodes, which can move
    the weights far in directions that change no score."""
    A = model.transform(x).double().numpy()
    if model.classes is not None:
        assert relative_error(model(x).numpy(), A @ from_scratch(model, x, y)) < 1e-3
        return
    offset = model.readout.offset.numpy()
    expected = A @ reference(A, y.reshape(len(y), -1) - offset, model.ridge)
    assert relative_error(model(x).numpy() - offset, expected) < 1e-3


@pytest.mark.parametrize("opened", [from_file, from_state_dict, from_pickle])
@pytest.mark.parametrize("saved", EVERY, ids=str)
def test_it_predicts_as_before_and_after_saving_again(saved, opened, tmp_path):
    model = opened(saved)
    assert_predicts_as_released(model, saved)
    model.save(tmp_path / "again")
    again = torch_bls.load(tmp_path / "again", features=saved.backbone())
    assert_predicts_as_released(again, saved)


@pytest.mark.parametrize("saved", [saved for saved in EVERY if saved.release > 1], ids=str)
def test_the_recipe_keeps_its_keys(saved):
    assert saved.expected["recipe"].items() <= from_file(saved).recipe.items()


@pytest.mark.filterwarnings("ignore:Rounding the rows")  # of the files that had four bits
@pytest.mark.parametrize("ridge", [None, pytest.param("auto", marks=pytest.mark.full)])
@pytest.mark.parametrize("saved", [saved for saved in EVERY if saved.has_state], ids=str)
def test_a_file_grows_by_rows_and_nodes(saved, ridge):
    x, y = saved.rows
    model = from_file(saved)
    before = model.transform(x)
    model.partial_fit(saved.later_rows, ridge=ridge)
    if saved.kind in ("rotation", "sharing"):
        assert relative_error(model.weight, exact_weight(model, x, y)) < model.report.rounding_error
    elif saved.kind != "stream":  # whose balanced weights are exact only after add_nodes
        assert_exact(model, x, y)
    model.add_nodes((x, y), feature_nodes=2, enhancement_nodes=3, ridge=ridge)
    assert_exact(model, x, y)
    assert torch.equal(model.transform(x)[:, : before.shape[1]], before)


@pytest.mark.parametrize("saved", EVERY, ids=str)
@pytest.mark.full
def test_a_pickled_model_grows_by_nodes(saved):
    model = from_pickle(saved).add_nodes(saved.fitted_rows, enhancement_nodes=3)
    assert_exact(model, *saved.fitted_rows)


def unpickled(release, name):
    return pickle.loads((folder_of(release) / f"{name}.pickle").read_bytes())


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize("name", ["BLSClassifier", "BLSRegressor"])
def test_a_pickled_estimator_of_the_first_release(name):
    data = released_models
    estimator = unpickled(1, name)
    predicted = estimator.predict(data.FRAME[data.FITTED_ROWS :])
    expected = expected_of(1)[name]["predictions"]
    if name == "BLSClassifier":
        assert predicted.tolist() == expected
        y, coded_y = data.NAMES, data.CODES
    else:
        assert np.allclose(predicted, expected)
        y = coded_y = data.VALUES
    rows = (data.TABLE[: data.FITTED_ROWS], coded_y[: data.FITTED_ROWS])
    assert_exact(estimator.model_.add_nodes(rows, enhancement_nodes=3), *rows)
    assert "LocalRidgeSolver" in repr(estimator) and "local" in str(estimator.solver.report)
    assert estimator.fit(data.FRAME, y).score(data.FRAME, y) > 0.5


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize("release", [2, 3, 4])
def test_pickled_estimators_of_later_releases(release):
    data = released_models_2
    stream = unpickled(release, "BLSClassifier")
    rest = data.FRAME[data.FITTED_ROWS :]
    assert stream.predict(rest).tolist() == expected_of(release)["BLSClassifier"]["predictions"]
    assert stream.partial_fit(rest, data.NAMES[data.FITTED_ROWS :]).model_.report.rows == data.ROWS

    outsourced = unpickled(release, "BLSRegressor")
    expected = expected_of(release)["BLSRegressor"]["predictions"]
    np.testing.assert_allclose(outsourced.predict(rest), expected, atol=1e-8)
    outsourced.solver.cloud = torch_bls.cloud.InProcessExecutor()
    outsourced.set_params(feature_nodes=None).fit(data.FRAME, data.PRICES)
    assert outsourced.model_.report.protocol == "rotation"
    assert outsourced.score(data.FRAME, data.PRICES) > 0.5
