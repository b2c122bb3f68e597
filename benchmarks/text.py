"""Default models on the tables with text in $TORCH_BLS_DATA/text: accuracy or R².

The peer is skrub's TableVectorizer with default boosting, if skrub is installed. The second table
sets texts alone beside TF-IDF of all their words, with a ridge that is tuned by cross-validation.
Times are CPU seconds on one thread.
"""

import argparse
import importlib.util
import os
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from threadpoolctl import threadpool_limits

import torch_bls
from benchmarks.support.output import header, row
from benchmarks.support.tables import score

NAMES = ("banking77", "clothing_reviews", "employee_salaries")
BANKING_TRAINING_ROWS = 10_003
REVIEW_COLUMN = "review_text"
TEXT_COLUMNS = [
    ("clothing_reviews", REVIEW_COLUMN),
    ("clothing_reviews", "title"),
    ("banking77", "text"),
]


def read_text_table(name):
    frame = pd.read_csv(Path(os.environ.get("TORCH_BLS_DATA", "data"), "text", f"{name}.csv.gz"))
    y = frame.pop("target")
    return frame, y.to_numpy(float if name == "employee_salaries" else str)


def split(name, rows, holds_out):
    """banking77's official split, or else a shuffled 75/25. Training rows keep the file's order."""
    rng = np.random.default_rng(0)
    if name == "banking77":
        train = rng.permutation(BANKING_TRAINING_ROWS)
        test = np.arange(BANKING_TRAINING_ROWS, rows)
    else:
        train, test = np.split(rng.permutation(rows), [rows * 3 // 4])
    if holds_out:
        train, test = np.split(train, [len(train) * 4 // 5])
    return np.sort(train), test


def ours(frame, y):
    return torch_bls.fit((frame, y), seed=0, progress=False)


def peer(frame, y):
    from skrub import TableVectorizer

    boosting = HistGradientBoostingClassifier
    if y.dtype.kind == "f":
        boosting = HistGradientBoostingRegressor
    return make_pipeline(TableVectorizer(), boosting(random_state=0)).fit(frame, y)


def tuned_ridge(texts, y):
    ridge = GridSearchCV(RidgeClassifier(), {"alpha": np.logspace(-1, 1.5, 6)}, cv=3)
    words = FunctionTransformer(lambda frame: frame.iloc[:, 0].fillna(""))
    return make_pipeline(words, TfidfVectorizer(sublinear_tf=True), ridge).fit(texts, y)


def measured(fit, frame, y, train, test):
    start = time.process_time()
    model = fit(frame.iloc[train], y[train])
    seconds = time.process_time() - start
    return f"{score(y[test], model.predict(frame.iloc[test])):.3f}", f"{seconds:.1f} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=NAMES, nargs="+", default=NAMES)
    parser.add_argument(
        "--held-out",
        action="store_true",
        help="score a fifth of the training rows and leave the test rows alone, to choose settings",
    )
    arguments = parser.parse_args()
    has_peer = importlib.util.find_spec("skrub") is not None
    torch.set_num_threads(1)
    header("Table", "Training rows", "`fit`", "Time", "skrub and boosting", "Time")
    for name in arguments.only:
        frame, y = read_text_table(name)
        train, test = split(name, len(y), arguments.held_out)
        with threadpool_limits(1):
            own = measured(ours, frame, y, train, test)
            theirs = measured(peer, frame, y, train, test) if has_peer else ("", "")
        row(name, f"{len(train):,}", *own, *theirs)
    header("Texts alone", "Training rows", "`fit`", "Time", "TF-IDF and a ridge", "Time")
    for name, column in TEXT_COLUMNS:
        if name not in arguments.only:
            continue
        frame, y = read_text_table(name)
        train, test = split(name, len(y), arguments.held_out)
        with threadpool_limits(1):
            own = measured(ours, frame[[column]], y, train, test)
            theirs = measured(tuned_ridge, frame[[column]], y, train, test)
        row(f"{name}: {column}", f"{len(train):,}", *own, *theirs)


if __name__ == "__main__":
    main()
