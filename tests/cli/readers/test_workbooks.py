import zipfile
from pathlib import Path

import openpyxl
import pytest

from torch_bls.cli.readers.labelled import labelled_table
from torch_bls.cli.readers.tables import read_table, table_blocks

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

HEADER = ["city", "area", "price"]
ROWS = [["Bath" if row < 6 else "York", row * 7 % 11 + 0.5, row * 1.5] for row in range(12)]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(rows, merged=(), **cells):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for address, value in cells.items():
        book.active[address] = value
    for addresses in merged:
        book.active.merge_cells(addresses)
    book.save("t.xlsx")
    return book


def rows_to_predict(name="t.xlsx"):
    (frame,) = table_blocks(Path(name), {}, ())
    assert list(frame.names) == HEADER
    return [list(row) for row in zip(*(cells.values for cells in frame.columns), strict=True)]


def test_merged_cells_keep_their_value_and_a_merged_title_is_no_header():
    write([["Sales"], HEADER, *ROWS], merged=["A1:C1", "A3:A8", "A9:A14"])
    assert rows_to_predict() == ROWS


def test_a_header_of_two_rows():
    write([["city", "figures"], HEADER, *ROWS], merged=["A1:A2", "B1:C1"])
    assert rows_to_predict() == ROWS


def test_a_formula_with_no_value_is_named_if_its_column_is_read():
    write([HEADER, *ROWS], B5="=1+1")
    with pytest.raises(ValueError, match="cell B5: the column 'area' has a formula"):
        labelled_table(Path("t.xlsx"), {"target": "price"})
    labelled_table(Path("t.xlsx"), {"target": "price", "columns": {"area": "ignore"}})


@pytest.mark.parametrize(
    ("saved", "shown"), [(b"><f>1+1</f><v>2</v>", 2), (b' t="str"><f>""</f><v></v>', "")]
)
def test_a_formula_gives_its_saved_value(saved, shown):
    write([HEADER, *ROWS], B2=123456)
    with zipfile.ZipFile("t.xlsx") as book, zipfile.ZipFile("saved.xlsx", "w") as copy:
        for name in book.namelist():
            copy.writestr(name, book.read(name).replace(b' t="n"><v>123456</v>', saved))
    assert rows_to_predict("saved.xlsx")[0][1] == shown


@pytest.mark.parametrize(
    "notes",
    [[[], ["Draft"]], [["Source: a survey"]], [[], ["Source:", "a survey"], ["All in pounds"]]],
)
def test_notes_and_remarks_are_skipped_and_empty_rows_are_answered(notes):
    rows = [*ROWS[:3], ["", "", ""], *ROWS[3:], ["Leeds", "", ""]]
    write([HEADER, *rows, *notes], F4="check this")
    padded = [[*row, "", "", "", ""][:4] for row in [HEADER, *rows, *notes]]
    padded[3][3] = "check this"
    Path("t.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in padded))
    for name in ("t.xlsx", "t.csv"):
        with pytest.warns(UserWarning) as caught:
            assert [row[0] for row in rows_to_predict(name)] == [row[0] for row in rows]
        messages = " ".join(str(warning.message) for warning in caught)
        assert "notes below" in messages and "have no name" in messages


def test_a_sheet_by_name_or_number():
    book = write([HEADER, *ROWS])
    later = book.create_sheet("Later")
    for row in [HEADER, *ROWS[:5]]:
        later.append(row)
    book.save("t.xlsx")
    for sheet in ("Later", "later", "2", 2):
        assert len(read_table(Path("t.xlsx"), {"sheet": sheet}, ())) == 5
    with pytest.raises(ValueError, match="no sheet 'Other'.*'Later'"):
        read_table(Path("t.xlsx"), {"sheet": "Other"}, ())


@pytest.mark.parametrize("count", [12, 63, 200])
def test_several_rows_that_sum_up_the_table_are_skipped(count):
    rows = (ROWS * 20)[:count]
    write([HEADER, *rows, ["Total", 1, 999], ["Average", 1, 9], ["Max", 1, 99]])
    with pytest.warns(UserWarning, match=f"lines {count + 2} to {count + 4} sum up"):
        assert len(read_table(Path("t.xlsx"), {}, ())) == count


@pytest.mark.parametrize("last", [["Max"], ["mean", "mean", "sum", "sum"]])
def test_a_name_or_a_level_is_no_summary(last):
    write([HEADER, *ROWS, *([word, 1, 2] for word in last)])
    assert len(read_table(Path("t.xlsx"), {}, ())) == len(ROWS) + len(last)


@pytest.mark.parametrize(
    ("rows", "line"),
    [
        ([*ROWS, [None, None, 99]], 14),
        ([["All cities", 66.0, 99], *ROWS], 2),
        ([*ROWS[:6], ["Bath Total", None, 22.5], *ROWS[6:], ["York Total", None, 76.5]], 8),
    ],
)
def test_a_total_that_only_its_sum_shows_is_named(rows, line):
    write([HEADER, *rows])
    with pytest.warns(UserWarning, match=f"line {line}: its 'price' is the sum"):
        labelled_table(Path("t.xlsx"), {"target": "price"})


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("counts", [[1, 1, 1, 1, 1, 5, 2, 3, 1, 4, 2, 2], [1, 1] + [1, -1] * 5])
def test_counts_that_add_up_by_chance_are_no_total(counts):
    write([HEADER, *([*row[:2], count] for row, count in zip(ROWS, counts, strict=True))])
    labelled_table(Path("t.xlsx"), {"target": "price"}, "regression")
