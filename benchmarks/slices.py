"""The default model beside a linear one, on random rows and columns of the real tables.

The ratio is of the squared error or Brier score on other rows of the same table. The second
table is of whole regression tables: how often a 90% interval holds the target.
"""

import argparse
import warnings

import numpy as np
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torch_bls
from benchmarks.support.output import header, row
from benchmarks.support.tables import LARGE_NAMES, NAMES, by_hand, read_table

TEST_ROWS = 3000
RIDGES = np.logspace(-3, 4, 15)


def rows_of(rng, available, wanted):
    order = rng.permutation(available)
    count = min(wanted, int(0.7 * available))
    return order[:count], order[count : count + TEST_ROWS]


def brier(chances, classes, y):
    is_known = np.isin(y, classes)
    return np.mean(np.square(chances - (y[:, None] == classes)).sum(axis=1) + ~is_known)


def standard_errors_off(report, scores):
    """Of the estimate from the mean of these test rows' scores, which has an error of its own."""
    error = np.hypot(report.standard_error, scores.std() / len(scores) ** 0.5)
    return abs(report.estimated_score - scores.mean()) / error


def compared(frame, y, train, test):
    """Our error over the linear model's, and how far our estimate of the score was off."""
    frame = frame.iloc[np.r_[train, test]]
    count = len(train)
    coded = np.nan_to_num(by_hand(frame, np.arange(count)))
    model = torch_bls.fit((frame[:count], y[train]), seed=0, progress=False)
    predicted = np.asarray(model.predict(frame[count:]))
    if y.dtype.kind == "f":
        linear = make_pipeline(StandardScaler(), RidgeCV(RIDGES)).fit(coded[:count], y[train])
        errors = np.square(predicted - y[test])
        ratio = errors.mean() / np.square(linear.predict(coded[count:]) - y[test]).mean()
        return ratio, standard_errors_off(model.report, errors)
    linear = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000))
    linear.fit(coded[:count], y[train])
    ours = brier(model.predict_proba(frame[count:]).numpy(), model.classes, y[test])
    theirs = brier(linear.predict_proba(coded[count:]), linear.classes_, y[test])
    return ours / theirs, standard_errors_off(model.report, predicted == y[test])


def slice_of(tables, seed):
    """A table's name, some of its columns, and rows to train and to test on."""
    rng = np.random.default_rng(seed)
    name = list(tables)[seed % len(tables)]
    frame, _ = tables[name]
    wanted = round(np.exp(rng.uniform(np.log(60), np.log(3000))))
    train, test = rows_of(rng, len(frame), wanted)
    width = min(rng.integers(1, 7), frame.shape[1])
    return name, list(rng.choice(frame.columns, width, replace=False)), train, test


def slices(tables, seeds):
    ratios = []
    distances = []
    header("Seed", "Table", "Rows", "Columns", "Ratio", "Estimate off by")
    for seed in seeds:
        name, columns, train, test = slice_of(tables, seed)
        frame, y = tables[name]
        ratio, distance = compared(frame[columns], y, train, test)
        ratios.append(ratio)
        distances.append(distance)
        if ratio > 1.1 or distance > 3:
            row(seed, name, len(train), ", ".join(columns), f"{ratio:.2f}", f"{distance:.1f}")

    header("Slices", "Over 10% worse", "Worst", "Median", "Estimates over 3 standard errors off")
    row(
        len(ratios),
        f"{np.mean(np.array(ratios) > 1.1):.1%}",
        f"{max(ratios):.2f}",
        f"{np.median(ratios):.3f}",
        f"{np.mean(np.array(distances) > 3):.1%}",
    )


def coverages(tables, sizes):
    header("Table", *(f"Up to {size:,} rows" for size in sizes))
    for name, (frame, y) in tables.items():
        if y.dtype.kind != "f":
            continue
        shares = []
        for size in sizes:
            train, test = rows_of(np.random.default_rng(size), len(frame), size)
            model = torch_bls.fit((frame.iloc[train], y[train]), seed=0, progress=False)
            low, high = model.predict_interval(frame.iloc[test])
            shares.append(np.mean((low.numpy() <= y[test]) & (y[test] <= high.numpy())))
        row(name, *(f"{share:.1%}" for share in shares))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slices", type=int, default=210)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--interval-rows", type=int, nargs="*", default=[500, 3000])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # of levels that a few rows lack
    tables = {name: read_table(name) for name in NAMES + LARGE_NAMES}
    if arguments.slices:
        slices(tables, range(arguments.first_seed, arguments.first_seed + arguments.slices))
    if arguments.interval_rows:
        coverages(tables, arguments.interval_rows)


if __name__ == "__main__":
    main()
