"""Differential privacy: one row's reach, the noise, and what the total gives away."""

import math
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import kstest, norm

import torch_bls
from benchmarks.support.recovery import recovered_rows
from tests.support.fleets import Parties
from tests.support.kinds import part, problem
from torch_bls import fleet
from torch_bls.data.feed import Feed
from torch_bls.fleet import noise, private
from torch_bls.nn.resampler import filled


def vector_of(plan, *data):
    return plan._coding.vector_of(Feed(*data))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["classes", "values", "labels"])
def test_no_row_moves_the_sums_further_than_the_sensitivity(kind, tmp_path):
    x, y, options = problem(kind)
    extra = {"class_weight": {0: 50.0}} if kind == "classes" else {}
    model = torch_bls.fit((x[:120], y[:120]), normalise="none", **options, **extra)
    plan = Parties(model, tmp_path, epsilon=1).plan
    base = vector_of(plan, (x[:9], y[:9]))
    rng = np.random.default_rng(0)
    moves = []
    for size in (0, 1e-30, 1, 3, 1e3, 1e19, 3e38):
        for target_size, weight in ((1, 1), (0, 1e9), (1e3, 1), (1e100, 1), (1e300, 1e-300)):
            row = (size * rng.choice([-1, 1], (1, 5))).astype("f4")
            target = y[10:11] * target_size if kind == "values" else y[rng.integers(99, size=1)]
            data = np.r_[row, x[:9]], np.r_[target, y[:9]]
            moved = vector_of(plan, data, np.r_[weight, np.ones(9)])
            moves.append(np.linalg.norm((moved - base).astype(float)))
    assert 0.98 * private.UNIT < max(moves) <= private.sensitivity(len(base))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "kind", ["table", "text", "images", pytest.param("series", marks=pytest.mark.full)]
)
def test_a_row_changes_no_other_rows_part(kind, tmp_path):
    x, y, options = problem(kind)
    model = torch_bls.fit((part(x, slice(120)), y[:120]), **options)
    plan = Parties(model.drop_training_state(), tmp_path, epsilon=1).plan
    parts = (slice(200, 420), slice(200, 419), slice(419, 420))
    whole, rest, last = (vector_of(plan, (part(x, each), y[each])) for each in parts)
    assert np.linalg.norm(whole - rest - last) < 1e-3 * private.UNIT


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("public", "usual", "odd"),
    [("2020-01-0{}", "0{}/11/2019", "13/01/2020"), ("{}.5", "{}.234", "1,5")],
)
def test_a_rows_spelling_changes_no_other_rows_part(public, usual, odd, tmp_path):
    def rows(cells):
        return pd.DataFrame({"a": cells}), np.arange(len(cells)) % 3 / 2

    kinds = {"a": "date" if "-" in public else "number"}
    cells = [public.format(1 + row % 9) for row in range(60)]
    model = torch_bls.fit(rows(cells), columns=kinds, enhancement_nodes=10)
    plan = Parties(model, tmp_path, epsilon=1).plan
    cells = [usual.format(1 + row % 9) for row in range(60)]
    moved = vector_of(plan, rows([*cells, odd])) - vector_of(plan, rows(cells))
    assert np.linalg.norm(moved) <= private.sensitivity(len(moved))


def test_a_longer_series_does_not_change_how_anothers_gap_is_filled():
    series = torch.full((1, 1, 80), torch.nan)
    series[..., :5], series[..., -5:] = 1.0, 9.0
    padded = torch.nn.functional.pad(series, (0, 900), value=torch.nan)
    torch.testing.assert_close(filled(padded)[0][..., :80], filled(series)[0])


@pytest.mark.parametrize(("epsilon", "delta"), [(0.1, 1e-7), (1, 1e-5), (8, 1e-5)])
def test_the_noise_against_balle_and_wangs_exact_curve(epsilon, delta):
    def exact_delta(scale):
        low, high = (norm.cdf(side / (2 * scale) - epsilon * scale) for side in (-1, 1))
        return high - math.exp(epsilon) * low

    scale = noise.least_scale(private.UNIT, epsilon, delta) / private.UNIT
    assert exact_delta(scale) <= delta < exact_delta(0.85 * scale)


