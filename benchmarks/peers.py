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


def ours(precision: str) -> Figures:
    data, solver = mnist(), torch_bls.LocalRidgeSolver(precision)
    with measured() as figures:
        model = torch_bls.fit(data.train, feature_nodes=100, solver=solver, seed=0, progress=False)
    return figures | {
        "accuracy": data.accuracy(model),
        "ridge": model.report.client_seconds["ridge"],
    }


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
    "Floor: float64 `syrk` + Cholesky": partial(floor, ROWS, FEATURES + ENHANCEMENT + 1),
    "Floor: float32 `syrk` + Cholesky": partial(
        floor, ROWS, FEATURES + ENHANCEMENT + 1, np.float32
    ),
    "scikit-learn, float64": partial(scikit_learn, np.float64),
    "scikit-learn, float32": partial(scikit_learn, np.float32),
    "Textbook NumPy BLS": textbook,
}


def _show(name: str, figures: Figures) -> None:
    accuracy = f"{figures['accuracy']:.2%}" if "accuracy" in figures else ""
    ridge = f"{figures['ridge']:.1f} s" if "ridge" in figures else ""
    row(name, f"{figures['seconds']:.1f} s", ridge, f"{figures['peak'] / 1e9:.2f} GB", accuracy)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--cases", type=int, default=len(CASES), help="only the first so many")
    arguments = parser.parse_args()
    names = list(CASES)[: arguments.cases]
    # Taking turns spreads any drift of the machine over all the cases.
    rounds = [{n: in_own_process(CASES[n]) for n in names} for _ in range(arguments.repeats)]
    header("Method", "Fit", "Of which choosing the ridge", "Peak memory", "Test accuracy")
    for name in names:
        _show(name, medians([runs[name] for runs in rounds]))


if __name__ == "__main__":
    main()
