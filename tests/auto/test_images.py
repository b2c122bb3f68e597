"""Plain `fit` on images."""

import numpy as np
import pytest
import torch
from PIL import Image
from torch.nn import functional

import torch_bls
from tests.support.clouds import outsourced
from tests.support.data import from_scratch, relative_error


def fit(x, y, **settings):
    return torch_bls.fit((x, y), **{"enhancement_nodes": 100, "seed": 0, **settings})


def accuracy(model, x, y):
    return (np.asarray(model.predict(x)) == np.asarray(y)).mean()


@pytest.fixture(scope="module")
def textures():
    """Colour images whose class is the direction of some stripes, anywhere and in any light."""
    rng, y = np.random.default_rng(0), np.arange(400) % 3
    down, across = np.mgrid[:14, :14]
    phase = np.stack([down, across, down + across])[y] * 1.5 + rng.uniform(0, 7, (400, 1, 1))
    x = np.sin(phase)[:, None] + rng.normal(size=(400, 3, 14, 14))
    x = x * rng.uniform(0.02, 0.1, (400, 1, 1, 1)) + rng.uniform(0.3, 0.7, (400, 3, 1, 1))
    return torch.tensor(x, dtype=torch.float32).clamp(0, 1), torch.tensor(y)


def test_the_default_is_a_convolution_with_about_5000_columns(textures):
    x, y = textures
    model = fit(x[:200], y[:200], enhancement_nodes=None)
    assert "contrast=True" in model.recipe["features"] and model.weight.shape[0] == 5001
    assert accuracy(model, x[200:], y[200:]) > 0.97
    wider = fit(x[:40], y[:40], enhancement_nodes=10_000)
    assert wider.enhancement_nodes == 10_000 and wider.recipe["rank"] == model.recipe["rank"]


@pytest.mark.parametrize(
    "given",
    [{"feature_nodes": 20}, {"features": "sparse"}, {"feature_activation": "tanh"}],
    ids=str,
)
def test_an_explicit_choice_stays_dense(given, textures):
    recipe = fit(*(part[:60] for part in textures), **given).recipe
    assert recipe["features"] == "sparse" and recipe["enhancement_activation"] == "tanh"


@pytest.mark.parametrize("shape", [(8, 8), (2, 3, 12, 12), (3, 5)], ids=str)
def test_shapes_that_no_convolution_suits_stay_dense(shape):
    model = fit(torch.randn(40, *shape), torch.arange(40) % 2)
    assert "Conv" not in model.recipe["features"]


@pytest.mark.full
def test_dense_nodes_win_where_single_pixels_matter():
    x = torch.randn(900, 12, 12, generator=torch.Generator().manual_seed(0))
    model = fit(x[:700], (y := x[:, 3, 4] - x[:, 8, 1])[:700])
    assert relative_error(model.predict(x[700:]), y[700:]) < 0.05


@pytest.mark.full
def test_a_given_ridge_has_about_the_strength_that_it_has_on_dense_nodes(textures):
    x, y = textures
    conv, dense = (
        fit(x, y, enhancement_nodes=2000, feature_nodes=nodes).transform(x).square().sum()
        for nodes in (None, 100)
    )
    assert 1 / 8 < conv / dense < 8


def test_contrast_normalisation_is_that_of_each_patch(textures):
    x = textures[0][:5].double()
    layer = torch_bls.ConvFeatureLayer(3, 4, kernel_size=3, pool=2, contrast=True, seed=0)
    layer.double().calibrate(x)
    patches = functional.unfold(functional.pad(x, (1,) * 4, mode="replicate"), 3)
    patches = patches - patches.mean(dim=1, keepdim=True)
    patches = patches / (patches.square().mean(dim=1, keepdim=True) + layer.least_variance).sqrt()
    responses = (layer.weight.flatten(1) @ patches + layer.bias[:, None]).view(5, 4, 14, 14)
    found, colours = (
        functional.avg_pool2d(functional.adaptive_avg_pool2d(maps, 3), 2, stride=1).flatten(1)
        for maps in ((responses - 0.5).relu(), x)
    )
    torch.testing.assert_close(layer(x), torch.cat([(found + 1e-6).sqrt(), colours], dim=1))


