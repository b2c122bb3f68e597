"""Evidence chooses the kind of model: neither one cell nor one count of the shape does."""

import numpy as np
import pytest
import torch

import torch_bls

Y = np.arange(120) % 2


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def fit(x, y=Y, rows=30):
    """A model of the first rows."""
    return torch_bls.fit((x[:rows], y[:rows]), enhancement_nodes=20, seed=0)


def accuracy(model, x):
    """On rows that it has not seen."""
    return (model.predict(x[60:]).numpy() == Y[60:]).mean()


def tones(rng, steps):
    """The class is the pitch."""
    phases = np.outer(0.4 + 0.3 * Y, range(steps)) + rng.uniform(0, 7, (len(Y), 1))
    return np.sin(phases) + 0.2 * rng.normal(size=phases.shape)


def ripples(rng, bands, height, width):
    """The class is their direction."""
    places = np.indices((height, width))[Y]
    phases = places * rng.uniform(1, 2, (len(Y), 1, 1)) + rng.uniform(0, 7, (len(Y), 1, 1))
    noise = 0.5 * rng.normal(size=(len(Y), bands, height, width))
    return (np.sin(phases)[:, None] + noise).astype("f4")


def assert_saved_alike(model, x, path):
    model.save(path / "model")
    assert torch.equal(torch_bls.load(path / "model")(x), model(x))


@pytest.mark.parametrize("fault", [1e4, np.nan])
def test_a_faulty_cell_leaves_flat_series_what_they_are(fault, rng):
    x = tones(rng, 40)
    x[:, 0] = 0
    x[2, 17] = fault
    model = fit(x)
    assert model.recipe["features"].startswith("Series") and accuracy(model, x) > 0.9


def test_a_gap_in_columns_without_order_is_not_bridged(rng):
    x = rng.normal(size=(30, 40))
    x[2, 17] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        fit(x)


@pytest.mark.parametrize("fault", [1e5, np.nan])
def test_a_faulty_pixel_leaves_images_what_they_are(fault, rng, tmp_path):
    x = ripples(rng, 1, 14, 18)[:, 0]
    x[2, 5, 6] = fault
    model = fit(x)
    assert model.recipe["features"].startswith("Conv") and accuracy(model, x) > 0.9
    assert_saved_alike(model, x, tmp_path)


def test_dense_nodes_can_win_on_series_with_a_gap(rng, tmp_path):
    x = rng.normal(size=(150, 2, 16))
    y = x[:, 0, 3] - x[:, 1, 11]
    x[5, 0, 7] = np.nan
    model = fit(x, y, rows=100)
    assert np.abs(model.predict(x).numpy() - y).mean() < 0.1
    assert_saved_alike(model, x, tmp_path)


@pytest.mark.parametrize(("shape", "bands_axis"), [((17, 12, 12), 1), ((5, 12, 15), 3)], ids=str)
def test_images_with_any_number_of_bands_first_or_last(shape, bands_axis, rng):
    x = np.moveaxis(ripples(rng, *shape), 1, bands_axis)
    model = fit(x, rows=16)
    assert model.recipe["features"].startswith("Conv") and accuracy(model, x) > 0.9


def test_small_images_get_a_convolution_that_does_better(rng):
    x = ripples(rng, 1, 9, 10)
    model = fit(x + rng.normal(size=x.shape), rows=60)
    assert model.recipe["features"].startswith("Conv")


def test_a_cube_can_have_its_channels_last(rng, tmp_path):
    x = torch.tensor(ripples(rng, 6, 6, 6))
    first = torch_bls.ConvFeatureLayer(6, 4, kernel_size=3, pool=2, seed=0)
    last = torch_bls.ConvFeatureLayer(6, 4, kernel_size=3, pool=2, channels_last=True, seed=0)
    moved = x.movedim(1, 3)
    torch.testing.assert_close(last(moved), first(x))
    model = torch_bls.fit((moved[:30], Y[:30]), features=last, enhancement_nodes=5)
    assert_saved_alike(model, moved, tmp_path)


def test_patches_too_large_to_whiten_in_full_still_make_filters(rng):
    x = torch.tensor(ripples(rng, 120, 5, 5)[:8])
    layer = torch_bls.ConvFeatureLayer(120, 4, kernel_size=3, pool=1, contrast=True, seed=0)
    assert layer.calibrate(x)(x).std(dim=0).min() > 0


@pytest.mark.parametrize("rows", [2, 12])
def test_few_images_keep_their_brightness(rows, rng):
    x = rng.random((len(Y), 12, 12)) + 2 * Y[:, None, None]
    model = fit(x, rows=rows)
    assert model.recipe["normalise"] != "sample"
    assert rows == 2 or accuracy(model, x) == 1


def test_few_wide_rows_keep_their_columns(rng):
    assert fit(rng.normal(size=(20, 600)), rows=20).feature_nodes == 600
