"""Cells and names that could be meant in two ways."""

import json
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from torch_bls.cli.outputs import as_json
from torch_bls.cli.readers.labelled import labelled_table
from torch_bls.cli.readers.series import labelled_series
from torch_bls.cli.readers.tables import read_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize(
    ("others", "options", "is_class"),
    [
        (["EU", "AS"], {}, True),
        (["EU", "AS"], {"gaps": ["NA"]}, False),
        (["yes", "no"], {}, False),
        (["EMEA", "APAC"], {"columns": {"y": "category"}}, True),
        (["TRUE", "FALSE"], {"columns": {"y": "category"}}, False),
    ],
)
def test_na_as_a_class(tmp_path, others, options, is_class):
    pd.DataFrame({"x": range(30), "y": ["NA", *others] * 10}).to_csv(
        tmp_path / "a.csv", index=False
    )
    _, y = labelled_table(tmp_path / "a.csv", {"target": "y", **options})
    assert len(y) == (30 if is_class else 20)
    _, later = labelled_table(tmp_path / "a.csv", {"target": "y"}, classes=np.unique(y).tolist())
    assert len(later) == len(y)


@pytest.mark.parametrize("epoch", [datetime(1899, 12, 30), datetime(1904, 1, 1)])
def test_hours_past_a_day(tmp_path, epoch):
    hours = [3.5, 24, 30.25, 2000]
    book = openpyxl.Workbook()
    book.epoch = epoch
    book.active.append(["worked", "y"])
    for row, each in enumerate(hours, 2):
        book.active.append([each / 24, row])
        book.active.cell(row, 1).number_format = "h:mm"
    book.save(tmp_path / "a.xlsx")
    x, _ = labelled_table(tmp_path / "a.xlsx", {"target": "y"})
    np.testing.assert_allclose(x.columns[0].values, np.multiply(hours, 3600))


@pytest.mark.parametrize("suffix", ["jsonl", "parquet"])
def test_lists_of_labels(tmp_path, command, suffix):
    x = np.random.default_rng(0).normal(size=(120, 2))
    table = pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "y": (x > 0).astype(int).tolist()})
    path, model = tmp_path / f"a.{suffix}", tmp_path / "model"
    if suffix == "parquet":
        table.to_parquet(path)
    else:
        table.to_json(path, orient="records", lines=True)
    trained = command("train", path, "--test", path, "--enhancement-nodes", 30, "--save", model)
    assert trained["task"] == "multilabel"
    assert command("evaluate", model, path)["accuracy"] == trained["test"]["accuracy"] > 0.9
    assert np.shape(command("predict", model, path)["predictions"]) == (120, 2)


def test_a_partition_is_a_split_only_by_its_name(tmp_path):
    for name in ("travel", "split"):
        table = pd.DataFrame({name: ["train", "test"], "x": [1, 2]})
        table.to_parquet(tmp_path / name, partition_cols=[name])
    assert len(read_table(tmp_path / "travel", {}, [])) == 2
    with pytest.raises(ValueError, match="both training and test"):
        read_table(tmp_path / "split", {}, [])


@pytest.mark.parametrize(("different", "kind"), [(20, "f"), (2, "U")])
def test_fractions_that_sktime_declares_as_classes(tmp_path, different, kind):
    labels = [f"{row % different}.5" for row in range(20)]
    lines = [f"@classLabel true {' '.join(set(labels))}", "@data", *(f"1,2,3:{y}" for y in labels)]
    (tmp_path / "a.ts").write_text("\n".join(lines))
    assert labelled_series(tmp_path / "a.ts", {})[1].dtype.kind == kind


def test_json_has_only_finite_numbers():
    text = as_json({"NaN": [np.nan, -np.inf, 0.1, "Infinity"]})
    assert json.loads(text, parse_constant=pytest.fail) == {
        "NaN": [None, "-Infinity", 0.1, "Infinity"]
    }
