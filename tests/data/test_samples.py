"""Samples that are frames, series or pictures are read alike by fit, validation and predict."""

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from torch.utils.data import DataLoader, TensorDataset

import torch_bls

_rng = np.random.default_rng(0)
Y = np.arange(10) % 2
SERIES = [_rng.normal(size=(steps, 2)) for steps in range(16, 26)]
FRAMES = [pd.DataFrame(series, columns=["left", "right"]) for series in SERIES]
PIXELS = _rng.integers(256, size=(10, 6, 7, 3), dtype=np.uint8)


def fit(data, **settings):
    return torch_bls.fit(data, enhancement_nodes=5, seed=0, **settings)


def boxed(samples):
    vector = np.empty(len(samples), object)
    for place, sample in enumerate(samples):
        vector[place] = sample
    return vector


CONTAINERS = {
    "a pair": lambda x: (x, Y),
    "a tuple": lambda x: (tuple(x), Y),
    "a vector of objects": lambda x: (boxed(x), Y),
    "samples": lambda x: list(zip(x, Y, strict=True)),
    "batches": lambda x: [(x[:4], Y[:4]), (x[4:], Y[4:])],
}


@pytest.fixture(scope="module")
def model():
    return fit((FRAMES, Y))


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("samples", [FRAMES, SERIES], ids=["frames", "arrays"])
def test_each_series_gets_one_prediction(samples, container, model):
    chances = model.predict_proba(CONTAINERS[container](samples))
    torch.testing.assert_close(chances, model.predict_proba(SERIES))


def test_the_columns_of_frames_are_matched_by_name(model, tmp_path):
    swapped = [frame[["right", "left"]] for frame in FRAMES]
    mixed = fit((FRAMES[:5] + swapped[5:], Y), validation=(swapped, Y))
    assert list(mixed.report.validation.values()) == [(model.predict(FRAMES).numpy() == Y).mean()]
    mixed.save(tmp_path / "model")
    assert torch.equal(torch_bls.load(tmp_path / "model")(swapped), model(FRAMES))
    with pytest.warns(UserWarning, match="read in that order as left, right"):
        model.predict([frame.add_prefix("the ") for frame in FRAMES])


def test_one_series_is_no_batch_of_steps(model):
    with pytest.raises(ValueError, match="Pass a batch"):
        model.predict(SERIES[0])


@pytest.mark.parametrize("bands_axis", [1, 3])
def test_pictures_get_their_bands_where_the_model_has_them(bands_axis):
    x = np.moveaxis(PIXELS, 3, bands_axis)
    pictures = [Image.fromarray(pixels) for pixels in PIXELS]
    model = fit((x, Y), validation=(pictures, Y))
    for container in CONTAINERS.values():
        torch.testing.assert_close(model.predict_proba(container(pictures)), model.predict_proba(x))


def test_grey_pictures_for_a_model_that_reads_their_rows_as_series():
    x = _rng.integers(256, size=(10, 4, 20), dtype=np.uint8)
    model = fit((x, Y))
    pictures = [Image.fromarray(pixels).convert("LA") for pixels in x]
    assert torch.equal(model.predict_proba(pictures), model.predict_proba(x))


@pytest.mark.parametrize("is_shared", [True, False])
def test_loaders_with_persistent_workers_give_all_their_rows(is_shared):
    x = torch.tensor(_rng.normal(size=(40, 3)), dtype=torch.float32)
    y = x[:, 0] * x[:, 1]
    options = {"batch_size": 8, "num_workers": 1, "persistent_workers": True}
    training = DataLoader(TensorDataset(x, y), **options)
    validation = training if is_shared else DataLoader(TensorDataset(x, y), **options)
    model = fit(training, ridge=1.0, validation=validation)
    error = (model.predict(validation) - y).square().mean()
    assert model.report.validation[1.0] == pytest.approx(float(error), rel=1e-4)
    model.partial_fit(training, validation=validation)
    assert model.report.rows == 80
