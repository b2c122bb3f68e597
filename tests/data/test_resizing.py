"""Images of other sizes than the model's."""

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import DataLoader

import torch_bls
from torch_bls.data.inputs import InputForm
from torch_bls.data.pictures import picture_shape, with_pixels

LABELS = np.arange(40) % 2
SIZES = np.random.default_rng(0).integers(16, 40, size=(40, 2))
FORMS = {
    "pictures": Image.fromarray,
    "grey pictures": lambda pixels: Image.fromarray(pixels[..., 0]),
    "channels last": lambda pixels: pixels,
    "channels first": lambda pixels: torch.from_numpy(pixels).permute(2, 0, 1) / 255,
    "matrices": lambda pixels: pixels[..., 0],
}


def stripes(label, height, width):
    """Three waves, across for one class and down for the other."""
    down, across = np.mgrid[0 : 1 : height * 1j, 0 : 1 : width * 1j]
    waves = np.sin(6 * np.pi * (across if label else down))
    return (127 + 100 * waves)[..., None].repeat(3, axis=2).astype(np.uint8)


def images(form, sizes=SIZES):
    return [FORMS[form](stripes(label, *size)) for label, size in zip(LABELS, sizes, strict=True)]


def fit(data, **options):
    return torch_bls.fit(data, **{"features": "conv", "seed": 0, **options})


@pytest.mark.parametrize("form", FORMS)
def test_a_fit_takes_mixed_sizes_and_so_does_its_saved_model(form, tmp_path):
    fit((images(form), LABELS)).save(tmp_path / "model", training_state=True)
    model = torch_bls.load(tmp_path / "model")
    others = images(form, 2 * SIZES)
    model.partial_fit((others[:10], LABELS[:10]))
    assert model.predict(others).tolist() == LABELS.tolist()
    assert model.predict(list(zip(others, LABELS, strict=True))).tolist() == LABELS.tolist()


@pytest.mark.parametrize("form", ["channels first", "matrices"])
def test_a_model_of_one_size_takes_a_batch_of_another(form):
    model = fit((np.stack(images(form, [(20, 20)] * 40)), LABELS))
    assert model.predict(np.stack(images(form, [(50, 31)] * 40))).tolist() == LABELS.tolist()


def test_a_loader_of_one_image_at_a_time_gives_the_model_of_a_list():
    x = images("channels first")
    loader = DataLoader(list(zip(x, LABELS, strict=True)))
    assert torch.equal(fit(loader).weight, fit((x, LABELS)).weight)


@pytest.mark.parametrize("form", ["pictures", "grey pictures"])
def test_a_picture_may_be_only_a_few_pixels_across(form):
    x = images(form, [(1, 1), (3, 30), *SIZES[2:]])
    assert fit((x, LABELS)).predict(x).tolist()[2:] == LABELS.tolist()[2:]


def test_resizing_is_pillows():
    model = fit((images("grey pictures", [(16, 18)] * 40), LABELS))
    noise = np.random.default_rng(0).uniform(0, 255, (41, 53)).astype("f4")
    small = Image.fromarray(noise).resize((18, 16), Image.Resampling.BILINEAR)
    expected = model.transform(np.array(small)[None])
    torch.testing.assert_close(model.transform(noise[None]), expected, rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    "wrong",
    [
        np.zeros((2, 3, 20, 20)),
        np.zeros((20, 20, 3)),
        np.zeros((8, 400)),
        iter([np.zeros((8, 400))]),
        [np.zeros((20, 20)), np.zeros((30, 30, 3))],
    ],
)
def test_other_channels_and_flattened_images_are_refused(wrong):
    model = fit((np.stack(images("matrices", [(20, 20)] * 40)), LABELS))
    with pytest.raises(ValueError, match="shape"):
        model.predict(wrong)


@pytest.mark.parametrize("suffix", ["png", "tiff"])
def test_a_photograph_is_turned_upright(tmp_path, suffix):
    pixels = np.random.default_rng(0).integers(0, 255, (14, 20, 3), dtype="u1")
    notes = Image.Exif()
    notes[274] = 6
    Image.fromarray(np.rot90(pixels)).save(tmp_path / f"a.{suffix}", exif=notes)
    with Image.open(tmp_path / f"a.{suffix}") as photograph:
        assert picture_shape(photograph) == pixels.shape
        assert np.array_equal(with_pixels([photograph])[0], pixels)
        earlier, today = (
            InputForm((20, 14, 3), sides=(0, 1), is_upright=each) for each in (False, True)
        )
        as_stored = suffix == "png"  # Pillow turns a TIFF by itself
        assert (
            earlier.convert([photograph], "x").equal(today.convert([photograph], "x")) != as_stored
        )
