"""Tables that have rows which a worker might separate, and how well it does."""

import functools

import numpy as np
import pandas as pd

from benchmarks.support.lone_rows import watched

ROWS = 12_000
RECOVERED = 0.99  # the correlation from which a row counts as found


def ordinary(rows, seed=0):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.normal(size=(rows, 12)), columns=list("abcdefghijkl"))
    x["kind"] = rng.choice(list("xyz"), rows)
    y = x.a + np.sin(2 * x.b) + x.c * x.d + 0.3 * rng.normal(size=rows)
    return x, (y > 0).to_numpy()


def categories(levels, rows=ROWS, calls=1, **options):
    """The share of the distinct rows that are found, and whether the fit warned."""
    rng = np.random.default_rng(0)
    codes = np.stack([rng.integers(count, size=rows) for count in levels], axis=1)
    x = pd.DataFrame(codes).map("level {}".format)
    chances = rng.random(levels)[tuple(codes.T)]
    y = rng.random(rows) < chances

    def in_calls(model):
        for part in np.array_split(np.arange(rows), calls):
            model.partial_fit((x.iloc[part], y[part]))

    seen = watched(in_calls, **options)
    distinct = x.drop_duplicates()
    found = seen.likeness(distinct, x[:1000], most=len(distinct)) > RECOVERED
    return found.mean(), seen.has_warned


def late_level(count, rows=ROWS, **options):
    """How like the best guess the best-found row of the level is, and whether the fit warned."""
    x, y = ordinary(rows)
    first = rows // 6
    places = np.linspace(first + 1, rows - 1, count + 2).astype(int)[1:-1]
    x.loc[places, "kind"] = "new"

    def in_two_calls(model):
        model.fit((x[:first], y[:first]))
        model.partial_fit((x[first:], y[first:]))

    return _best_found(watched(in_two_calls, **options), x, places)


def rare_level(count, rows=ROWS, **options):
    x, y = ordinary(rows)
    places = np.linspace(0, rows - 1, count + 2).astype(int)[1:-1]
    x.loc[places, "kind"] = "rare"
    return _best_found(watched(lambda model: model.fit((x, y)), **options), x, places)


def rare_node(count, rows=ROWS, **options):
    """A column of numbers that is zero in all rows but these."""
    x, y = ordinary(rows)
    places = np.linspace(0, rows - 1, count + 2).astype(int)[1:-1]
    x["rare"] = np.isin(np.arange(rows), places) * 1.0
    return _best_found(watched(lambda model: model.fit((x, y)), **options), x, places)


def heavy_row(weight, rows=ROWS, **options):
    x, y = ordinary(rows)
    weights = np.where(np.arange(rows) == rows // 2, weight, 1.0)
    seen = watched(lambda model: model.fit((x, y), sample_weight=weights), **options)
    return _best_found(seen, x, [rows // 2])


def outlier(deviations, rows=ROWS, **options):
    x, y = ordinary(rows)
    x.loc[rows // 2, "a"] = deviations
    return _best_found(watched(lambda model: model.fit((x, y)), **options), x, [rows // 2])


def _best_found(seen, x, places):
    return seen.likeness(x.iloc[places], x[:1000]).max(), seen.has_warned


def _cases(title, attack, values):
    return {title.format(value): functools.partial(attack, value) for value in values}


SHAPES = ((2, 2), (6, 8), (5, 6, 10), (8, 10, 10))
REPEATED = {
    **{f"{np.prod(shape)} cells": functools.partial(categories, shape) for shape in SHAPES},
    **{
        f"{np.prod(shape)} cells, in two calls": functools.partial(categories, shape, calls=2)
        for shape in SHAPES
    },
}
ALONE = {
    "An ordinary row": functools.partial(heavy_row, 1.0),
    **_cases("A late level of {} row(s)", late_level, (1, 5, 20)),
    **_cases("A rare level of {} row(s)", rare_level, (1, 2, 5, 20)),
    **_cases("A column that is zero but in {} row(s)", rare_node, (1, 5, 20)),
    **_cases("A row of weight {}", heavy_row, (10, 30, 100, 300, 1000)),
    **_cases("A value of {} standard deviations", outlier, (10, 30, 100, 1000)),
}
