import gzip
import io
import json
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torch_bls.cli import main
from torch_bls.cli.readers import limits
from torch_bls.cli.readers.labelled import labelled_table

pytestmark = pytest.mark.filterwarnings("default::UserWarning")

ROWS = np.arange(90)
FRAME = pd.DataFrame(
    {"id": ROWS + 500, "zip": 1000 + ROWS % 3, "area": ROWS * 1.125, "town": list("ab") * 45}
)
FRAME["price"] = 2 * FRAME.area + 50 * (FRAME.zip == 1001) + 0.5
TRAIN = ("train", "t.csv", "--enhancement-nodes", 20, "--seed", 0, "--save", "m")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(limits, "_BLOCK_CELLS", 1)  # so that these few rows make two blocks
    FRAME.to_csv("t.csv", index=False)


def contents(name, **options):
    x, y = labelled_table(Path(name), {"target": "price", **options})
    return x.names, x.schema.coded(x, name).tolist(), y.tolist()


def test_every_format_reads_alike(monkeypatch):
    FRAME.to_csv("t.csv.gz", index=False)
    FRAME.to_json("t.jsonl", orient="records", lines=True)
    FRAME.to_excel("t.xlsx", index=False, startrow=2)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("t.csv.gz").read_bytes())))
    for name in ("t.csv.gz", "t.jsonl", "t.xlsx", "-"):
        assert contents(name) == contents("t.csv")


def test_a_given_encoding():
    FRAME.rename(columns={"town": "город"}).to_csv("r.csv", index=False, encoding="cp1251")
    assert "город" in contents("r.csv", encoding="cp1251")[0]


def test_the_limit_holds_once_unpacked(monkeypatch):
    monkeypatch.setattr(limits, "MOST_BYTES", 10_000)
    Path("t.gz").write_bytes(gzip.compress(b"1,2\n" * 5000))
    with zipfile.ZipFile("t.xlsx", "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("sheet", b"0" * 20_000)
    for name in ("t.gz", "t.xlsx"):
        with pytest.raises(ValueError, match="over the limit"):
            contents(name)


def test_kinds_from_a_config_and_flags(command):
    Path("c.toml").write_text(
        '[data]\ndataset = "t.csv"\ncolumns = {zip = "category"}\ngaps = [-9]'
    )
    kinds = command("train", "c.toml", *TRAIN[2:], "--columns", "id=ignore")["recipe"]["columns"]
    assert kinds == {"id": "ignored", "zip": "category", "area": "number", "town": "category"}


def test_predict_answers_every_row_and_keeps_ids(command):
    command(*TRAIN, "--columns", "id=ignore,zip=category")
    rows = FRAME.drop(columns="price").rename(columns=str.upper).to_csv(index=False)
    Path("new.csv").write_text(rows + ",,,\n=1,1000,?,A\nTotal,,9,\n")
    answer = command("predict", "m", "new.csv", "--keep", "id", "--output", "out.csv")
    written = pd.read_csv("out.csv", dtype={"id": str}, keep_default_na=False)
    assert written.id.tolist() == [*map(str, FRAME.id), "", "'=1", "Total"]
    assert answer["predictions"][:90] == pytest.approx(FRAME.price.tolist(), abs=1)
    assert answer["kept"][0] == {"id": "500"}


def test_a_blank_line_in_one_column_is_a_gap(command):
    FRAME[["area", "price"]].to_csv("t.csv", index=False)
    command(*TRAIN)
    Path("new.csv").write_text("area\n1\n\n\n2\n\n")
    assert len(command("predict", "m", "new.csv")["predictions"]) == 4


def test_the_target_is_remembered_and_is_never_an_id(command, refusal):
    assert command(*TRAIN)["task"] == "regression"
    FRAME.assign(other=1).to_csv("more.csv", index=False)
    assert command("evaluate", "m", "more.csv")["r2"] > 0.9
    FRAME.drop(columns="price").assign(row=ROWS).to_csv("t.csv", index=False)
    assert "no column 'price'" in refusal("evaluate", "m", "t.csv")
    assert "--target" in refusal(*TRAIN)


@pytest.mark.parametrize(
    ("labels", "flags"),
    [
        (np.array(["3.1", "3.10", "007"])[ROWS % 3], ["--task", "classification"]),
        (np.array(["True", "False", "False"])[ROWS % 3], []),
        ((np.datetime64("2022-01-01") + ROWS).astype(str), []),
    ],
)
def test_targets_keep_their_spelling(labels, flags, capsys):
    FRAME.assign(price=labels).to_csv("t.csv", index=False)
    assert main([*map(str, TRAIN), "--columns", "zip=category", *flags]) == 0
    capsys.readouterr()
    assert main(["predict", "m", "t.csv", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["predictions"] == labels.tolist()


@pytest.mark.parametrize("orient", ["columns", "index", "split", "table", "records"])
def test_a_json_document_is_not_taken_for_one_row(orient, refusal):
    FRAME.to_json("t.json", orient=orient)
    assert "lines=True" in refusal("train", "t.json", "--target", "price")