def test_channels_last_are_normalised_and_read_alike(textures):
    x, y = (part[:100] for part in textures)
    last = x.permute(0, 2, 3, 1)
    first, other = (fit(images, y, normalise="channel") for images in (x, last))
    normalised = other.nodes.normalised(last).permute(0, 3, 1, 2)
    torch.testing.assert_close(normalised, first.nodes.normalised(x))
    assert accuracy(other, textures[0].permute(0, 2, 3, 1), textures[1]) > 0.97


@pytest.mark.parametrize("side", [64, 224])
def test_large_images_have_no_more_nodes(side, textures):
    x, y = functional.interpolate(textures[0][:30], side), textures[1][:30]
    model = fit(x[:24], y[:24])
    assert model.feature_nodes < 2500 and accuracy(model, x[24:], y[24:]) > 0.8


@pytest.mark.full
def test_increments_saving_export_and_gradients(textures, tmp_path):
    x, y = textures
    fit(x[:300], y[:300]).save(tmp_path / "model", training_state=True)
    model = torch_bls.load(tmp_path / "model").partial_fit((x[300:], y[300:]))
    model.add_nodes((x, y), enhancement_nodes=20).add_nodes((x, y), feature_nodes=5)
    assert relative_error(model.weight, from_scratch(model, x, y)) < 1e-3
    exported = torch.export.export(model, (x[:4],), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},))
    torch.testing.assert_close(exported.module()(x[:9]), model(x[:9]), atol=1e-4, rtol=0)
    (gradient,) = torch.autograd.grad(model(x0 := x[:2].clone().requires_grad_())[:, 0].sum(), x0)
    assert gradient.isfinite().all() and gradient.abs().sum() > 0


@pytest.mark.parametrize("protocol", ["rotation", "paper", "sharing"])
@pytest.mark.full
def test_local_and_outsourced_fits_choose_alike(protocol, textures):
    x, y = (part[:120] for part in textures)
    local, remote = (fit(x, y, solver=s) for s in (None, outsourced(protocol=protocol)))
    assert (remote.recipe, remote.ridge) == (local.recipe, local.ridge)
    assert relative_error(remote(textures[0]), local(textures[0])) < 0.02


def test_pictures_in_mixed_modes(textures):
    x, y = textures
    plain = [Image.fromarray((255 * image).byte().permute(1, 2, 0).numpy()) for image in x[:150]]
    modes = ["RGB", "L", "RGBA", "YCbCr", "P", "CMYK"]
    mixed = [picture.convert(modes[i // 3 % 6]) for i, picture in enumerate(plain)]
    model = fit(mixed[3:], y[3:150])
    assert model.input_shape == (14, 14, 3) and accuracy(model, mixed, y[:150]) > 0.9
    torch.testing.assert_close(model(mixed[6:9]), model(plain[6:9]))
    assert len(model.predict(list(zip(mixed, y.tolist(), strict=False)))) == 150
    grey = fit([picture.convert("L") for picture in plain], y[:150])
    with pytest.warns(UserWarning, match="colour is dropped"):
        assert accuracy(grey, plain, y[:150]) > 0.9


@pytest.mark.parametrize(("fitted", "given", "word"), [(1, 255, "larger"), (255, 1, "smaller")])
def test_another_scale_gets_a_warning(fitted, given, word, textures, tmp_path):
    x = textures[0][:80]
    fit(fitted * x, x.mean(dim=(1, 2, 3))).save(tmp_path / "model")
    with pytest.warns(UserWarning, match=f"far {word} scale.*bytes"):
        torch_bls.load(tmp_path / "model").predict(given * x)
