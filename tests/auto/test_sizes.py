"""The trial that sizes blocks, against refits by scikit-learn."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import Ridge

import torch_bls
from torch_bls.auto.sizes import Examples, SizeTrials, side_by_side


def examples(rows, widths, useful, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, sum(widths)))
    block = x[:, side_by_side(widths)[useful]]
    y = block @ rng.normal(size=widths[useful]) / widths[useful] ** 0.5 + 0.3 * rng.normal(
        size=rows
    )
    y = (y - y.mean()) / y.std()
    return Examples(torch.tensor(x), torch.tensor(y[:, None]), torch.ones(rows).double())


@pytest.mark.parametrize("widths", [(3, 5), (20, 30)], ids=["by columns", "by rows"])
@pytest.mark.parametrize("holds_out", [False, True])
def test_the_errors_are_those_of_a_fit_that_lacks_the_row(widths, holds_out):
    x, Y, weight = examples(24, widths, useful=0)
    is_held_out = torch.arange(24) % 3 == 0
    blocks = side_by_side(widths)
    trials = SizeTrials(Examples(x, Y, weight), is_held_out=is_held_out if holds_out else None)
    errors = trials.trial(blocks, powers=(-1, 1)).errors

    # A ridge of one, on blocks that are divided by the roots of their own.
    ridges = [
        4.0**power * x[:, block].square().sum() / 24
        for block, power in zip(blocks, (-1, 1), strict=True)
    ]
    parts = [x[:, block] / ridge.sqrt() for block, ridge in zip(blocks, ridges, strict=True)]
    A = torch.cat([*parts, torch.full((24, 1), 2.0)], dim=1).numpy()
    expected = []
    for row in np.flatnonzero(is_held_out) if holds_out else range(24):
        seen = ~is_held_out.numpy() if holds_out else np.arange(24) != row
        fit = Ridge(1.0, fit_intercept=False).fit(A[seen], Y[seen, 0])
        expected.append((fit.predict(A[[row]])[0] - float(Y[row])) ** 2)
    np.testing.assert_allclose(errors, expected, rtol=1e-6)


@pytest.mark.parametrize("useful", [0, 1])
def test_the_block_that_tells_of_the_targets_is_made_the_larger(useful):
    given, best = SizeTrials(examples(200, (40, 40), useful)).best(side_by_side((40, 40)), [1.0])
    assert given.shares == [1.0]
    assert best.shares[0] >= 16 if useful else best.shares[0] <= 1 / 16
    assert best.trial.error < 0.9 * given.trial.error


@pytest.mark.filterwarnings("ignore:The column 'shop' has levels")
@pytest.mark.parametrize("effect", [0.0, 2.0])
def test_rare_late_levels_get_columns_only_if_their_column_matters(effect):
    rng = np.random.default_rng(0)
    shops = np.r_[np.arange(400) % 70, 70 + np.arange(600) % 200]
    x = pd.DataFrame({"shop": [f"s{shop}" for shop in shops], "u": rng.normal(size=1000)})
    y = x["u"].to_numpy() + effect * rng.normal(size=270)[shops] + rng.normal(size=1000)
    model = torch_bls.fit((x[:400], y[:400]), enhancement_nodes=50, seed=0)
    before = model.feature_nodes
    assert model.partial_fit((x[400:], y[400:])).feature_nodes - before == (200 if effect else 0)
