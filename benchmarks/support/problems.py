"""Suites of problems for comparing settings. They use no test row of the other benchmarks."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from sklearn.feature_extraction.text import CountVectorizer

from benchmarks import slices, text
from benchmarks.support import data
from benchmarks.support.tables import LARGE_NAMES, NAMES, read_table, split

JUDGING_ROWS = 3000
NARROW = {"enhancement_nodes": 1000}  # as the estimators have, and several times as fast


class Problem(NamedTuple):
    name: str
    x: Any
    y: np.ndarray
    new_x: Any
    new_y: np.ndarray
    options: dict
    calls: int = 1  # among which the rows are cut: a fit, and then increments


def drawn(name, x, y, rows, seed=0, **options):
    """Up to so many random rows to learn from, and others to be judged on."""
    order = np.random.default_rng(seed).permutation(len(y))
    count = min(rows, int(0.7 * len(y)))
    learnt = order[:count]
    new = order[count : count + JUDGING_ROWS]
    by_place = x.iloc if isinstance(x, pd.DataFrame) else x
    name = f"{name}, {count:,} rows"
    return Problem(name, by_place[learnt], y[learnt], by_place[new], y[new], options)


def training_tables():
    tables = {}
    for name in NAMES + LARGE_NAMES:
        frame, y = read_table(name)
        train, _ = split(len(y), 0)
        tables[name] = (frame.iloc[train], y[train])
    return tables


def training_texts(name):
    frame, y = text.read_text_table(name)
    train, _ = text.split(name, len(y), holds_out=False)
    return frame.iloc[train], y[train]


def small_tables() -> Iterator[Problem]:
    for name, (frame, y) in training_tables().items():
        for rows in (250, 1500):
            yield drawn(name, frame, y, rows, seed=rows, **NARROW)


def large_tables() -> Iterator[Problem]:
    for name, (frame, y) in training_tables().items():
        if len(y) > JUDGING_ROWS:
            yield drawn(name, frame, y, 6000)


def table_slices() -> Iterator[Problem]:
    tables = training_tables()
    for seed in range(1000, 1090):
        name, columns, train, _ = slices.slice_of(tables, seed)
        frame, y = tables[name]
        yield drawn(f"{name}: {', '.join(columns)}", frame[columns], y, len(train), seed, **NARROW)


def late_levels() -> Iterator[Problem]:
    """Tables that come sorted by a column of many levels, in a fit and three increments."""
    tables = training_tables() | {name: training_texts(name) for name in text.NAMES}
    for name, column in [
        ("employee_salaries", "division"),
        ("employee_salaries", "employee_position_title"),
        ("house_sales", "zipcode"),
        ("ames", "Neighborhood"),
        ("adult", "occupation"),
        ("clothing_reviews", "clothing_id"),
        ("adult", "native_country"),
        ("churn", "state"),
    ]:
        frame, y = tables[name]
        others = frame.select_dtypes("number").columns.difference([column])[:4]
        frame = frame[[*others, column]]
        problem = drawn(f"{name} by {column}", frame, y, 4000, columns={column: "category"})
        order = pd.factorize(problem.x[column])[0].argsort(kind="stable")
        yield problem._replace(
            x=problem.x.iloc[order], y=problem.y[order], options=problem.options | NARROW, calls=4
        )


def rare_events() -> Iterator[Problem]:
    """One class, or the top of a quantity, cut down to a fiftieth of the rows."""
    rng = np.random.default_rng(0)
    for name, (frame, y) in training_tables().items():
        if len(y) < 3 * JUDGING_ROWS:
            continue
        is_event = y >= np.quantile(y, 0.8) if y.dtype.kind == "f" else y == np.unique(y)[-1]
        chance = (~is_event).sum() / is_event.sum() / 50
        kept = ~is_event | (rng.random(len(y)) < chance)
        yield drawn(name, frame[kept], is_event[kept], 10_000, enhancement_nodes=100)


def many_classified_rows() -> Iterator[Problem]:
    """Too many to leave each out, with smooth nodes alone."""
    for name, (frame, y) in training_tables().items():
        if y.dtype.kind != "f" and len(y) > 2000:
            yield drawn(name, frame, y, 3000, seed=2, enhancement_activation="tanh", **NARROW)
    crop = np.load(data.ROOT / "series/Crop.npz")
    yield drawn("Crop", crop["x_train"], crop["y_train"], 3000, seed=2)
    cifar = data.cifar()
    yield drawn("CIFAR-10", cifar.x, cifar.y.numpy(), 3000, seed=2)
    mnist = data.mnist().head(10_000)
    dense = {"feature_nodes": 100, **NARROW}
    yield drawn("MNIST", mnist.x, mnist.y.numpy(), 5000, seed=2, **dense)
    for fault in ("noise", "rotation", "wrong labels"):
        x, y, _, _ = data.degraded(mnist, fault)
        yield drawn(f"MNIST with {fault}", x, y.numpy(), 5000, seed=2, **dense)


def wide_vectors() -> Iterator[Problem]:
    """Pixels in no order, and counts of words."""
    x, y, _, _ = data.mnist().head(5000)
    for side in (28, 72):
        pixels = torch.nn.functional.interpolate(x, side, mode="bilinear").flatten(1).numpy()
        pixels = np.random.default_rng(0).permutation(pixels, axis=1)
        for rows in (300, 2000):
            yield drawn(f"MNIST at {side}", pixels, y.numpy(), rows, **NARROW)
    for name, column in text.TEXT_COLUMNS:
        frame, y = training_texts(name)
        counts = CountVectorizer(ngram_range=(1, 2), max_features=6000, dtype=np.float32)
        yield drawn(column, counts.fit_transform(frame[column].fillna("")), y, 2000, **NARROW)


def texts() -> Iterator[Problem]:
    for name in text.NAMES:
        frame, y = training_texts(name)
        for rows in (600, 2500):
            yield drawn(name, frame, y, rows, **NARROW)
    frame, y = training_texts("clothing_reviews")
    for rows in (600, 2500):
        yield drawn("review texts", frame[[text.REVIEW_COLUMN]], y, rows, **NARROW)


def series() -> Iterator[Problem]:
    for path in sorted(data.ROOT.glob("series/*.npz")):
        arrays = np.load(path)
        x = arrays["x_train"]
        y = arrays["y_train"]
        yield drawn(path.stem, x, y, 1500)
        if x.shape[1] == 1 and not np.isnan(x).any():  # as a table, it has to be recognised
            yield drawn(f"{path.stem}, flat", x[:, 0], y, 1500, seed=1)


def images() -> Iterator[Problem]:
    splits = {"MNIST": data.mnist(), "CIFAR-10": data.cifar(), "NORB": data.norb_subset()}
    for name, (x, y, _, _) in splits.items():
        for rows in (200, 800, 4000):
            yield drawn(name, x, y.numpy(), rows)
    x, y, _, _ = splits["MNIST"]
    for rows in (800, 15_000):
        yield drawn("MNIST, dense", x, y.numpy(), rows, feature_nodes=100, **NARROW)


SUITES = {
    "tables": small_tables,
    "large": large_tables,
    "slices": table_slices,
    "levels": late_levels,
    "rare": rare_events,
    "classes": many_classified_rows,
    "wide": wide_vectors,
    "text": texts,
    "series": series,
    "images": images,
}
