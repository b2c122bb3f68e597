"""A local fit of 100 + 5,000 nodes on MNIST, beside its peers and the floor."""

import argparse
from functools import partial

import numpy as np

import torch_bls
from benchmarks.support.data import mnist
from benchmarks.support.measure import Figures, in_own_process, measured, medians
from benchmarks.support.output import header, row
from benchmarks.support.solvers import floor
from benchmarks.support.textbook import fit_textbook

ROWS, FEATURES, ENHANCEMENT = 60_000, 100, 5000


def ours(precision: str, rows: int = ROWS) -> Figures:
    data, solver = mnist(), torch_bls.LocalRidgeSolver(precision)
    with measured() as figures:
        model = torch_bls.fit(data.repeated(rows), solver=solver, seed=0, progress=False)
    return figures | {"accuracy": data.accuracy(model)}


def textbook() -> Figures:
    x, y, test_x, test_y = _arrays(np.float64)
    with measured() as figures:
        predict = fit_textbook(x, y, FEATURES, ENHANCEMENT)
    return figures | {"accuracy": float(np.mean(predict(test_x) == test_y))}


def scikit_learn(dtype: type) -> Figures:
    from sklearn.kernel_approximation import RBFSampler
    from sklearn.linear_model import RidgeClassifier
    from sklearn.pipeline import make_pipeline

    x, y, test_x, test_y = _arrays(dtype)
    sampler = RBFSampler(gamma="scale", n_components=FEATURES + ENHANCEMENT, random_state=0)
    with measured() as figures:
        model = make_pipeline(sampler, RidgeClassifier(alpha=0.01)).fit(x, y)
    return figures | {"accuracy": model.score(test_x, test_y)}


def _arrays(dtype: type) -> tuple[np.ndarray, ...]:
    x, y, test_x, test_y = (part.numpy() for part in mnist())
    flat, test_flat = (a.reshape(len(a), -1).astype(dtype, copy=False) for a in (x, test_x))
    return flat, y, test_flat, test_y


CASES = {
    "torch_bls, double": partial(ours, "double"),
    "torch_bls, mixed": partial(ours, "mixed"),
    "Floor: bare float64 `syrk` + Cholesky": partial(floor, ROWS, FEATURES + ENHANCEMENT + 1),
    "scikit-learn, float64": partial(scikit_learn, np.float64),
    "scikit-learn, float32": partial(scikit_learn, np.float32),
    "Textbook NumPy BLS": textbook,
}


def _show(name: str, figures: Figures) -> None:
    accuracy = f"{figures['accuracy']:.2%}" if "accuracy" in figures else ""
    row(name, f"{figures['seconds']:.1f} s", f"{figures['peak'] / 1e9:.2f} GB", accuracy)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    # Taking turns spreads any drift of the machine over all the cases.
    rounds = [
        {name: in_own_process(case) for name, case in CASES.items()}
        for _ in range(parser.parse_args().repeats)
    ]
    header("Method", "Fit", "Peak memory", "Test accuracy")
    for name in CASES:
        _show(name, medians([runs[name] for runs in rounds]))
    for precision in ("double", "mixed"):
        figures = in_own_process(ours, precision, 10 * ROWS)
        del figures["accuracy"]
        _show(f"torch_bls, {precision}, ten times the rows (one run)", figures)


if __name__ == "__main__":
    main()
