"""Whole groups, or the last rows, judge a model and are then learnt."""

import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from sklearn.model_selection import GroupKFold, cross_val_score
from torch.utils.data import DataLoader, TensorDataset

import torch_bls
from tests.support.clouds import Recorder, outsourced, three_workers
from tests.support.data import batches, exact_weight, relative_error
from torch_bls.auto.search import pilot
from torch_bls.sklearn import BLSClassifier, BLSRegressor
from torch_bls.training import hearing

SMALL = {"feature_nodes": 8, "enhancement_nodes": 150, "seed": 0}


@pytest.fixture(autouse=True)
def small_searches(monkeypatch):
    monkeypatch.setattr(pilot, "_NODES", 32)


def patients(count, visits, seed=0, signal=0.0):
    """Each is easy to recognise, and has one label, of which only `signal` tells."""
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(count), visits)
    y = ids % 2
    x = rng.normal(size=(count, 8))[ids] + 0.1 * rng.normal(size=(len(ids), 8))
    x[:, 0] += signal * y
    return x.astype("f4"), y, ids + 1000 * seed


def is_honest(report, truth):
    return abs(report.estimated_score - truth) < 2.5 * report.standard_error < 0.45


def test_new_patients_are_a_coins_toss_and_the_report_says_so():
    x, y, ids = patients(60, 10)
    assert torch_bls.fit((x, y), **SMALL).report.estimated_score > 0.95
    model = torch_bls.fit((x, y), groups=ids, **SMALL)
    assert is_honest(model.report, 0.5)
    assert model.report.standard_error > 0.07  # 200 rows would give 0.035
    assert "200 rows of 20 group(s)" in str(model.report)
    assert model.predict_proba(patients(60, 10, seed=1)[0]).amax(dim=1).mean() < 0.75


def test_every_way_to_give_groups_gives_one_model():
    x, y, ids = patients(30, 8, signal=2)
    expected = torch_bls.fit((x, y), groups=ids, **SMALL)
    samples = TensorDataset(*map(torch.from_numpy, (x, y, ids)))
    records = [{"x": row, "label": label, "who": who} for row, label, who in samples]
    for data, groups in [
        ((x, y), [str(who) for who in ids]),
        ((x, y), pd.Series(ids * 1.0)),
        (samples, 2),
        (DataLoader(samples, batch_size=50), 2),
        (DataLoader(records, batch_size=50), "who"),
        (records, "who"),
        (iter(batches(x, y, 50)), ids),
    ]:
        assert torch.equal(torch_bls.fit(data, groups=groups, **SMALL).weight, expected.weight)


def test_a_column_of_groups_is_no_input():
    x, y, ids = patients(30, 8, signal=2)
    table = pd.DataFrame(x, columns=list("abcdefgh"))
    model = torch_bls.BLS(**SMALL)
    for rows in (slice(0, 80), slice(80, None)):  # the second call fits the young stream afresh
        model.partial_fit((table.assign(patient=ids)[rows], y[rows]), groups="Patient")
    assert model.recipe["columns"]["patient"] == "ignored"
    assert "of 10 group(s)" in model.report.judged_on
    assert len(model.predict(table)) == len(y)


@pytest.mark.parametrize("protocol", ["local", "rotation", "sharing", "paper"])
@pytest.mark.parametrize("visits", [6, 70])
def test_the_judges_are_learnt_afterwards_under_every_protocol(protocol, visits, monkeypatch):
    monkeypatch.setattr(hearing, "JUDGING_ROWS", 500)  # so that the many are read again
    x, y, ids = patients(60, visits, seed=2, signal=1.5)
    solver = None
    if protocol != "local":
        solver = outsourced(protocol=protocol, wire_bits=32 if protocol == "rotation" else None)
    model = torch_bls.fit((x, y), groups=ids, solver=solver, enhancement_activation="tanh", **SMALL)
    assert model.report.rows == len(y)
    A = model.transform(x).numpy()
    assert relative_error(A @ model.weight.numpy(), A @ exact_weight(model, x, y)) < 0.01
    new_x, new_y, _ = patients(500, 1, seed=1, signal=1.5)
    assert is_honest(model.report, (model.predict(new_x).numpy() == new_y).mean())


@pytest.mark.parametrize("protocol", ["rotation", "sharing"])
def test_a_worker_gets_a_small_fit_in_one_piece(protocol):
    x, y, ids = patients(60, 6)
    cloud = Recorder(three_workers() if protocol == "sharing" else None)
    torch_bls.fit((x, y), groups=ids, solver=outsourced(cloud, protocol), **SMALL)
    chunks = cloud.sent("accumulate", "chunk") or cloud.sent_shares(0)
    assert list(map(len, chunks)) == [360]
    assert len(cloud.sent("solve", "rhs")) <= 1


