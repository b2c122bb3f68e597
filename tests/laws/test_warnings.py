"""A warning that `fit` gives, `partial_fit` gives too."""

import warnings

import numpy as np
import pandas as pd
import pytest

import torch_bls
from tests.support.clouds import outsourced

ROWS = 600
rng = np.random.default_rng(0)
X = rng.normal(size=(ROWS, 3))
CLASSES = (X[:, 0] > 0).astype(int)
TABLE = pd.DataFrame(X, columns=list("abc"))
SHOPS = [f"shop {row % 5 if row % 4 else row}" for row in range(ROWS)]
STRAYS = [f"{value:.3f}" if row != 7 else "lost" for row, value in enumerate(X[:, 1])]

# What the warning says; the inputs and targets; and the settings.
CAUSES = {
    "leaves out the column": (TABLE.assign(id=[f"row {row}" for row in range(ROWS)]), CLASSES, {}),
    "levels that the model does not know": (TABLE.assign(shop=SHOPS), CLASSES, {}),
    "but also has 'lost'": (TABLE.assign(b=STRAYS), CLASSES, {}),
    "class_weight names": (X, CLASSES, {"class_weight": {"0": 2.0}}),
    "look like class labels": (X, CLASSES.astype(float), {}),
    "each becomes a class": (X, rng.permutation(ROWS) // 2, {}),
    "singular to working precision": (X, X[:, 0], {"ridge": 0}),
    "has hurt the model": (X, X[:, 0], {"wire_bits": 4}),
}


def messages_of(calls):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        calls()
    assert all(warning.filename == __file__ for warning in caught)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("first_rows", [ROWS, 2])
@pytest.mark.parametrize("cause", CAUSES)
def test_in_one_call_or_after_a_small_start(cause, first_rows):
    x, y, settings = CAUSES[cause]
    settings = {"enhancement_nodes": 10, "seed": 0, **settings}
    if "wire_bits" in settings:
        settings["solver"] = outsourced(wire_bits=settings.pop("wire_bits"), min_increment_rows=1)

    def stream():
        model = torch_bls.BLS(**settings).partial_fit((x[:first_rows], y[:first_rows]))
        if first_rows < ROWS:
            model.partial_fit((x[first_rows:], y[first_rows:]))

    assert cause in messages_of(lambda: torch_bls.fit((x, y), **settings))
    assert cause in messages_of(stream)
