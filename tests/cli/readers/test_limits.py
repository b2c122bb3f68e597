"""Each format is refused by its size, before any frame is made of it."""

from pathlib import Path

import numpy as np
import openpyxl
import pyarrow as pa
import pytest
from pyarrow import parquet

from torch_bls.cli.readers import arrays, decoding, limits
from torch_bls.data.tables.frames import Frame


@pytest.fixture(autouse=True)
def small_limits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(limits, "MOST_CELLS", 1000)
    monkeypatch.setattr(limits, "MOST_BYTES", 100_000)
    monkeypatch.setattr(limits, "MOST_COLUMNS", 50)
    monkeypatch.setattr(decoding, "_MOST_LINE_LETTERS", 500)
    monkeypatch.delattr(Frame, "__init__")


@pytest.mark.parametrize(
    ("name", "text", "limit"),
    [
        ("t.jsonl", "".join(f'{{"k{key}": 1}}\n' for key in range(40)), "1,000 cells"),
        ("t.csv", "a,b\n" + "1,2\n" * 600, "1,000 cells"),
        ("t.csv", "a,b\n1," + "2" * 600, "500 characters"),
        ("t.ts", "@classLabel true a\n@data\n" + "1," * 99 + "1:a\n" + "1:a\n" * 20, "1,000 cells"),
    ],
    ids=["sparse", "long", "one line", "padding"],
)
def test_text(name, text, limit, refusal):
    Path(name).write_text(text)
    assert f"over the limit of {limit}" in refusal("train", name)


@pytest.mark.parametrize(
    ("columns", "limit"),
    [
        ({"a": ["x" * 1000] * 200}, "1 GiB"),
        ({"a": [["x" * 1000] * 200]}, "1 GiB"),
        ({"a": [[0] * 2000]}, "1,000 cells"),
        ({"a": [0] * 2000}, "1,000 cells"),
        ({f"c{number}": [0] for number in range(60)}, "50 columns"),
    ],
)
def test_parquet(columns, limit, refusal):
    parquet.write_table(pa.table(columns), "t.parquet")
    assert f"over the limit of {limit}" in refusal("train", "t.parquet")


def test_parts_count_together(refusal):
    Path("parts").mkdir()
    for number in range(2):
        parquet.write_table(pa.table({"a": [0] * 600}), f"parts/{number}.parquet")
    assert "over the limit" in refusal("train", "parts")


def test_a_sparse_workbook(refusal):
    book = openpyxl.Workbook()
    book.active.append(list("abcdefghij"))
    book.active["A200"] = 1
    book.save("t.xlsx")
    assert "over the limit" in refusal("train", "t.xlsx")


def test_arrays(refusal, monkeypatch):
    monkeypatch.setattr(arrays, "available_bytes", lambda: 10_000)
    np.savez_compressed("t.npz", x=np.zeros((2000, 2)), y=np.zeros(2000))
    assert "over the limit" in refusal("train", "t.npz")
