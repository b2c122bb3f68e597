import pickle

import numpy as np
import pytest
from PIL import Image
from sklearn.datasets import load_diabetes, load_iris
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import torch_bls
from tests.support.clouds import Recorder, outsourced
from torch_bls.sklearn import BLSClassifier, BLSRegressor


@parametrize_with_checks([BLSClassifier(enhancement_nodes=60), BLSRegressor(enhancement_nodes=60)])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_pipeline_and_grid_search():
    x, y = load_iris(return_X_y=True)
    names = np.array(["setosa", "versicolor", "virginica"])[y]
    pipeline = make_pipeline(StandardScaler(), BLSClassifier(random_state=0, ridge=0.1))
    search = GridSearchCV(pipeline, {"blsclassifier__enhancement_nodes": [0, 100]}, cv=3)
    assert search.fit(x, names).best_params_ == {"blsclassifier__enhancement_nodes": 100}
    assert search.best_score_ > 0.94 and search.predict(x[:1]) == ["setosa"]


def test_clones_share_a_cloud():
    solver = outsourced(cloud := Recorder())
    regressor = BLSRegressor(enhancement_nodes=100, solver=solver, random_state=0)
    assert cross_val_score(regressor, *load_diabetes(return_X_y=True), cv=3).mean() > 0.45
    assert len(cloud.sent("solve", "rhs")) == 3


def test_balanced_weights_lift_the_rare_class():
    rng = np.random.default_rng(0)
    y = rng.random(600) < 0.1
    x = rng.normal(size=(600, 2)) + y[:, None]
    plain, balanced = (
        BLSClassifier(enhancement_nodes=50, class_weight=weight, random_state=0).fit(x, y)
        for weight in (None, "balanced")
    )
    assert balanced.predict(x[y]).mean() == pytest.approx(0.76, abs=0.15)
    assert plain.predict(x[y]).mean() < 0.4


def test_partial_fit_goes_on_after_pickling():
    x, y = load_iris(return_X_y=True)
    estimator = BLSClassifier(enhancement_nodes=50, random_state=0)
    with pytest.raises(ValueError, match="classes must be passed"):
        estimator.partial_fit(x, y)
    estimator.partial_fit(x[:50], y[:50], classes=[0, 1, 2])
    assert estimator.predict_proba(x[:1]).tolist() == [[1, 0, 0]]
    estimator = pickle.loads(pickle.dumps(estimator)).partial_fit(x[50:], y[50:])
    assert estimator.score(x, y) > 0.95
    with pytest.raises(ValueError, match="not in classes"):
        estimator.partial_fit(x, y + 1)


def test_an_outsourced_estimators_pickle_has_no_connection(https_worker, credentials):
    x, y = load_iris(return_X_y=True)
    with torch_bls.connect(https_worker.url, **credentials.access) as cloud:
        estimator = BLSClassifier(enhancement_nodes=20, solver=outsourced(cloud)).fit(x, y)
        content = pickle.dumps(estimator)
    assert credentials.token.encode() not in content and b"127.0.0.1" not in content
    assert (pickle.loads(content).predict(x) == estimator.predict(x)).all()
    with pytest.raises(torch_bls.CloudError, match="holds no connection"):
        pickle.loads(content).fit(x, y)


def test_a_failed_refit_and_set_params_between_increments():
    x = np.random.default_rng(0).normal(size=(60, 3))
    estimator = BLSRegressor(enhancement_nodes=10, ridge=0.1).partial_fit(x, x[:, 0])
    before = estimator.predict(x)
    with pytest.raises(ValueError, match="sample_weight"):
        estimator.fit(x[:, :2], x[:, 0], sample_weight=[1.0])
    assert estimator.predict(x).tolist() == before.tolist()
    with pytest.warns(UserWarning, match="To change enhancement_nodes"):
        estimator.set_params(ridge=5.0, enhancement_nodes=20).partial_fit(x, x[:, 0])
    assert estimator.ridge_ == 5.0


@pytest.mark.parametrize(
    "labels", [[3, 7], [1.0, 2.0], [False, True], np.array(["a", "b"], object)]
)
def test_the_model_has_the_users_labels(labels):
    kinds = np.arange(40) % 2
    x = np.random.default_rng(0).normal(size=(40, 2)) + 8 * kinds[:, None]
    y = np.array(labels)[kinds]
    estimator = BLSClassifier(enhancement_nodes=10, random_state=0, class_weight={labels[0]: 2})
    estimator.fit(x, y)
    assert estimator.model_.predict(x).tolist() == estimator.predict(x).tolist() == y.tolist()


@pytest.mark.parametrize("as_sample", [Image.fromarray, np.asarray, np.ravel])
def test_images_and_series_may_differ_in_size(as_sample):
    rng = np.random.default_rng(0)
    y = np.arange(12) % 2
    pixels = [rng.integers(0, 50, (12 + n, 14 + n), np.uint8) for n in range(12)]
    for image in pixels[1::2]:
        image[len(image) // 2 :] += 200
    x = list(map(as_sample, pixels))
    classifier = BLSClassifier(enhancement_nodes=10, random_state=0).fit(x, y)
    assert classifier.score(x, y) == 1
    assert classifier.predict(x[-1:]) == [1]


def test_an_estimator_of_arrays_predicts_for_pictures():
    x = np.random.default_rng(0).integers(0, 255, (6, 8, 8), np.uint8)
    regressor = BLSRegressor(enhancement_nodes=10).fit(x, np.arange(6.0))
    pictures = list(map(Image.fromarray, x))
    np.testing.assert_allclose(regressor.predict(pictures), regressor.predict(x))
