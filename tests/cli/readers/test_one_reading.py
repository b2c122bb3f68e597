"""A table gives the same predictions from every format, from a frame, and through ONNX."""

import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import torch_bls
from torch_bls.cli import main
from torch_bls.cli.readers.labelled import labelled_table
from torch_bls.cli.readers.tables import read_table, table_blocks

pytestmark = pytest.mark.filterwarnings("default::UserWarning")

ROWS = 60
FILES = ("t.csv", "t.xlsx", "t.jsonl", "t.parquet", "parts")
KINDS = {"shop": "category", "code": "category"}
SPELLINGS = ["007", "007.0", "12", "12.0", "Köln", "Ko\u0308ln", "TRUE", "true", "#REF!"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def generated(seed):
    rng = np.random.default_rng(seed)
    shop = rng.integers(3, size=ROWS)
    code = rng.integers(len(SPELLINGS), size=ROWS)
    rooms = rng.integers(1, 5, ROWS)
    hours = pd.to_timedelta(rng.integers(8760, size=ROWS), "h")
    when = pd.Timestamp("2021-01-01", tz="Europe/Berlin") + hours
    area = rng.uniform(40, 200, ROWS).round(1)
    return pd.DataFrame(
        {
            "shop": pd.array([None, *(2**60 + shop[1:])], "Int64"),
            "code": np.array(SPELLINGS)[code],
            "rooms": [*map(str, rooms[:-1]), "three"],
            "when": when,
            "area": area,
            "y": (area + 30 * shop + 20 * (code // 2) + 9 * rooms + when.hour).round(1),
        }
    )


def write_every_format(table):
    table.to_csv("t.csv", index=False)
    table.to_parquet("t.parquet")
    Path("parts").mkdir()
    table[:25].to_parquet("parts/part.2.parquet")
    table[25:].to_parquet("parts/part.10.parquet")
    Path("parts/_SUCCESS").touch()
    # A sheet has neither zones nor integers so long, so it holds both as text.
    table.astype({"shop": "string", "when": "string"}).to_excel("t.xlsx", index=False)
    with open("t.jsonl", "w") as file:
        for number, record in enumerate(table.to_dict("records")):
            if number % 2:
                record = {key.upper(): value for key, value in record.items()}
            print(json.dumps(record, default=str), file=file)


def onnx_predictions(model, table):
    import onnxruntime

    model.export_onnx("m.onnx")
    session = onnxruntime.InferenceSession("m.onnx")
    columns = json.loads(session.get_modelmeta().custom_metadata_map["columns"])
    (zone,) = [column["zone"] for column in columns if column["kind"] == "date"]
    clock = table.when.dt.tz_convert(zone).dt.tz_localize(None)
    inputs = {
        "shop": table.shop.astype("string").fillna("").to_numpy(object),
        "code": table.code.to_numpy(object),
        "rooms": pd.to_numeric(table.rooms, errors="coerce").to_numpy(float),
        "when": (clock - pd.Timestamp(0)).dt.total_seconds().to_numpy(),
        "area": table.area.to_numpy(),
    }
    return session.run(["prediction"], inputs)[0].tolist()


def test_every_format_is_learnt_and_predicted_as_the_frame_is(command):
    table = generated(0)
    write_every_format(table)
    inputs = table.drop(columns="y")
    model = torch_bls.fit((inputs, table.y), columns=KINDS, enhancement_nodes=20, seed=0)
    assert model.recipe["columns"]["rooms"] == "number"
    model.save("m")
    expected = model.predict(inputs).tolist()
    for name in FILES:
        assert command("predict", "m", name)["predictions"] == pytest.approx(expected, abs=1e-3)
        options = {"target": "y", "columns": {**KINDS, "rooms": "number"}}
        x, _ = labelled_table(Path(name), options)
        np.testing.assert_array_equal(x.schema.coded(x, name), model.encode_table(inputs))


@pytest.mark.full
@pytest.mark.parametrize(("seed", "source"), list(enumerate(FILES)))
def test_a_model_of_any_format_agrees_with_its_onnx_file(seed, source, command):
    table = generated(seed)
    write_every_format(table)
    kinds = "shop=category,code=category,rooms=number"
    command(
        "train", source, "--columns", kinds, "--enhancement-nodes", 20, "--seed", 0, "--save", "m"
    )
    model = torch_bls.load("m")
    expected = model.predict(table).tolist()
    for name in FILES:
        assert command("predict", "m", name)["predictions"] == pytest.approx(expected, abs=1e-3)
    assert onnx_predictions(model, table) == pytest.approx(expected, abs=0.01)


def test_faults_are_placed_in_the_users_file(refusal):
    table = generated(0)
    table.loc[30, "area"] = np.inf
    write_every_format(table.assign(rooms=1))
    places = {
        "t.csv": "line 32",
        "t.jsonl": "line 31",
        "t.parquet": "row 31",
        "parts": "row 6 of part.10.parquet",
    }
    for name, place in places.items():
        assert f"{place}: the column 'area' holds infinity" in refusal("train", name)
    table.to_csv("t.txt", index=False, sep="\t")
    assert "line 61 has 'three'" in refusal("train", "t.txt")
    Path("empty.txt").touch()
    assert "empty.txt is empty" in refusal("train", "empty.txt", "--no-download")
    table.to_csv("t.csv", index=False, header=False)
    assert "no header" in refusal("train", "t.csv")


@pytest.mark.parametrize("header", ["0,1,2,3", "400.5,401,402.5,label", "a,2019,2020,b"])
def test_numbers_may_be_names(header):
    Path("t.csv").write_text(header + "\n3,1,4,1\n5,9,2,6\n")
    assert len(read_table(Path("t.csv"), {}, ())) == 2


def test_a_needed_column_of_gaps_is_named(capsys):
    table = generated(0)[["code", "area", "y"]]
    torch_bls.fit((table[["code", "area"]], table.y), enhancement_nodes=20, seed=0).save("m")
    table.assign(area=None).to_parquet("t.parquet")
    assert main(["predict", "m", "t.parquet"]) == 0
    assert "needs the column(s) 'area'" in capsys.readouterr().err


def test_subfolders_give_columns():
    for city in ("New%20York", "__HIVE_DEFAULT_PARTITION__"):
        Path(f"parts/city={city}").mkdir(parents=True)
        parquet.write_table(pa.table({"a": [1]}), f"parts/city={city}/0.parquet")
    assert read_table(Path("parts"), {}, ()).columns[1].values == ["New York", None]


def test_a_linked_subfolder_is_read_once():
    for name in ("parts", "elsewhere"):
        Path(name).mkdir()
        parquet.write_table(pa.table({"a": [1, 2]}), f"{name}/0.parquet")
    Path("parts/more").symlink_to("../elsewhere")
    Path("elsewhere/back").symlink_to("../parts")
    assert len(read_table(Path("parts"), {}, ())) == 4


def test_a_delta_table_may_hold_old_rows():
    Path("parts/_delta_log").mkdir(parents=True)
    parquet.write_table(pa.table({"a": [1, 2]}), "parts/0.parquet")
    with pytest.warns(UserWarning, match="Delta table"):
        read_table(Path("parts"), {}, ())


def test_a_long_text_leaves_the_csv_modules_limit_as_it_was():
    limit = csv.field_size_limit()
    text = "a" * (2**17 + 1)  # over the module's default
    Path("t.csv").write_text(f"text,y\n{text},1\n")
    assert read_table(Path("t.csv"), {}, ()).columns[0].values == [text]
    assert csv.field_size_limit() == limit < len(text)


@pytest.mark.filterwarnings("ignore:.*is taken as the header")
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("2010,2020,kind", "{0},{0},a"),
        ("1990,2000,2015", "{0},{0},{0}"),
        ("0,1,3,7", "{0}.5,{0}.5,{0}.5,{0}.5"),
        ("2020-01-01,2020-02-01", "{0},{0}"),
        ("3,1,kind", "{0},{0},a"),
    ],
)
def test_a_first_row_that_is_unlike_the_others_is_a_header(header, row):
    rows = [row.format(number % 7) for number in range(20)]
    Path("t.csv").write_text("\n".join([header, *rows]))
    assert list(read_table(Path("t.csv"), {}, ()).names) == header.split(",")
    Path("t.csv").write_text("\n".join(rows[3:]))
    with pytest.raises(ValueError, match="no header"):
        read_table(Path("t.csv"), {}, ())


def test_unlabelled_texts_at_the_end_are_rows():
    unlabelled = ["fine,", "not bad,", "dull,", "Warning: it broke,", "good enough,"]
    Path("t.csv").write_text("\n".join(["text,label", "good,a", "bad,b", *unlabelled]))
    assert sum(map(len, table_blocks(Path("t.csv"), {}, ["text"]))) == 7
