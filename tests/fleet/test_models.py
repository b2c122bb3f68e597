"""A fleet's model is the pooled rows' model."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import Ridge

import torch_bls
from tests.support.fleets import Parties
from tests.support.kinds import KINDS, part, problem
from torch_bls import fleet

SERIES = pytest.param("series", marks=pytest.mark.full)  # whose layer is wide


@pytest.mark.parametrize("kind", [SERIES if kind == "series" else kind for kind in KINDS])
def test_every_kind_gives_the_pooled_rows_model(kind, tmp_path):
    x, y, options = problem(kind)
    model = torch_bls.fit((part(x, slice(120)), y[:120]), **options)
    before = model.weight.clone()
    places = np.array_split(120 + np.argsort(y[120:].reshape(300, -1)[:, 0], kind="stable"), 3)
    learnt = Parties(model, tmp_path).learn([(part(x, each), y[each]) for each in places])
    summary = model.summarise((part(x, slice(120, None)), y[120:]))
    pooled = copy.deepcopy(model).fit_summary(summary, ridge=learnt.ridge)
    rows = part(x, slice(400))
    assert torch.allclose(learnt(rows), pooled(rows), rtol=1e-3, atol=1e-3)
    assert learnt.report.rows == 300 and torch.equal(model.weight, before)


def test_weights_against_scikit_learn(parties, shards):
    weights = np.random.default_rng(0).uniform(0.5, 2, (2, 100))
    contributions = [
        parties.plan.contribute(shards[number], parties.devices[number], weights[number])
        for number in (0, 1)
    ]
    model = parties.plan.finish(iter(contributions), parties.releases(contributions), ridge=0.3)
    x, y = map(np.concatenate, zip(*shards[:2], strict=True))
    reference = Ridge(0.3, fit_intercept=False).fit(
        model.transform(x).double(), y[:, None] == model.classes, weights.ravel()
    )
    assert np.allclose(model.weight, reference.coef_.T, atol=1e-4)


def test_the_model_is_an_ordinary_one(parties, shards, tmp_path):
    model = parties.learn(shards[:2], validation=shards[2])
    assert model.report.validation[model.ridge] > 0.8
    model.save(tmp_path / "model", training_state=True)
    grown = torch_bls.load(tmp_path / "model").partial_fit(shards[2])
    assert grown.report.rows == 300 and grown.predict_proba(shards[0][0]).shape == (100, 3)


def test_the_plan_holds_no_kept_row_and_does_not_follow_its_model(shards, tmp_path):
    x, y, options = problem("names")
    model = torch_bls.fit((x[:120], y[:120]), **options)
    model.save(tmp_path / "state", training_state=True)
    parties = Parties(model, tmp_path, epsilon=100)
    assert any(row.tobytes() in (tmp_path / "state").read_bytes() for row in x[:120])
    assert not any(row.tobytes() in parties.plan.to_bytes() for row in x[:120])
    model.half()
    assert (parties.learn(shards).predict(x) == y).mean() > 0.85


def test_a_backbone_is_given_again(shards, tmp_path):
    model = torch_bls.fit(shards[0], features=torch.nn.Linear(5, 7), enhancement_nodes=9)
    parties = Parties(model, tmp_path)
    with pytest.raises(ValueError, match="features="):
        fleet.Plan.from_bytes(bytes(parties.plan))
    loaded = fleet.Plan.from_bytes(bytes(parties.plan), features=torch.nn.Linear(5, 7))
    parties.plan = pickle.loads(pickle.dumps(loaded))
    x = shards[0][0]
    assert torch.equal(parties.learn(shards).transform(x), model.transform(x))


def test_the_devices_later_dates_are_not_taken_for_the_future(tmp_path):
    days = np.arange(600)
    table = pd.DataFrame({"day": pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")})
    y = 0.01 * days + np.random.default_rng(0).normal(0, 0.1, 600)
    model = torch_bls.fit((table[:200], y[:200]), enhancement_nodes=20)
    shards = [(table[low : low + 200], y[low : low + 200]) for low in (0, 200, 400)]
    (trend,) = Parties(model, tmp_path).learn(shards)._predictor.horizon.trends
    (public,) = model._predictor.horizon.trends
    assert 2.9 < (trend.last - trend.first) / (public.last - public.first) <= 599 / 199


def test_a_label_that_the_plan_lacks(parties, shards):
    x, y = shards[0]
    with pytest.raises(fleet.FleetError, match="lacks the label.*'yew'"):
        parties.plan.contribute((x, np.where(y == "oak", "yew", y)), parties.devices[0])


def test_a_class_that_no_device_has_is_reported(parties, shards):
    with pytest.warns(UserWarning, match="No device had a row of the class.*elm"):
        model = parties.learn([(x[y != "elm"], y[y != "elm"]) for x, y in shards])
    assert model.classes.tolist() == ["ash", "elm", "oak"]


def test_sums_that_would_wrap_or_vanish(parties, shards):
    plan, key = parties.plan, parties.devices[0]
    with pytest.raises(fleet.FleetError, match="would wrap"):
        plan.contribute(shards[0], key, np.full(100, 2e7))
    with pytest.warns(UserWarning, match="rounded to steps"):
        plan.contribute(shards[0], key, np.full(100, 1e-9))


def test_every_device_may_fill_its_room(public_model, shards, tmp_path):
    parties = Parties(public_model, tmp_path, devices=4)
    largest = float(public_model.transform(shards[0][0]).square().sum(0).max())
    weight = 0.999 * 2**30 / largest
    contributions = [
        parties.plan.contribute(shards[0], key, np.full(100, weight)) for key in parties.devices
    ]
    model = parties.plan.finish(contributions, parties.releases(contributions), ridge=4 * weight)
    pooled = copy.deepcopy(public_model).fit_summary(public_model.summarise(shards[0]), ridge=1)
    assert torch.allclose(model.weight, pooled.weight, atol=1e-4)


@pytest.mark.parametrize("terms", [{}, {"epsilon": 1}])
def test_a_spoiled_total(public_model, shards, tmp_path, terms):
    parties = Parties(public_model, tmp_path, **terms)
    plan = parties.plan
    garbage = np.random.default_rng(0).integers(-(2**60), 2**60, plan._sum.entries)
    contributions = parties.contributions(shards[:2])
    contributions.append(plan._sum.contribution(garbage, parties.devices[2]))
    with pytest.raises(fleet.FleetError, match="spoiled"):
        plan.finish(contributions, parties.releases(contributions))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"min_devices": 4}, "more than the 3"),
        ({"min_devices": 0}, "at least 1"),
        ({"delta": 1e-6}, "goes with epsilon"),
        ({"epsilon": 0}, "above zero"),
        ({"epsilon": 1, "delta": 1}, "small chance"),
    ],
)
def test_bad_terms(parties, terms, message):
    with pytest.raises(ValueError, match=message):
        parties.new_plan(**terms)


def test_bad_rosters(parties, public_model):
    first, second, _ = (key.public for key in parties.devices)
    twin = fleet.PublicKey(first._halves[0] + second._halves[1])
    for devices in ([first, first], [first, twin]):
        with pytest.raises(fleet.FleetError, match="device 1 .* repeats that of device 0"):
            fleet.Plan(public_model, devices, [first])
    with pytest.raises(fleet.FleetError, match="1 to 64 keyholders"):
        fleet.Plan(public_model, [first, second], [])
    with pytest.raises(TypeError, match=r"\.public"):
        fleet.Plan(public_model, parties.devices, [first])
    with pytest.warns(torch_bls.PrivacyWarning, match="min_devices=1"):
        fleet.Plan(public_model, [first], [first])
