"""Photographs are mirrored, and writing and arrows are not."""

import numpy as np
import onnxruntime
import pytest
import torch

import torch_bls


def scenes(rows, arrow_share=0.0):
    """Eight shapes that face either way. Two further classes are mirror images."""
    rng = np.random.default_rng(0)
    shapes = rng.normal(size=(9, 4, 4)).repeat(3, axis=1).repeat(3, axis=2)
    y = np.where(
        rng.random(rows) < arrow_share, rng.integers(8, 10, rows), rng.integers(8, size=rows)
    )
    faces_left = np.where(y < 8, rng.random(rows) < 0.5, y == 9)
    x = shapes[np.minimum(y, 8)] + 1.5 * rng.normal(size=(rows, 12, 12))
    x[faces_left] = x[faces_left, :, ::-1]
    return x[:, None].astype("f4"), y


def is_mirrored(data, **options):
    model = torch_bls.fit(data, features="conv", seed=0, **options)
    return "mirror=True" in model.recipe["features"]


def test_shapes_that_face_either_way_are_mirrored_unless_two_classes_are_arrows():
    assert is_mirrored(scenes(600))
    assert not is_mirrored(scenes(600, arrow_share=0.08))


@pytest.mark.full
def test_arrows_are_spared_as_labels_too():
    x, y = scenes(600, arrow_share=0.08)
    assert not is_mirrored((x, np.eye(10)[y]), task="multilabel")


def test_digits_are_not_mirrored(digits):
    assert not is_mirrored(digits.head(400))


@pytest.mark.parametrize("options", [{}, {"deskew": True, "shrink": 2, "channels_last": True}])
def test_the_nodes_are_the_mean_of_an_image_and_its_mirror_image(options):
    x = torch.rand(3, 9, 11, 2) if options else torch.rand(3, 2, 9, 11)
    plain = torch_bls.ConvFeatureLayer(2, 5, kernel_size=3, seed=0, **options)
    mirrored = torch_bls.ConvFeatureLayer(2, 5, kernel_size=3, seed=0, mirror=True, **options)
    flipped = x.flip(2 if options else 3)
    torch.testing.assert_close(mirrored(x), (plain(x) + plain(flipped)) / 2)


@pytest.mark.full
def test_a_mirrored_model_is_saved_and_exported(tmp_path):
    x, y = scenes(300)
    layer = torch_bls.ConvFeatureLayer(1, 8, kernel_size=3, pool=3, mirror=True)
    torch_bls.fit((x, y), features=layer, enhancement_nodes=20).save(tmp_path / "model")
    model = torch_bls.load(tmp_path / "model")
    torch.testing.assert_close(model.predict_proba(x), model.predict_proba(x[..., ::-1]))
    model.export_onnx(tmp_path / "model.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    probabilities = session.run(None, {session.get_inputs()[0].name: x})[1]
    np.testing.assert_allclose(probabilities, model.predict_proba(x), atol=1e-4)
