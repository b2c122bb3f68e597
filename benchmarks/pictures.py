"""A default fit of large pictures, in each form that they come in. Peak memory needs Linux.

The pictures are CIFAR-10's, enlarged, with a grain so that neighbouring pixels differ. Each fit
runs in a process of its own, on one thread.
"""

import argparse
import contextlib
import io
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch.utils.data import DataLoader

import torch_bls
from benchmarks.support.data import ROOT
from benchmarks.support.measure import Figures, in_own_process, measured
from benchmarks.support.output import header, row
from benchmarks.support.solvers import use_one_thread
from torch_bls import cli

FORMS = ("bytes", "floats", "loader", "folder")
TEST_ROWS = 500
GRAIN = 8  # of 255, to either side


def pictures(split: str, rows: int, side: int) -> tuple[np.ndarray, np.ndarray]:
    """(rows, side, side, 3) in bytes, and the labels."""
    arrays = np.load(ROOT / "cifar10" / f"{split}.npz")
    rng = np.random.default_rng(0)
    chosen = rng.permutation(len(arrays["y"]))[:rows]
    x = np.empty((rows, side, side, 3), np.uint8)
    for number, small in enumerate(arrays["x"][chosen]):
        picture = Image.fromarray(small.transpose(1, 2, 0)).resize((side, side))
        grain = rng.integers(-GRAIN, GRAIN + 1, x.shape[1:])
        x[number] = (np.asarray(picture) + grain).clip(0, 255)
    return x, arrays["y"][chosen].astype(np.int64)


def as_floats(x: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(x).permute(0, 3, 1, 2).contiguous() / 255


def as_lists(samples: list[tuple[Image.Image, int]]) -> tuple[list, list]:
    return [picture for picture, _ in samples], [label for _, label in samples]


@contextlib.contextmanager
def as_folder(x: np.ndarray, y: np.ndarray) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as name:
        for number, (pixels, label) in enumerate(zip(x, y, strict=True)):
            path = Path(name, "pictures", str(label), f"{number}.jpg")
            path.parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(pixels).save(path, quality=95)
        yield Path(name, "pictures")


def fit_folder(x: np.ndarray, y: np.ndarray) -> tuple[torch_bls.BLS, Figures]:
    with as_folder(x, y) as folder:
        saved = folder.with_name("model.safetensors")
        options = ["--image-size", str(x.shape[1]), "--seed", "0", "--save", str(saved)]
        with contextlib.redirect_stdout(io.StringIO()), measured() as figures:
            status = cli.main(["train", str(folder), "--json", *options])
        assert status == 0
        return torch_bls.load(saved), figures


def fit_in_memory(form: str, x: np.ndarray, y: np.ndarray) -> tuple[torch_bls.BLS, Figures]:
    if form == "bytes":
        data = (x, y)
    elif form == "floats":
        data = (as_floats(x), y)
    else:
        samples = list(zip(map(Image.fromarray, x), y.tolist(), strict=True))
        data = DataLoader(samples, batch_size=32, collate_fn=as_lists)
    with measured() as figures:
        model = torch_bls.fit(data, seed=0, progress=False)
    return model, figures


def measure(form: str, rows: int, side: int) -> dict:
    use_one_thread()
    x, y = pictures("train", rows, side)
    if form == "folder":
        model, figures = fit_folder(x, y)
    else:
        model, figures = fit_in_memory(form, x, y)

    test_x, test_y = pictures("test", TEST_ROWS, side)
    if form in ("floats", "folder"):
        test_x = as_floats(test_x)
    predicted = np.asarray(model.predict(test_x)).astype(np.int64)
    features = model.recipe["features"].partition("(")[0]
    return figures | {"accuracy": np.mean(predicted == test_y), "features": features}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[100, 500])
    parser.add_argument("--side", type=int, default=224)
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=FORMS)
    arguments = parser.parse_args()
    header("Pictures", "Given as", "CPU time", "Memory added", "Feature nodes", "Test accuracy")
    for rows in arguments.rows:
        for form in arguments.forms:
            figures = in_own_process(measure, form, rows, arguments.side)
            row(
                rows,
                form,
                f"{figures['cpu']:.1f} s",
                f"{figures['added'] / 1e9:.2f} GB",
                figures["features"],
                f"{figures['accuracy']:.1%}",
            )


if __name__ == "__main__":
    main()