def test_groups_with_gram_rows_and_rules():
    x, y, ids = patients(90, 60, seed=2, signal=1.5)
    model = torch_bls.fit((x, y), groups=ids, gram_rows=1500, **SMALL)
    assert model.report.rows == len(y)
    new_x, new_y, _ = patients(500, 1, seed=1, signal=1.5)
    assert is_honest(model.report, (model.predict(new_x).numpy() == new_y).mean())


def test_increments_keep_the_verdict_and_new_groups_add_to_it(tmp_path):
    x, y, ids = patients(60, 10)
    torch_bls.fit((x, y), groups=ids, **SMALL).save(tmp_path / "model", training_state=True)
    model = torch_bls.load(tmp_path / "model")
    before = model.report
    for groups in (ids, None):  # known groups cannot judge
        model.partial_fit((x + 0.01, y), groups=groups)
        assert (model.ridge, model.report.judged_on) == (before.ridge, before.judged_on)
    new_x, new_y, new_ids = patients(40, 10, seed=1)
    model.partial_fit((new_x, new_y), groups=new_ids)
    assert "600 rows of 60 group(s)" in model.report.judged_on
    assert is_honest(model.report, 0.5)


def test_add_nodes_is_judged_anew():
    x, y, ids = patients(60, 10)
    model = torch_bls.fit((x, y), **SMALL).add_nodes((x, y), enhancement_nodes=9, groups=ids)
    assert is_honest(model.report, 0.5)
    assert relative_error(model.weight, exact_weight(model, x, y)) < 1e-3


def walk(seed, rows=400):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"day": pd.date_range("2021-01-01", periods=rows)})
    table["x"] = rng.normal(size=rows)
    return table, rng.normal(size=rows).cumsum() + table.x.to_numpy()


@pytest.mark.full
def test_intervals_by_time_cover_much_of_what_follows():
    coverages = {None: [], "day": []}
    for seed in range(8):
        table, y = walk(seed)
        for time, found in coverages.items():
            model = torch_bls.fit((table[:360], y[:360]), time=time, enhancement_nodes=80, seed=0)
            low, high = (end.numpy() for end in model.predict_interval(table[360:]))
            found.append(((low < y[360:]) & (y[360:] < high)).mean())
    assert np.mean(coverages[None]) + 0.1 < np.mean(coverages["day"]) > 0.65


def test_every_way_to_give_the_time_holds_out_the_same_rows():
    table, y = walk(0)
    order = np.random.default_rng(0).permutation(len(y))
    as_text = table.assign(day=table.day.dt.strftime("%d/%m/%Y"))
    reports = [
        torch_bls.fit(data, time=time, enhancement_nodes=40, seed=0).report
        for data, time in [
            ((table, y), True),
            ((table, y), table.day),
            ((as_text.iloc[order], y[order]), "day"),
        ]
    ]
    assert {report.judged_on for report in reports} == {
        "80 of the last rows, before they were learnt"
    }
    assert (
        np.ptp([report.estimated_score for report in reports]) < 0.01 * reports[0].estimated_score
    )


def test_the_estimators_take_groups_and_time():
    x, y, ids = patients(60, 10)
    classifier = BLSClassifier(enhancement_nodes=100, random_state=0).fit(x, y, groups=ids)
    assert is_honest(classifier.model_.report, 0.5)
    regressor = BLSRegressor(enhancement_nodes=20, random_state=0).partial_fit(x, y, time=True)
    assert "last rows" in regressor.model_.report.judged_on


def test_one_group_cannot_judge():
    x, y, _ = patients(20, 5)
    with pytest.warns(UserWarning, match="one group"):
        model = torch_bls.fit((x, y), groups=np.zeros(100), **SMALL)
    assert model.report.judged_on.startswith("rows like")
    with pytest.warns(UserWarning, match="of a class that the others have"):
        assert torch_bls.fit((x, y), groups=y, **SMALL).report.rows == 100


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": np.arange(99)}, "99 entries but the data has at least 100"),
        ({"groups": np.arange(101)}, "101 entries but the data has 100"),
        ({"groups": "who"}, "no item or column 'who'"),
        ({"groups": 2}, "no item or column 2"),
        ({"groups": True}, "one value for each row"),
        ({"time": ["early", "late"] * 50}, "numbers or dates"),
        ({"groups": np.arange(100), "time": True}, "not both"),
    ],
)
def test_wrong_groups_or_times_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        torch_bls.fit(patients(20, 5)[:2], **options, **SMALL)


