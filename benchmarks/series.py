"""The default model beside MiniRocket, on the sets in $TORCH_BLS_DATA/series.

It needs aeon. Times are CPU seconds on one thread to fit and predict, once MiniRocket is compiled.
"""

import argparse
import time

import numpy as np
import pandas as pd
from aeon.transformations.collection.convolution_based import MiniRocket
from sklearn.linear_model import RidgeClassifierCV
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import torch_bls
from benchmarks.support.data import ROOT
from benchmarks.support.output import header, row
from benchmarks.support.solvers import use_one_thread


def ours(x: np.ndarray, y: np.ndarray):
    return torch_bls.fit((x, y), seed=0)


def theirs(x: np.ndarray, y: np.ndarray):
    ridge = RidgeClassifierCV(np.logspace(-3, 3, 10))
    steps = MiniRocket(random_state=0), StandardScaler(with_mean=False), ridge
    return make_pipeline(FunctionTransformer(without_nan), *steps).fit(x, y)


def without_nan(x: np.ndarray) -> np.ndarray:
    """MiniRocket takes no NaN, so gaps are interpolated and padding becomes zero."""
    if not np.isnan(x).any():
        return x
    lines = pd.DataFrame(x.reshape(-1, x.shape[2])).interpolate(axis=1, limit_area="inside")
    return np.array(lines.fillna(0), x.dtype, order="C").reshape(x.shape)


def figures(name: str, is_held_out: bool) -> list[float]:
    arrays = np.load(ROOT / "series" / f"{name}.npz")
    x, test_x, y, test_y = (arrays[key] for key in ("x_train", "x_test", "y_train", "y_test"))
    if is_held_out:
        x, test_x, y, test_y = train_test_split(x, y, test_size=0.35, random_state=0)
    results = []
    for fit in (ours, theirs):
        fit(x[:12, :, :24], np.arange(12) % 2)  # to compile and import
        start = time.process_time()
        predicted = np.asarray(fit(x, y).predict(test_x))
        results += [np.mean(predicted == test_y), time.process_time() - start]
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--held-out", action="store_true", help="score on training rows instead")
    is_held_out = parser.parse_args().held_out
    use_one_thread()
    published = pd.read_csv(ROOT / "series/published.csv", index_col="name").dropna().drop("Crop")
    others = sorted({path.stem for path in ROOT.glob("series/*.npz")} - set(published.index))
    for names in (published.index, others):
        header("Series", "BLS", "Time", "MiniRocket", "Time")
        table = []
        for name in names:
            table.append(figures(name, is_held_out))
            row(name, *_cells(table[-1]))
        row("Mean", *_cells(np.mean(table, axis=0)))
    print(f"\nPublished means of the first table's sets:\n{published.mean().round(4).to_string()}")


def _cells(figures: list[float]) -> list[str]:
    return [f"{value:.2f} s" if i % 2 else f"{value:.1%}" for i, value in enumerate(figures)]


if __name__ == "__main__":
    main()
