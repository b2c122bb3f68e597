"""Large photographs, and one row of a wide table."""

import statistics
import time
import warnings

import numpy as np
import pandas as pd
import torch
from PIL import Image

import torch_bls
from benchmarks.support.measure import in_own_process, measured
from benchmarks.support.output import header, row
from benchmarks.support.parts import run_parts

COLUMNS = 3000


class Photographs(torch.utils.data.Dataset):
    """Of twelve megapixels, made when they are asked for, as if read from disk."""

    def __init__(self, form):
        self.form = form

    def __len__(self):
        return 100

    def __getitem__(self, number):
        label = number % 2
        pattern = np.random.default_rng(label).integers(0, 200, (30, 40, 3))
        noise = np.random.default_rng(number).integers(0, 50, (30, 40, 3))
        image = Image.fromarray((pattern + noise).astype("u1")).resize((4000, 3000), 0)
        if self.form == "PIL images":
            return image, label
        pixels = torch.from_numpy(np.array(image)).permute(2, 0, 1)
        return (pixels if self.form == "Tensors of bytes" else pixels / 255), label


def fit_and_predict(form):
    with measured() as figures:
        model = torch_bls.fit(Photographs(form), seed=0, progress=False)
        model.predict(Photographs(form))
    return figures


def photographs() -> None:
    header("100 photographs of 4,000 x 3,000", "Memory added by fit and predict", "Time")
    for form in ("PIL images", "Tensors of bytes", "Tensors of floats"):
        figures = in_own_process(fit_and_predict, form)
        row(form, f"{figures['added'] / 1e9:.2f} GB", f"{figures['seconds']:.0f} s")


def milliseconds(model, x):
    times = []
    for _ in range(21):
        start = time.perf_counter()
        model.predict(x)
        times.append(time.perf_counter() - start)
    return f"{1000 * statistics.median(times):.0f} ms"


def one_row() -> None:
    header(f"One row of {COLUMNS:,} columns", "As a frame", "As a dict")
    rng = np.random.default_rng(0)
    numbers = pd.DataFrame(rng.normal(size=(400, COLUMNS))).add_prefix("c")
    y = numbers["c0"].to_numpy()
    with_gaps = numbers.mask(rng.random(numbers.shape) < 0.05)
    levels = pd.DataFrame(rng.choice(list("abc"), (400, 300))).add_prefix("k")
    mixed = pd.concat([numbers.iloc[:, :-300], levels], axis=1)
    for name, table in {
        "Numbers": numbers,
        "With gaps": with_gaps,
        "300 categories": mixed,
    }.items():
        with warnings.catch_warnings(action="ignore"):
            model = torch_bls.fit((table, y), seed=0, progress=False)
            first = table[:1]
            row(name, milliseconds(model, first), milliseconds(model, first.to_dict("records")[0]))


if __name__ == "__main__":
    run_parts(__doc__, {"photographs": photographs, "row": one_row})
