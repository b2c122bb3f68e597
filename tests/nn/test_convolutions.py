import numpy as np
import pytest
import torch
from torch.nn import functional

import torch_bls
from torch_bls import ConvFeatureLayer
from torch_bls.nn.deskew import deskewed

IMAGES = torch.rand(5, 2, 19, 24, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(("size", "pool"), [(7, 5), (4, 3), (1, 30)])
def test_the_matrix_products_are_plain_pooling(size, pool):
    layer = ConvFeatureLayer(2, 3, kernel_size=size, pool=pool, both_signs=True, seed=0).calibrate(
        IMAGES
    )
    padded = functional.pad(IMAGES, (size // 2,) * 4, mode="replicate")
    responses = functional.conv2d(padded, layer.weight, layer.bias)
    cells = functional.adaptive_avg_pool2d(torch.cat([responses, -responses], 1).relu(), pool + 1)
    expected = functional.avg_pool2d(cells, 2, stride=1).flatten(1) + 1e-6
    torch.testing.assert_close(layer(IMAGES) ** 2, expected)


@pytest.mark.parametrize("stride", [2, 3])
def test_a_stride_keeps_the_windows_where_they_are(stride):
    smooth = functional.interpolate(IMAGES[:, :, :3, :3], 40, mode="bicubic")
    plain, strided = (
        ConvFeatureLayer(2, 4, stride=s, seed=0).calibrate(smooth) for s in (1, stride)
    )
    assert (strided(smooth) - plain(smooth)).norm() < 0.08 * plain(smooth).norm()


def test_deskewing_makes_slanted_strokes_alike():
    strokes = torch.zeros(2, 1, 32, 32)
    for row in range(6, 26):
        strokes[0, 0, row, 4 + row // 2 :][:5] = strokes[1, 0, row + 3, 24 - row // 2 :][:5] = 1
    assert torch.sub(*deskewed(strokes)).norm() < 0.35 * torch.sub(*strokes).norm()


@pytest.mark.parametrize(
    "shape",
    [
        (16, 16),
        pytest.param((1, 16, 16), marks=pytest.mark.full),
        pytest.param((3, 16, 16), marks=pytest.mark.full),
        (16, 16, 3),
    ],
    ids=str,
)
def test_conv_suits_grey_and_colour(shape, digits, tmp_path):
    def images(x):
        x = functional.interpolate(x[:, None], 16, mode="bilinear").expand(
            -1, 3 if 3 in shape else 1, -1, -1
        )
        return x.permute(0, 2, 3, 1) if shape[-1] == 3 else x.reshape(-1, *shape)

    torch_bls.fit((images(digits.x[:300]), digits.y[:300]), features="conv", seed=0).save(
        tmp_path / "m"
    )
    model = torch_bls.load(tmp_path / "m")
    assert model.recipe["features"].startswith("Conv") and model.enhancement_nodes == 0
    assert (model.predict(images(digits.test_x)) == digits.test_y).double().mean() > 0.95


@pytest.mark.parametrize("shape", [(60,), (2, 60), (6, 60)], ids=str)
def test_conv_finds_a_pattern_anywhere_in_a_series(shape, tmp_path):
    rng, y = np.random.default_rng(0), np.arange(300) % 2
    x = rng.normal(size=(300, *shape))
    for series, label in zip(x.reshape(300, -1, 60), y, strict=True):
        series[-1, rng.integers(44) :][:16] += 2.5 * np.sin(np.arange(16) * (0.8 + label))
    torch_bls.fit((x[:200], y[:200]), features="conv", seed=0).save(tmp_path / "m")
    model = torch_bls.load(tmp_path / "m")
    assert model.recipe["features"].startswith("Series")
    assert (model.predict(x[200:]).numpy() == y[200:]).mean() > 0.9
