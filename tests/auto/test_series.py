"""Plain `fit` on series, as people have them."""

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import torch_bls
from tests.support.data import from_scratch, relative_error
from torch_bls.nn.dilated import SeriesConvLayer
from torch_bls.nn.resampler import filled

ROWS = 90
Y = np.arange(2 * ROWS) % 3
_rng = np.random.default_rng(0)
X = 0.7 * _rng.normal(size=(2 * ROWS, 2, 60)).astype("f4")
X[:, 1] += np.sin(np.outer(0.4 + 0.3 * Y, range(60)) + _rng.uniform(0, 7, (2 * ROWS, 1)))
LENGTHS = _rng.integers(35, 61, 2 * ROWS)
RAGGED = [series[:, :length] for series, length in zip(X, LENGTHS, strict=True)]
PADDED = np.where(np.arange(60) < LENGTHS[:, None, None], X, np.nan)
FORMS = {
    "channels first": X,
    "channels last": X.transpose(0, 2, 1),
    "flat": X[:, 1],
    "ragged": RAGGED,
    "ragged, channels last": [series.T for series in RAGGED],
    "ragged lists": [series[1].tolist() for series in RAGGED],
    "padded": PADDED,
    "padded in front": PADDED[..., ::-1],
    "padded, flat": PADDED[:, 1],
    "gaps": np.where(_rng.random(X.shape) < 0.1, np.nan, X),
}


def fit(data, **settings):
    return torch_bls.fit(data, **{"enhancement_nodes": 50, "seed": 0, **settings})


@pytest.fixture(scope="module")
def model():
    return fit((RAGGED[:ROWS], Y[:ROWS]))


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_learnt(form, tmp_path):
    x = FORMS[form]
    fit((x[:ROWS], Y[:ROWS])).save(tmp_path / "model")
    model = torch_bls.load(tmp_path / "model")
    assert model.recipe["features"].startswith("Series")
    assert (model.predict(x[ROWS:]).numpy() == Y[ROWS:]).mean() > 0.85


def test_a_regression_on_unequal_lengths():
    predicted = fit((RAGGED[:ROWS], Y[:ROWS] + 0.5)).predict(RAGGED[ROWS:])
    assert relative_error(predicted, Y[ROWS:] + 0.5) < 0.25


def test_padding_changes_no_score(model):
    alone = torch.cat([model(series[None]) for series in RAGGED[:8]])
    for padded in (
        PADDED[:8],
        np.pad(PADDED[:8], ((0, 0), (0, 0), (5, 70)), constant_values=np.nan),
    ):
        torch.testing.assert_close(model(padded), alone, atol=5e-3, rtol=0)


def test_longer_series_and_data_sets(model):
    assert (model.predict(np.tile(X[ROWS:], 2)).numpy() == Y[ROWS:]).mean() > 0.85
    samples = list(zip(RAGGED, Y, strict=True))
    assert torch.equal(model.predict(samples), model.predict(RAGGED))
    assert torch.equal(model.predict(DataLoader(samples[:9])), model.predict(RAGGED[:9]))


def test_rows_are_the_same_however_they_are_batched_and_padded():
    model = fit(DataLoader(list(zip(RAGGED[:40], Y, strict=False)), batch_size=1))
    model.partial_fit((RAGGED[40:50], Y[40:50]))
    model.add_nodes((PADDED[:50], Y[:50]), feature_nodes=6, enhancement_nodes=6)
    assert relative_error(model.weight, from_scratch(model, PADDED[:50], Y[:50])) < 1e-2


@pytest.mark.full
def test_export_and_gradients(model):
    x = torch.tensor(PADDED[:6])
    exported = torch.export.export(model, (x[:2],), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},))
    torch.testing.assert_close(exported.module()(x), model(x), atol=5e-3, rtol=0)
    (gradient,) = torch.autograd.grad(model(x.requires_grad_())[:, 0].sum(), x)
    assert gradient.isfinite().all() and gradient.abs().sum() > 0


@pytest.mark.parametrize("channels", [1, 3, 12])
def test_all_banks_at_once_give_the_same_nodes(channels):
    x = torch.tensor(np.random.default_rng(0).normal(size=(4, channels, 50)))
    x[0, :, 40:] = torch.nan
    layer = SeriesConvLayer(channels, 50, 64, time_axis=1, seed=0).double().calibrate(x)
    torch.testing.assert_close(layer._recorded(*filled(x)), layer(x))


def test_dense_nodes_win_where_the_place_matters_and_stretch_other_lengths():
    x = np.random.default_rng(0).normal(size=(400, 1, 20))
    model = fit((x[:300], (y := x[:, 0, 3] - x[:, 0, 11])[:300]))
    assert relative_error(model.predict(x[300:]), y[300:]) < 0.1
    finer = np.stack([np.interp(np.arange(39) / 2, range(20), series[0]) for series in x])
    with pytest.warns(UserWarning, match="stretched"):
        torch.testing.assert_close(model.predict(finer[:, None]), model.predict(x))


@pytest.mark.parametrize(
    ("x", "words"),
    [
        (np.full((2, 2, 60), np.nan), "only NaN in row 0"),
        (np.full((2, 2, 60), np.inf), "infinity in row 0"),
        (np.zeros((2, 3, 61)), "shape"),
        ([np.zeros((2, 50)), np.zeros((2, 55)), np.zeros((3, 60))], "same channels"),
    ],
)
def test_bad_series_are_named(model, x, words):
    with pytest.raises(ValueError, match=words):
        model.predict(x)


def test_an_npz_file_with_padding_and_another_length_to_test_on(command, tmp_path):
    arrays = {"x_train": PADDED[:ROWS], "x_test": PADDED[ROWS:, :, :50]}
    np.savez(tmp_path / "series.npz", y_train=Y[:ROWS], y_test=Y[ROWS:], **arrays)
    assert command("train", "--dataset", tmp_path / "series.npz")["test"]["accuracy"] > 0.85


def test_one_very_long_series_does_not_stretch_the_filters():
    rng = np.random.default_rng(0)
    x = [rng.normal(size=steps) for steps in [2000] + [40] * 19]
    model = torch_bls.fit((x, np.arange(20) % 2), features="conv", seed=0)
    assert max(model.nodes.first_features.dilations) * 8 < 40
