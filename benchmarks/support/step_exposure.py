"""What the steps of a fit with `gram_rows` show of their rows, and what small increments show."""

import functools

import numpy as np

from benchmarks.support.data import mnist
from benchmarks.support.lone_rows import watched
from benchmarks.support.problems import training_tables, training_texts
from benchmarks.support.table_exposure import RECOVERED, ROWS, ordinary

FIRST_ROWS = 2500


def digits(are_learnt, **options):
    """The best likeness among the rows that were learnt, or among as many that were not."""
    x, y = mnist().head(2 * ROWS).train
    seen = watched(lambda model: model.fit((x[:ROWS], y[:ROWS])), gram_rows="auto", **options)
    return seen.likeness_to_steps(x[:ROWS] if are_learnt else x[ROWS:]).max()


def odd_row(kind, size, rows=ROWS, gram_rows=2000, **options):
    """The likeness of a late row of a stream."""
    x, _ = ordinary(rows)
    y = (x.a + np.sin(2 * x.b)).to_numpy(copy=True)
    weights = np.ones(rows)
    place = rows - rows // 5
    if kind == "target":
        y[place] += size * y.std()
    elif kind == "weight":
        weights[place] = size
    else:
        x.iloc[place : place + size] = x.iloc[[place] * size].to_numpy()
        y[place : place + size] = y[place] + y.std()

    def from_a_stream(model):
        model.fit(iter([(x, y)]), sample_weight=weights)

    seen = watched(from_a_stream, gram_rows=gram_rows, **options)
    return seen.likeness_to_steps(x.iloc[[place]]).item()


def increment(name, count):
    """The share of its rows that are found, and whether it warned."""
    has_text = name in ("banking77", "clothing_reviews")
    x, y = training_texts(name) if has_text else training_tables()[name]
    order = np.random.default_rng(0).permutation(len(y))
    first = order[:FIRST_ROWS]
    later = order[FIRST_ROWS : FIRST_ROWS + count]

    def in_two_calls(model):
        model.fit((x.iloc[first], y[first]))
        model.partial_fit((x.iloc[later], y[later]))

    seen = watched(in_two_calls, nodes=500, wire_bits=16)
    found = seen.likeness(x.iloc[later], x.iloc[first], most=count) > RECOVERED
    return found.mean(), seen.has_warned


STEPS = {
    "The likest of 12,000 digits": functools.partial(digits, True),
    "The likest of 12,000 that were not learnt": functools.partial(digits, False),
    "An ordinary row of a table": functools.partial(odd_row, "weight", 1),
    **{
        title.format(size): functools.partial(odd_row, kind, size)
        for title, kind, sizes in [
            ("A target that is off by {} standard deviations", "target", (10, 100)),
            ("A row of weight {}", "weight", (100,)),
            ("{} copies of a row whose target is off", "copies", (20,)),
        ]
        for size in sizes
    },
}
INCREMENTS = ("banking77", "adult", "bike_sharing")
INCREMENT_ROWS = (300, 1000, 2048, 4096)
