"""Beyond its dates, a model goes on as sanely as a straight line."""

import numpy as np
import pandas as pd
import pytest
import torch

import torch_bls

LATER = 60


def days(count):
    rng = np.random.default_rng(count)
    table = pd.DataFrame({"day": pd.date_range("2021-01-01", periods=count + LATER)})
    return table.assign(x=rng.normal(size=len(table))), rng


def fit(table, y, **options):
    return torch_bls.fit((table, y), **{"enhancement_nodes": 300, "seed": 0, **options})


def error_of(predicted, y):
    return np.square(np.asarray(predicted) - y).mean() ** 0.5


@pytest.mark.parametrize("has_year", [False, True])
@pytest.mark.parametrize("count", [40, 400, 600])
def test_a_wandering_price(count, has_year):
    table, rng = days(count)
    if has_year:
        table = table.assign(year=table.day.dt.year, month=table.day.dt.month)
    price = 100 + rng.normal(size=len(table)).cumsum() + table.x.to_numpy()
    model = fit(table[:count], price[:count])
    assert error_of(model.predict(table[count:]), price[count:]) < np.ptp(price)


@pytest.fixture(scope="module")
def seasons():
    table, rng = days(500)
    steps = np.arange(len(table))
    y = 0.02 * steps + 5 * np.sin(steps * 2 * np.pi / 365.24) + 3 * (steps % 7 == 0) + table.x
    y = y.to_numpy() + 0.3 * rng.normal(size=len(y))
    return table, y, fit(table[LATER:500], y[LATER:500])


def test_a_trend_and_its_seasons_go_on_to_either_side(seasons):
    table, y, model = seasons
    for rows in (slice(LATER), slice(500, None)):
        assert error_of(model.predict(table[rows]), y[rows]) < 0.8


def test_every_way_to_predict_agrees(seasons, tmp_path):
    table, _, model = seasons
    later = table[490:]
    expected = model.predict(later)
    model.save(tmp_path / "model")
    blank = torch_bls.BLS()
    blank.load_state_dict(model.state_dict())
    for other in (torch_bls.load(tmp_path / "model"), blank):
        assert torch.equal(other.predict(later), expected)
    for scores in (model(later), model.transform(later) @ model.weight):
        torch.testing.assert_close(scores[:, 0], expected, rtol=0, atol=1e-3)


def test_dates_that_are_learnt_later_are_no_longer_beyond():
    table, _ = days(400)
    y = np.minimum(np.arange(len(table)), 330.0)
    model = torch_bls.BLS(enhancement_nodes=300, seed=0, ridge=1e-3)
    model.fit((table[:300], y[:300])).partial_fit((table[300:], y[300:]))
    assert error_of(model.predict(table[-LATER:]), y[-LATER:]) < 5


def test_a_number_that_follows_the_time_moves_back_with_it():
    table, rng = days(400)
    table["elapsed"] = np.arange(len(table)) * 1.0
    price = 100 + rng.normal(size=len(table)).cumsum()
    model = fit(table[:400], price[:400])
    assert error_of(model.predict(table[400:]), price[400:]) < np.ptp(price)


def test_any_other_number_keeps_its_bent_effect():
    table, rng = days(200)
    table["x"] = 3 * table.x - 10 * np.cos(np.arange(len(table)) * 2 * np.pi / 365)
    y = 3 * np.abs(table.x.to_numpy() - 2) + rng.normal(size=len(table))
    model = fit(table[:200], y[:200])
    assert error_of(model.predict(table[200:]), y[200:]) < 2.5


@pytest.mark.filterwarnings("ignore:The input columns .* have moved beyond")
def test_a_date_is_not_moved_back_to_rows_that_have_faded(tmp_path):
    table, rng = days(480)
    steps = np.arange(len(table))
    y = 10.0 * (steps >= 450) + 3 * (steps % 7 == 0) + 0.3 * rng.normal(size=len(steps))
    recent = np.tile(np.arange(450, 480), 8)
    model = fit(table[:450], y[:450])
    model.partial_fit((table.iloc[recent].assign(x=rng.normal(size=240)), y[recent]), decay=0.001)
    model.save(tmp_path / "model")
    assert error_of(torch_bls.load(tmp_path / "model").predict(table[480:]), y[480:]) < 1.5