def test_a_loader_that_shuffles_has_no_order():
    samples = TensorDataset(*map(torch.from_numpy, patients(20, 5)))
    with pytest.raises(ValueError, match="loader that shuffles"):
        torch_bls.fit(DataLoader(samples, batch_size=10, shuffle=True), time=True)


def test_an_interval_from_too_few_rows_says_so():
    table, y = walk(0, rows=50)
    model = torch_bls.fit((table, y), time="day", enhancement_nodes=20)
    with pytest.warns(UserWarning, match="only 10 row"):
        model.predict_interval(table)
    low, high = model.predict_interval(table, coverage=0.5)
    assert (low < high).all()


def test_pandas_own_arrays_give_groups_and_times():
    x, y, ids = patients(20, 5)
    names = pd.Series([f"p{who}" for who in ids], dtype="string")
    for groups in (names.values, pd.Categorical(ids), pd.Index(ids)):
        assert "7 group(s)" in torch_bls.fit((x, y), groups=groups, **SMALL).report.judged_on
    for time in (
        pd.date_range("2020", periods=100, tz="CET"),
        pd.period_range("2020", "2119", freq="Y"),
    ):
        assert "20 of the last" in torch_bls.fit((x, y), time=time, **SMALL).report.judged_on


@pytest.mark.parametrize("columns", [None, {"x": "ignore"}])
def test_a_column_of_times_is_read_as_the_model_reads_it(columns):
    table, y = walk(0)
    as_text = table.assign(day=table.day.dt.strftime("%d/%m/%Y"))
    parts = [(as_text[low : low + 10], y[low : low + 10]) for low in range(0, 400, 10)]
    options = {"time": "day", "columns": columns, "enhancement_nodes": 40, "seed": 0}
    expected = torch_bls.fit((table, y), **options).report.estimated_score
    assert torch_bls.fit(parts, **options).report.estimated_score == pytest.approx(expected, 0.01)


def test_a_column_of_times_may_be_no_input():
    model = torch_bls.BLS(columns={"day": "ignore"}, enhancement_nodes=40)
    table, y = walk(0)
    for rows in (slice(100), slice(100, None)):
        model.partial_fit((table[rows], y[rows]), time="day")
    assert "of the last rows" in model.report.judged_on


def test_groups_that_the_model_may_have_met_are_warned_of():
    x, y, ids = patients(60, 10)
    table = pd.DataFrame(x, columns=list("abcdefgh")).assign(patient=ids // 2)
    model = torch_bls.fit((table, y), **SMALL)
    with pytest.warns(UserWarning, match="stays an input"), pytest.warns(match="count as new"):
        model.partial_fit((table[:50], y[:50]), groups="patient")


def test_a_verdict_that_ends_says_so():
    x, y, ids = patients(60, 10, signal=20)
    model = torch_bls.fit((x, y), groups=ids, **SMALL)
    with pytest.warns(UserWarning, match="could not judge the new classes"):
        model.partial_fit((x[y == 0], y[y == 0] + 2), groups=ids[y == 0])
    assert model.report.estimated_score < 0.8
    young = torch_bls.fit((x[:200], y[:200]), groups=ids[:200], **SMALL)
    with pytest.warns(UserWarning, match="fitted afresh, without groups="):
        young.partial_fit((x[200:], y[200:]))


def test_a_few_later_rows_wait_for_more_before_they_judge():
    x, y, _ = patients(1100, 1, signal=2)
    model = torch_bls.fit((x[:1000], y[:1000]), **SMALL)
    before = model.report.estimated_score
    model.partial_fit((x[1000:1003], y[1000:1003]), time=True)
    assert model.report.estimated_score == before
    model.partial_fit((x[1003:], y[1003:]), time=True)
    assert model.report.judged_on.startswith("100 of the last rows")


def test_a_tiny_group_is_not_sent_apart():
    x, y, _ = patients(4200, 1, signal=2)
    cloud = Recorder()
    with pytest.warns(UserWarning, match="held out only 3 row"):
        torch_bls.fit((x, y), groups=np.arange(4200) % 1400 == 0, solver=outsourced(cloud), **SMALL)
    assert min(map(len, cloud.sent("accumulate", "chunk"))) > 3


def test_a_splitters_groups_are_not_routed_to_the_model():
    x, y, ids = patients(20, 5)
    classifier = BLSClassifier(enhancement_nodes=10)
    with sklearn.config_context(enable_metadata_routing=True):
        scores = cross_val_score(classifier, x, y, cv=GroupKFold(2), params={"groups": ids // 2})
    assert np.isfinite(scores).all()
