"""Texts in files come back row for row."""

import re
import warnings

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_bls.cli.readers.tables import table_blocks

LAYOUTS = [["text"], ["text", "label"], ["label", "text"], ["id", "text", "label"]]


def texts_of(*marks):
    pieces = st.sampled_from(['"', '"', '""', "word", "ß", " ", ",", ";", "|", "'", "\\", *marks])
    text = st.lists(pieces, min_size=1, max_size=6).map("".join).filter(str.strip)
    return st.lists(text, min_size=1, max_size=8)


def table_of(texts, layout):
    return pd.DataFrame({"text": texts, "label": "yes", "id": range(len(texts))})[layout]


def read(path):
    """Its texts, and all that was said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            blocks = list(table_blocks(path, {}, ["text"]))
        except ValueError as error:
            return [], str(error)
    texts = [text for block in blocks for text in block.columns[block.names.index("text")].values]
    return texts, " ".join(str(each.message) for each in caught)


def without(pattern, texts):
    return [re.sub(pattern, "", text) for text in texts]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("texts")


@settings(max_examples=200)
@given(texts_of("\n", "\r\n", "\t"), st.sampled_from(LAYOUTS), st.sampled_from(["csv", "tsv"]))
def test_as_pandas_saves_them(folder, texts, layout, suffix):
    path = folder / f"table.{suffix}"
    table_of(texts, layout).to_csv(path, sep="," if suffix == "csv" else "\t", index=False)
    found, said = read(path)
    is_whole = without(r"\s", found) == without(r"\s", texts)
    assert is_whole or (suffix == "tsv" and "quotation marks enclose" in said)


@settings(max_examples=200)
@given(texts_of(), st.sampled_from(LAYOUTS))
def test_joined_by_tabs(folder, texts, layout):
    rows = [layout, *table_of(texts, layout).astype(str).to_numpy()]
    path = folder / "joined.tsv"
    path.write_text("".join("\t".join(row) + "\n" for row in rows), "utf-8")
    found, said = read(path)
    is_whole = without(r'[\s"]', found) == without(r'[\s"]', texts)
    assert is_whole or "quotation mark" in said


@pytest.mark.parametrize("layout", LAYOUTS)
def test_stray_marks_far_down_a_file(folder, layout):
    texts = [f"row {number}" for number in range(400)]
    texts[220], texts[320] = '"it came late', 'the screen is 15"'
    rows = [layout, *table_of(texts, layout).astype(str).to_numpy()]
    (folder / "far.tsv").write_text("".join("\t".join(row) + "\n" for row in rows))
    assert read(folder / "far.tsv")[0] == texts
    if len(layout) > 1:
        (folder / "far.csv").write_text("".join(",".join(row) + "\n" for row in rows))
        assert "lines 222 to 322, which look like rows" in read(folder / "far.csv")[1]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("ragged.tsv", 'text\ty\n"a\t1\n' + "b\t1\n" * 5 + 'c\tc\t1\nd"\t1\n', "lines 2 to 9"),
        ("pasted.tsv", 'y\ttext\n1\t"see\nx\t1\ny\t2\nz\t3"\n', "lines 2 to 5"),
        ("escaped.tsv", "text\ty\n" + '"a"\t"b"\n' * 5 + '"a \\"b\\""\t"b"\n', "line 7"),
        ("lone.csv", 'text\n"open\ntwo\nthree\nit is 5"\nlast\n', "lines 2 to 5"),
    ],
    ids=["ragged", "pasted", "escaped", "lone"],
)
def test_a_doubt_is_never_silent(folder, name, content, cause):
    (folder / name).write_text(content)
    assert cause in read(folder / name)[1]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("y\n1\n2\n3\n", "only one column, 'y'"),
        ("a b y\n1 2 3\n4 5 6\n", "spaces between its cells"),
        ("a,y\n1,2\n3\0,4\n", "line 3, has a NUL"),
        ("a,y\n" + "1,2\n" * 2000 + "3\0,4\n", "line 2002, has a NUL"),
    ],
    ids=["one column", "spaces", "NUL", "late NUL"],
)
def test_a_refusal_names_its_cause(folder, refusal, content, cause):
    (folder / "bad.csv").write_text(content)
    assert cause in refusal("train", folder / "bad.csv", "--target", "y")