def test_every_entry_gets_each_keyholders_noise_once(public_model, shards, tmp_path):
    parties = Parties(public_model, tmp_path, epsilon=3)
    plan = parties.plan
    sent = parties.contributions(shards)
    releases = parties.releases(sent)
    assert parties.releases(sent) == releases
    added = plan._sum.total(sent, releases)[0] - sum(vector_of(plan, shard) for shard in shards)
    scale = plan._agreement.privacy.scale * math.sqrt(2)
    assert kstest(added / scale, "norm").pvalue > 1e-9
    assert 0.87 < added.std() / scale < 1.13 and added[-4:].all()

    model = plan.finish(sent, releases)
    assert model.ridge == plan._coding.ridge and (plan.epsilon, plan.delta) == (3, 1e-5)
    assert model.report.rows == round(300 + added[-1] / (0.1 * private.UNIT))


def test_a_total_that_is_all_noise_gets_a_warning(public_model, shards, tmp_path):
    with pytest.warns(UserWarning, match="stands out of the noise"):
        Parties(public_model, tmp_path, epsilon=0.01).learn(shards)


def test_a_keyholder_checks_the_plans_noise(public_model, shards, tmp_path):
    parties = Parties(public_model, tmp_path, epsilon=3)
    agreement = parties.plan._agreement
    privacy = replace(agreement.privacy, scale=0.99 * agreement.privacy.scale)
    parties.plan = fleet.Plan.from_bytes(replace(agreement, privacy=privacy).to_bytes())
    with pytest.raises(fleet.FleetError, match="less noise than its epsilon=3"):
        parties.learn(shards)


def test_many_rows_outweigh_the_noise(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20_000, 5)).astype("f4")
    y = 100 + 20 * np.tanh(x[:, 0] - x[:, 1])
    model = torch_bls.fit((x[:200], y[:200]), feature_nodes=5, enhancement_nodes=20)
    shards = [(x[number::3], y[number::3]) for number in range(3)]
    learnt = Parties(model, tmp_path, epsilon=3).learn(shards)
    with pytest.warns(UserWarning, match="no training state"):
        plain = Parties(model.drop_training_state(), tmp_path, epsilon=3).learn(shards)
    for each in (learnt, plain):
        assert (each.predict(x).numpy() - y).std() < 0.35 * y.std()


@pytest.mark.full
@pytest.mark.filterwarnings("ignore:No device had a row", "ignore:Nothing in the total stands out")
def test_the_attack_finds_rows_only_without_noise(digits, tmp_path):
    x, y = digits.x.flatten(1), digits.y
    model = torch_bls.fit((x[:300], y[:300]), feature_nodes=64, enhancement_nodes=100, seed=0)
    secret = x[300:306]
    shards = [(secret[number::3], y[300:306][number::3]) for number in range(3)]
    found = []
    for terms in ({}, {"epsilon": 3}):
        parties = Parties(model, tmp_path, keyholders=1, **terms)
        sent = parties.contributions(shards)
        sums = parties.plan._sum.total(sent, parties.releases(sent))
        with torch.no_grad():
            total = parties.plan._coding.contents_of(*sums)
        found.append(recovered_rows(model, total.gram, secret, starts=x[400:460], steps=150))
    assert found[0] >= 4 and found[1] == 0


def test_devices_need_no_opendp_and_its_switch_is_put_back(
    public_model, shards, tmp_path, monkeypatch
):
    from opendp.mod import GLOBAL_FEATURES

    parties = Parties(public_model, tmp_path, epsilon=3)
    assert "contrib" not in GLOBAL_FEATURES
    monkeypatch.setitem(sys.modules, "opendp.prelude", None)
    parties.plan = fleet.Plan.from_bytes(bytes(parties.plan))
    sent = parties.contributions(shards)
    with pytest.raises(ImportError, match=r"torch-bls\[dp\]"):
        parties.release(sent)
