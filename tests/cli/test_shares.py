"""The test share of one file, and judging it by groups or time."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_bls.cli import main
from torch_bls.cli.shares import last_share, random_share

FLAGS = ("--enhancement-nodes", 60, "--seed", 0)


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(0, 3)), min_size=5), st.floats(0.2, 0.9))
def test_units_stay_whole_and_classes_reach_both_sides(rows, share):
    keys, labels = np.transpose(rows)
    train, test = random_share(keys, share, labels)
    assert sorted([*train, *test]) == list(range(len(rows)))
    assert not set(keys[train]) & set(keys[test])
    assert set(labels[train]) == set(labels)
    train, test = random_share(np.arange(len(rows)), share, labels)
    assert set(labels[test]) == set(np.flatnonzero(np.bincount(labels) > 1))


def test_the_last_share_keeps_one_time_together():
    train, test = last_share(np.array([5, 1, np.nan, 5, 2, 3, 5, 4]), 0.3)
    assert (train.tolist(), test.tolist()) == ([1, 2, 4, 5, 7], [0, 3, 6])


def test_one_large_unit_does_not_take_over_the_test():
    assert len(last_share(np.repeat([0.0, 1, 2], [10, 80, 10]), 0.2)[1]) == 10
    for sizes in ([360, 20, 20], [20, 360, 20], [20, 20, 360]):
        assert len(random_share(np.repeat(range(3), sizes), 0.2, None)[1]) <= 40


@pytest.mark.filterwarnings("default::UserWarning")
def test_a_test_far_over_its_share_is_reported(patients, capsys, tmp_path):
    table, ids = patients
    table.assign(year=2020 + (ids >= 10)).to_csv(tmp_path / "a.csv", index=False)
    arguments = ("train", tmp_path / "a.csv", "--target", "label", "--time", "year", *FLAGS)
    assert main(list(map(str, arguments))) == 0
    assert "360 of the 400 rows" in capsys.readouterr().err


@pytest.fixture
def patients():
    rng = np.random.default_rng(0)
    ids = np.repeat(np.arange(100), 4)
    table = pd.DataFrame(rng.normal(size=(100, 6))[ids], columns=list("abcdef"))
    return table.assign(label=np.array(["ill", "well"])[ids % 2]), ids


@pytest.mark.filterwarnings("ignore:The model leaves out")
def test_copies_stay_on_one_side(patients, command, tmp_path):
    table, _ = patients
    table.assign(id=range(400)).to_csv(tmp_path / "a.csv", index=False)
    assert command("train", tmp_path / "a.csv", "--target", "label", *FLAGS)["test"]["auc"] < 0.8


def test_groups_of_a_table_and_of_arrays(patients, command, refusal, tmp_path):
    table, ids = patients
    table["a"] += np.random.default_rng(0).normal(size=400) / 100
    table.assign(who=ids).to_csv(tmp_path / "a.csv", index=False)
    np.savez(tmp_path / "a.npz", x=table.iloc[:, :6], y=ids % 2, who=ids)
    model = tmp_path / "model"
    for data in [(tmp_path / "a.npz",), (tmp_path / "a.csv", "--target", "label")]:
        flags = ("--groups", "who", "--test-share", 0.2, "--save", model, "--training-state")
        result = command("train", *data, *flags, *FLAGS)
        assert result["test"]["rows"] == 80 and result["test"]["auc"] < 0.8
        assert "27 group(s)" in result["report"]["judged_on"]
        assert "'whom'" in refusal("train", *data, "--groups", "whom")
    assert result["recipe"]["columns"]["who"] == "ignored"
    resumed = command("train", *data, "--groups", "who", "--resume", model)
    assert "47 group(s)" in resumed["report"]["judged_on"]


def test_time_and_unfamiliarity(command, refusal, tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"when": np.arange(300), "x": rng.normal(size=300)})
    table["y"] = np.where(table.when < 240, 0, 100) + table.x
    table.to_csv(tmp_path / "ordered.csv", index=False)
    table.sample(frac=1, random_state=0).to_csv(tmp_path / "shuffled.csv", index=False)
    flags = ("--target", "y", "--save", tmp_path / "model", *FLAGS)
    for data in [
        (tmp_path / "ordered.csv", "--time"),
        (tmp_path / "shuffled.csv", "--time", "when"),
    ]:
        result = command("train", *data, *flags)
        assert result["test"]["rmse"] == pytest.approx(100, rel=0.01)
        assert result["report"]["judged_on"].startswith("48 of the last rows")
    assert "put it after the data" in refusal("train", "--time", tmp_path / "ordered.csv")

    (tmp_path / "new.csv").write_text("when,x\n100,0\n100,40\n")
    predict = (
        "predict",
        tmp_path / "model",
        tmp_path / "new.csv",
        "--output",
        tmp_path / "out.csv",
    )
    assert "unfamiliarity" not in command(*predict)
    ordinary, odd = command(*predict, "--unfamiliarity")["unfamiliarity"]
    assert ordinary < 0.9 and odd > 0.99
    assert pd.read_csv(tmp_path / "out.csv").unfamiliarity.tolist() == pytest.approx(
        [ordinary, odd]
    )
