"""The warning that rounding has hurt a model, and the estimate of it in the report."""

import numpy as np
import pandas as pd
import pytest

import torch_bls
from tests.support.clouds import outsourced

SMALL = {"enhancement_nodes": 150, "seed": 0}


def four_bit_fit(data, **options):
    with pytest.warns(UserWarning, match="hurt the model.*wire_bits=8"):
        return torch_bls.fit(data, solver=outsourced(wire_bits=4), **SMALL, **options)


def noise(rows, seed=0):
    """Nothing can be learnt from it, so rounding loses nothing either."""
    rng = np.random.default_rng(seed)
    return rng.normal(size=(rows, 5)).astype("f4"), rng.normal(size=rows)


def as_texts(x):
    words = np.array(["awful", "poor", "fair", "good", "superb"])
    return pd.DataFrame({"note": [" ".join(words[row.argsort()]) for row in x]})


@pytest.mark.parametrize(
    ("form", "options"),
    [(np.asarray, {}), (pd.DataFrame, {}), (as_texts, {"columns": {"note": "text"}})],
    ids=["matrix", "table", "text"],
)
def test_four_bits_are_warned_of_even_where_the_estimate_sees_no_loss(form, options):
    x, y = noise(600)
    assert four_bit_fit((form(x), y), **options).report.rounding_loss < 0.05


def test_images_at_four_bits_get_no_warning_unless_the_estimate_is_high(digits, recwarn):
    model = torch_bls.fit(digits.train, solver=outsourced(wire_bits=4), ridge=100.0, **SMALL)
    assert model.report.rounding_loss < 0.05
    assert not recwarn.list


def test_a_large_estimate_is_given_in_the_warning():
    x, y = noise(1000)
    data = (x, x.sum(axis=1) + 1e-4 * y)
    with pytest.warns(UserWarning, match=r"error is about \d+% higher.*wire_bits=8"):
        model = torch_bls.fit(data, solver=outsourced(wire_bits=4), **SMALL)
    assert model.report.rounding_loss > 0.05


@pytest.mark.parametrize("is_outsourced", [False, True])
def test_finer_rows_do_not_hide_that_earlier_ones_had_four_bits(is_outsourced, tmp_path):
    four_bit_fit(noise(600)).save(tmp_path / "model", training_state=True)
    model = torch_bls.load(tmp_path / "model", solver=outsourced() if is_outsourced else None)
    with pytest.warns(UserWarning, match="hurt the model.*wire_bits=8"):
        model.partial_fit(noise(600, seed=1))


def test_a_fit_that_leaves_no_residual_is_not_said_to_be_hurt():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 40)).astype(np.float32)
    y = np.sin(x[:, 0]) + x[:, 1] * x[:, 2] + rng.normal(size=300)
    solver = outsourced(wire_bits=16)
    options = {"features": "random", "enhancement_nodes": 1500, "normalise": "column", "seed": 0}
    report = torch_bls.fit((x, y), solver=solver, ridge=0.03, **options).report
    assert report.prediction_change < 0.01
    assert report.rounding_loss < 3 * report.prediction_change**2
