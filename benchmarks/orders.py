"""Fits with gram_rows="auto" beside exact ones, on rows in uneven orders.

Each is scored on random rows that were held out from the training split.
"""

import argparse
import warnings
from collections.abc import Iterator

import numpy as np

import torch_bls
from benchmarks.support import data
from benchmarks.support.output import header, row
from benchmarks.support.problems import Problem
from benchmarks.support.tables import read_table, score, split

BATCH_ROWS = 500
DENSE = {"feature_nodes": 100, "enhancement_nodes": 1000}


def ordered(name, x, y, key, **options) -> Problem:
    """A sixth of the rows are held out, and the others sorted by `key`."""
    new, learnt = np.split(np.random.default_rng(0).permutation(len(y)), [len(y) // 6])
    learnt = learnt[np.asarray(key)[learnt].argsort(kind="stable")]
    by_place = getattr(x, "iloc", x)
    return Problem(name, by_place[learnt], y[learnt], by_place[new], y[new], options)


def digits() -> Iterator[Problem]:
    x, y = (part.numpy() for part in data.mnist().train)
    yield ordered("Dense MNIST, shuffled", x, y, np.zeros(len(y)), **DENSE)
    yield ordered("Dense MNIST, by class", x, y, y, **DENSE)
    yield ordered("Dense MNIST, by ink", x, y, x.sum(axis=(1, 2, 3)), **DENSE)
    is_late = (y == 9) & (np.arange(len(y)) % 4 == 0)
    kept = (y != 9) | is_late
    yield ordered("Dense MNIST, a late class", x[kept], y[kept], is_late[kept], **DENSE)


def images() -> Iterator[Problem]:
    x, y = (part.numpy() for part in data.mnist().train)
    yield ordered("MNIST, by class", x, y, y)
    x, y = (part.numpy() for part in data.cifar().train)
    yield ordered("CIFAR-10, shuffled", x, y, np.zeros(len(y)))


def wearables() -> Iterator[Problem]:
    x, y, wearer = data.wearables(stride=16)
    kept = ~np.isin(wearer, data.TEST_WEARERS)
    yield ordered("Wearables, by wearer", x[kept], y[kept], np.arange(kept.sum()))


def tables() -> Iterator[Problem]:
    for name, column in [
        ("electricity", "time"),
        ("bike_sharing", "time"),
        ("diamonds", "target"),
        ("adult", "occupation"),
        ("house_sales", "zipcode"),
    ]:
        frame, y = read_table(name)
        train, _ = split(len(y), 0)
        key = frame.assign(time=np.arange(len(y)), target=y)[column]
        ranks = key.rank(method="dense", na_option="top").to_numpy()
        yield ordered(f"{name}, by {column}", frame.iloc[train], y[train], ranks[train])


SUITES = {"digits": digits, "images": images, "wearables": wearables, "tables": tables}


def fitted(problem: Problem, is_stream: bool, gram_rows: str | None) -> tuple[float, int]:
    rows = (problem.x, problem.y)
    if is_stream:
        parts = (slice(low, low + BATCH_ROWS) for low in range(0, len(problem.y), BATCH_ROWS))
        rows = ((problem.x[part], problem.y[part]) for part in parts)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the order
        model = torch_bls.fit(rows, gram_rows=gram_rows, seed=0, progress=False, **problem.options)
        return 100 * score(problem.new_y, model.predict(problem.new_x)), model.report.summed_rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=SUITES, nargs="+", default=SUITES)
    header("Rows", "Count", "Array: summed", "Change", "Stream: summed", "Change")
    for suite in parser.parse_args().only:
        for problem in SUITES[suite]():
            cells = []
            for is_stream in (False, True):
                exact, _ = fitted(problem, is_stream, None)
                sampled, summed_rows = fitted(problem, is_stream, "auto")
                cells += [f"{summed_rows:,}", f"{sampled - exact:+.2f}"]
            row(problem.name, f"{len(problem.y):,}", *cells)


if __name__ == "__main__":
    main()
