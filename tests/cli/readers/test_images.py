from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from torch_bls.cli import main
from torch_bls.cli.readers.images import image_files, read_image

pytestmark = pytest.mark.filterwarnings("default::UserWarning")

INK = np.zeros((16, 16), "u1")
INK[4:8] = 255
TRAIN = ("train", "--dataset", ".", "--enhancement-nodes", 20, "--image-size", 8)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def bars(*splits):
    for count, split in enumerate(splits, 4):
        for name, ink in (("level", INK), ("upright", INK.T)):
            Path(split, name).mkdir(parents=True)
            for number in range(count):
                Image.fromarray(np.roll(ink, number % 2, (0, 1))).save(
                    f"{split}/{name}/{number}.png"
                )


@pytest.mark.parametrize(
    "splits",
    [
        ("Train", "Test"),
        ("TRAINING", "valid"),
        ("seg_train", "seg_test"),
        ("train", "test", "Validation"),
    ],
    ids=str,
)
def test_split_folders(splits, command):
    bars(*splits)
    result = command(*TRAIN)
    assert result["test"]["rows"] == 10 and result["test"]["accuracy"] == 1
    assert result["report"]["rows"] == 8
    assert bool(result["report"]["validation"]) == (len(splits) == 3)


def palette(**options):
    image = Image.fromarray(INK // 255).convert("P")
    image.putpalette([0, 0, 0] * 2 if options else [255, 255, 255, 0, 0, 0])
    return image, options


@pytest.mark.parametrize(
    ("name", "image", "options", "is_dark"),
    [
        ("alpha.png", Image.fromarray(np.dstack([0 * INK] * 3 + [INK])), {}, True),
        ("white.png", Image.fromarray(np.dstack([0 * INK + 255] * 3 + [INK])), {}, False),
        ("grey alpha.png", Image.fromarray(np.dstack([0 * INK, INK])), {}, True),
        ("palette.gif", *palette(), True),
        ("clear palette.png", *palette(transparency=0), True),
        ("deep.png", Image.fromarray(INK.astype("u2") * 257), {}, False),
        ("float.tiff", Image.fromarray(INK.astype("f4") / 255), {}, False),
        ("photo.JFIF", Image.fromarray(INK), {"quality": 100}, False),
        ("old.tga", Image.fromarray(INK), {}, False),
        ("bits.pbm", Image.fromarray(INK > 0), {}, False),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_image_keeps_its_content(name, image, options, is_dark):
    image.save(name, **options)
    (path,) = image_files(Path())
    for channels in (1, 3):
        expected = np.broadcast_to(255 - INK if is_dark else INK, (channels, 16, 16)) / 255
        np.testing.assert_allclose(read_image(path, (channels, 16, 16)), expected, atol=0.02)


def test_skipped_files_are_counted_and_a_bad_image_costs_only_itself(capsys, refusal):
    bars("train", "test")
    Path("train/level/notes.txt").touch()
    assert main([*map(str, TRAIN), "--save", "m.safetensors"]) == 0
    assert "Skipped 1 file(s)" in capsys.readouterr().err
    Path("test/level/broken.png").write_text("not an image")
    assert "broken.png" in refusal("predict", "m.safetensors", "test", "--output", "out.csv")
    assert len(Path("out.csv").read_text().splitlines()) == 1 + 10
    assert "test split" in refusal(*TRAIN)
    assert "overwrite" in refusal(*TRAIN, "--save", "train/level/0.png")
