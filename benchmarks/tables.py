"""Default models on real tables: accuracy or R² on a shuffled 70/30 split."""

import argparse
import time

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, SVR

import torch_bls
from benchmarks.support.output import header, row
from benchmarks.support.solvers import use_one_thread
from benchmarks.support.tables import LARGE_NAMES, NAMES, by_hand, read_table, score, split
from torch_bls.sklearn import BLSClassifier, BLSRegressor

MODELS = ("`fit`", "Estimator", "Estimator, encoded by hand", "Boosting", "RBF SVM", "Linear")
SVM_ROWS = 5000


def scores(name: str, seed: int) -> list[float]:
    frame, y = read_table(name)
    train, test = split(len(y), seed)
    raw, coded = frame.iloc, by_hand(frame, train)
    if y.dtype.kind == "f":
        ours, boosting, linear = (
            BLSRegressor,
            HistGradientBoostingRegressor,
            RidgeCV([0.1, 10, 1e3]),
        )
        svm = TransformedTargetRegressor(SVR(), transformer=StandardScaler())
    else:
        ours, boosting, linear = BLSClassifier, HistGradientBoostingClassifier, LogisticRegression()
        svm = SVC()
    cases = [
        (ours(random_state=seed), raw, train),
        (ours(random_state=seed), coded, train),
        (boosting(random_state=seed), coded, train),
        (make_pipeline(StandardScaler(), svm), coded, train[:SVM_ROWS]),
        (make_pipeline(StandardScaler(), linear), coded, train),
    ]
    predictions = [torch_bls.fit((raw[train], y[train]), seed=seed).predict(raw[test])]
    predictions += [model.fit(x[rows], y[rows]).predict(x[test]) for model, x, rows in cases]
    return [score(y[test], predicted) for predicted in predictions]


def large_tables() -> None:
    """The search was not developed on these. Times are CPU seconds on one thread."""
    header("Large table", "Rows", "`fit`", "Time", "Sampled", "Time", "Boosting", "Time")
    use_one_thread()
    for name in LARGE_NAMES:
        frame, y = read_table(name)
        train, test = split(len(y), 0)
        coded, is_quantity = by_hand(frame, train), y.dtype.kind == "f"
        boosting = HistGradientBoostingRegressor if is_quantity else HistGradientBoostingClassifier
        cells = []
        for gram_rows in (None, "auto"):
            start = time.process_time()
            ours = torch_bls.fit((frame.iloc[train], y[train]), gram_rows=gram_rows, seed=0)
            seconds = time.process_time() - start
            cells += [f"{score(y[test], ours.predict(frame.iloc[test])):.3f}", f"{seconds:.1f} s"]
        start = time.process_time()
        theirs = boosting(random_state=0).fit(coded[train], y[train])
        seconds = time.process_time() - start
        cells += [f"{score(y[test], theirs.predict(coded[test])):.3f}", f"{seconds:.1f} s"]
        row(name, f"{len(y):,}", *cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--splits", type=int, default=1)
    parser.add_argument("--only", choices=("small", "large"))
    arguments = parser.parse_args()
    if arguments.only != "large":
        small_tables(range(arguments.splits))
    if arguments.only != "small":
        large_tables()


def small_tables(seeds: range) -> None:
    table = []
    header("Table", *MODELS)
    for name in NAMES:
        table.append(np.mean([scores(name, seed) for seed in seeds], axis=0))
        row(name, *(f"{value:.3f}" for value in table[-1]))
    row("Mean", *(f"{value:.3f}" for value in np.mean(table, axis=0)))


if __name__ == "__main__":
    main()
