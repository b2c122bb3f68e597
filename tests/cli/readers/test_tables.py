import csv
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torch_bls
from torch_bls.cli import main
from torch_bls.cli.readers.labelled import labelled_table

pytestmark = pytest.mark.filterwarnings("default::UserWarning")

rng = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "größe": rng.normal(1500, 900, 120).round(2),
        "town": rng.choice(["Köln", "Paris, Texas", 'The "Hague"'], 120),
        "rooms": pd.array([None, *rng.integers(1, 6, 119)], "Int64"),
        "sold": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(700, size=120), "D"),
    }
)
FRAME["price"] = (100 * FRAME["größe"] + 9e4 * (FRAME.town == "Köln")).astype(int)
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")


def saved(**options):
    return FRAME.to_csv(**{"index": False, "lineterminator": "\n", **options})


def grouped(number):
    return f"{number:,.2f}"


VARIANTS = {
    "semicolons and decimal commas": saved(sep=";", decimal=",").encode(),
    "quoted decimal commas": saved(decimal=",").encode(),
    "thousands": saved(float_format=grouped).encode(),
    "German thousands": saved(
        sep=";", float_format=lambda v: grouped(v).translate(str.maketrans(",.", ".,"))
    ).encode(),
    "currency": saved(float_format=lambda v: f"${v}").encode(),
    "tabs": saved(sep="\t").encode(),
    "bars": saved(sep="|").encode(),
    "a declared delimiter": ("sep=;\n" + saved(sep=";")).encode(),
    **{
        code: CLEAN.encode(code)
        for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
    },
    **{repr(end): saved(lineterminator=end).encode() for end in ("\r\n", "\r")},
    **{gap: saved(na_rep=gap).encode() for gap in ("NA", "n/a", "#N/A", "NULL", "?", "-")},
    "all quoted": saved(quoting=csv.QUOTE_ALL).encode(),
    "empty rows": ("\n" + CLEAN.replace("\n", "\n,,,,\n\n", 3) + ",,,,\n").encode(),
    "a title": ("Sales, by town\n\n" + CLEAN).encode(),
    "a padded title": ("Sales;;;;\nprice;2020;;;\n" + saved(sep=";")).encode(),
    "a footer": (CLEAN + "\nSource: the land registry\n").encode(),
    "trailing delimiters": CLEAN.replace("\n", ",,\n").encode(),
    "an index": saved(index=True).encode(),
    "spaces": re.sub(r",(?! Texas)", ", ", CLEAN).encode(),
    "day first": saved(date_format="%d.%m.%Y").encode(),
    "month first": saved(date_format="%m/%d/%Y").encode(),
    "month names": saved(date_format="%d-%b-%y").encode(),
    "written out": saved(date_format="%B %d, %Y").encode(),
    "a total": (CLEAN + "Total,,361,,9999999\n").encode(),
    "joined files": (CLEAN + CLEAN.partition("\n")[0]).encode(),
}
TRAIN = ("train", "--dataset", "t.csv", "--enhancement-nodes", 30, "--seed", 0)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("t.csv").write_text(CLEAN, encoding="utf-8")


def contents(name):
    x, y = labelled_table(Path(name), {"target": "price"})
    return (
        x.names,
        [c.kind for c in x.schema.columns],
        x.schema.coded(x, name).tobytes(),
        y.dtype,
        y.tolist(),
    )


@pytest.mark.filterwarnings("ignore:variant.csv")
@pytest.mark.parametrize("variant", VARIANTS)
def test_every_variant_reads_as_the_clean_file(variant):
    Path("variant.csv").write_bytes(VARIANTS[variant])
    FRAME.to_parquet("t.parquet")
    assert contents("variant.csv") == contents("t.csv") == contents("t.parquet")


def test_train_says_what_it_understood_and_its_model_reads_frames_and_files(command, capsys):
    assert main([*map(str, TRAIN), "--target", "price", "--save", "m"]) == 0
    shown = capsys.readouterr().out
    assert re.search(
        "120 rows.*größe, rooms.*category.*town.*date.*sold.*regression", shown, re.DOTALL
    )
    assert command("evaluate", "m", "--dataset", "t.csv")["r2"] > 0.99
    expected = torch_bls.load("m").predict(pd.read_csv("t.csv")).tolist()
    FRAME[FRAME.columns[-2::-1]].to_csv("new.tsv", sep="\t", index=False)
    assert command("predict", "m", "new.tsv", "--output", "out.csv")["predictions"] == expected
    assert pd.read_csv("out.csv").prediction.tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("values", "task"),
    [
        (np.arange(120) % 3, "classification"),
        (np.arange(120) % 26, "classification"),
        (np.arange(120) % 2 * 1.0, "classification"),
        (np.arange(120) ** 2 // 500, "regression"),
        (np.arange(120) % 3 / 2, "regression"),
    ],
)
def test_the_task(values, task, command):
    FRAME.assign(y=values).to_csv("t.csv", index=False)
    assert command(*TRAIN, "--target", "y")["task"] == task


def test_labels_stay_text_in_a_file_and_on_a_terminal(command, capsys):
    labels = np.array(["=1+1", "@SUM(A1)", "red\x1b[31m"])[np.arange(120) % 3]
    FRAME.assign(y=labels, hint=np.arange(120) % 3).to_csv("t.csv", index=False)
    command(*TRAIN, "--target", "y", "--save", "m")
    command("predict", "m", "t.csv", "--output", "out.csv", "--probabilities")
    written = pd.read_csv("out.csv")
    assert written.prediction[:2].tolist() == ["'=1+1", "'@SUM(A1)"]
    assert written.filter(like="probability_").sum(axis=1).tolist() == pytest.approx([1] * 120)
    assert main(["predict", "m", "t.csv"]) == 0 and "\x1b" not in capsys.readouterr().out


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("price", "cost"), "größe, town, rooms, sold, cost"),
        (CLEAN + "1,2\n" + CLEAN, "line 122, has 2 cell(s)"),
        (CLEAN + "twelve,Köln,1,,5\n", "line 122 has 'twelve'"),
        (CLEAN + '1,"open,1,,5\n', "line 122"),
        ('a,price\n"1,234",1\n"2,345",2\n', "--decimal"),
        ("a,price\n01/02/2020,1\n03/04/2020,2\n", "--date-order"),
        ("a,a,price\n1,2,3\n", "more than one column named 'a'"),
        ("a,price\n", "no rows"),
        ("", "empty"),
        ("PK\3\4\0\0", "workbook"),
    ],
    ids=lambda value: value[-12:],
)
def test_refusals(content, message, refusal):
    Path("t.csv").write_text(content, encoding="utf-8")
    assert message in refusal(*TRAIN, "--target", "price")


def test_nothing_is_lost(command, refusal, monkeypatch):
    Path("link").symlink_to("t.csv")
    command(*TRAIN, "--target", "price", "--save", "m")
    for output in ("t.csv", "link"):
        assert "overwrite" in refusal(*TRAIN, "--target", "price", "--save", output)
    for output in ("t.csv", "m"):
        assert "overwrite" in refusal("predict", "m", "t.csv", "--output", output)
    assert Path("t.csv").read_text("utf-8") == CLEAN
    FRAME.drop(columns="town").to_csv("test.csv", index=False)
    monkeypatch.delattr("torch_bls.cli.train.fit")
    assert "does not fit" in refusal(*TRAIN, "--target", "price", "--test", "test.csv")
