"""`unfamiliarity` ranks a row among ordinary new ones."""

import pickle

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from sklearn.metrics import roc_auc_score

import torch_bls
from tests.support.clouds import outsourced

SMALL = {"enhancement_nodes": 150, "seed": 0}
DENSE = {"feature_nodes": 64, **SMALL}


def area(model, ordinary, odd):
    values = [model.unfamiliarity(rows) for rows in (ordinary, odd)]
    return roc_auc_score([0] * len(values[0]) + [1] * len(values[1]), torch.cat(values))


@pytest.mark.parametrize("protocol", ["local", "rotation", "sharing", "paper"])
def test_a_digit_that_was_not_taught_until_it_is(protocol, digits):
    solver = None if protocol == "local" else outsourced(protocol=protocol, min_increment_rows=1)
    x, y, test_x, test_y = digits
    model = torch_bls.fit((x[y != 4], y[y != 4]), solver=solver, **DENSE)
    assert area(model, test_x[test_y != 4], test_x[test_y == 4]) > 0.93
    assert 0.02 < (model.unfamiliarity(test_x[test_y != 4]) > 0.95).double().mean() < 0.1
    model.partial_fit((x[y == 4], y[y == 4]))
    assert area(model, test_x[test_y != 4], test_x[test_y == 4]) < 0.7


@pytest.fixture(scope="module")
def shops():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"size": rng.normal(size=1600), "floor": 1.0})
    table["shop"] = rng.choice(["north", "south", "east"], 1600)
    table["day"] = pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(90, size=1600), "D")
    y = table["size"].to_numpy() + (table.shop == "east") + rng.normal(size=1600)
    return torch_bls.fit((table[:800], y[:800]), **SMALL), table[800:]


def test_ordinary_rows_are_spread_evenly(shops):
    model, new = shops
    values = model.unfamiliarity(new).sort().values
    assert (values - torch.linspace(0, 1, len(new))).abs().max() < 0.08


@pytest.mark.parametrize(
    "change", [{"shop": "west"}, {"shop": None}, {"size": 8.0}, {"size": np.nan}, {"floor": 2.0}]
)
def test_what_the_nodes_hide_counts(change, shops):
    model, new = shops
    assert model.recipe["fenced"]
    assert model.unfamiliarity(new.assign(**change)).min() > 0.99


def test_unknown_words_count():
    rng = np.random.default_rng(0)
    words = np.array([f"word{letter}" for letter in "abcdefghijkl"])
    texts = [" ".join(rng.choice(words, 8)) for _ in range(500)]
    y = ["worda" in text for text in texts[:300]]
    model = torch_bls.fit((texts[:300], y), columns={0: "text"}, **SMALL)
    foreign = [text[:-6] + " unerhört" for text in texts[300:]]
    assert model.unfamiliarity(texts[300:]).median() < 0.7
    assert model.unfamiliarity(foreign).min() > 0.99


def test_it_is_saved_and_needs_no_training_state(shops, tmp_path):
    model, new = shops
    model.save(tmp_path / "model")
    blank = torch_bls.BLS()
    blank.load_state_dict(model.state_dict())
    for other in (torch_bls.load(tmp_path / "model"), blank, pickle.loads(pickle.dumps(model))):
        assert torch.equal(other.unfamiliarity(new), model.unfamiliarity(new))
    assert model.unfamiliarity(new[:0]).shape == (0,)


@pytest.mark.full
def test_it_is_exported_only_where_asked_and_later_dates_are_too(shops, tmp_path):
    model, new = shops
    new = new.assign(shop=new.shop.where(new["size"] < 1, "west"), day=new.day + pd.Timedelta("9D"))
    model.export_onnx(tmp_path / "model.onnx", unfamiliarity=True)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    seconds = (new.day - pd.Timestamp(0)).dt.total_seconds()
    feed = {name: values.to_numpy() for name, values in new.assign(day=seconds).items()}
    prediction, unfamiliarity = session.run(["prediction", "unfamiliarity"], feed)
    np.testing.assert_allclose(unfamiliarity, model.unfamiliarity(new), atol=0.01)
    with pytest.warns(UserWarning, match="levels that the model does not know"):
        np.testing.assert_allclose(prediction, model.predict(new), atol=1e-3)


def test_a_dead_channel_and_a_whole_recording():
    rng = np.random.default_rng(0)
    y = np.arange(120) % 2
    x = 0.1 * rng.normal(size=(120, 2, 32)).astype("f4")
    x[:, 1] += np.sin(np.arange(32) * (0.4 + 0.4 * y[:, None]) + rng.uniform(0, 6, (120, 1)))
    model = torch_bls.fit((x[:80], y[:80]), features="conv", seed=0)
    dead = x[80:].copy()
    dead[:, 1] = np.nan
    assert area(model, x[80:], dead) > 0.99
    with pytest.warns(UserWarning, match=r"no values at all in the channel\(s\) 1"):
        model.predict(dead)
    with pytest.warns(UserWarning, match="320 steps, where the longest that was learnt had 32"):
        model.predict(np.tile(x[:2], 10))
    model.predict(np.pad(x[:2], [(0, 0), (0, 0), (0, 300)], constant_values=np.nan))
