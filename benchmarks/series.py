"""features="conv" beside MiniRocket, on the real series that the aeon package carries.

It needs aeon. Times are CPU seconds to fit and predict, after MiniRocket has been compiled.
"""

import time

import numpy as np
from aeon import datasets
from aeon.transformations.collection.convolution_based import MiniRocket
from sklearn.linear_model import RidgeClassifierCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torch_bls
from benchmarks.support.output import header, row

SETS = ("arrow_head", "gunpoint", "italy_power_demand", "osuleaf", "acsf1", "basic_motions")


def ours(x: np.ndarray, y: np.ndarray):
    return torch_bls.fit((x, y), features="conv", seed=0)


def theirs(x: np.ndarray, y: np.ndarray):
    ridge = RidgeClassifierCV(np.logspace(-3, 3, 10))
    return make_pipeline(MiniRocket(random_state=0), StandardScaler(with_mean=False), ridge).fit(
        x, y
    )


def main() -> None:
    header("Series", "Training shape", "BLS", "Time", "MiniRocket", "Time")
    table = []
    for name in SETS:
        (x, y), (test_x, test_y) = (getattr(datasets, f"load_{name}")(s) for s in ("train", "test"))
        table.append([])
        for fit in (ours, theirs):
            fit(x[:12, :, :24], np.arange(12) % 2)  # to compile and import
            start = time.process_time()
            table[-1] += [np.mean(fit(x, y).predict(test_x) == test_y), time.process_time() - start]
        row(name, " x ".join(map(str, x.shape)), *_cells(table[-1]))
    row("Mean", "", *_cells(np.mean(table, axis=0)))


def _cells(figures: list[float]) -> list[str]:
    return [f"{value:.1f} s" if i % 2 else f"{value:.1%}" for i, value in enumerate(figures)]


if __name__ == "__main__":
    main()
