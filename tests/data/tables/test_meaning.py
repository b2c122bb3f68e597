"""Columns mean to the model what they meant to the user."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import torch_bls
from tests.support.data import exact_weight, relative_error
from torch_bls.cli.readers.labelled import labelled_table
from torch_bls.data.tables.frames import as_frame
from torch_bls.data.tables.schema import Schema, TableOptions
from torch_bls.data.tables.stacking import stacked

pytestmark = pytest.mark.filterwarnings("error:The model leaves out the column")

ROWS = 300
rng = np.random.default_rng(5)
U, V, NOISE = rng.normal(size=(3, ROWS))
ORDER = np.argsort(U + V + NOISE)
SORTED = pd.DataFrame({"u": U[ORDER], "v": V[ORDER]})
VALUES = (U + V + NOISE)[ORDER]
CLASSES = (VALUES > 0).astype(int)
COUNT = np.arange(ROWS)


def fit(x, y, **options):
    return torch_bls.fit((x, y), enhancement_nodes=0, normalise="column", seed=0, **options)


@pytest.mark.parametrize(
    ("name", "numbers", "y"),
    [
        ("Unnamed: 0", rng.permutation(ROWS), VALUES),
        ("PassengerId", rng.choice(10**6, ROWS, replace=False), CLASSES),
        ("#", COUNT + 1001, CLASSES),
    ],
)
def test_a_row_number_is_left_out_of_a_shuffled_table(name, numbers, y):
    rows = np.random.default_rng(0).permutation(ROWS)[:200]
    x = SORTED.assign(**{name: numbers}).iloc[rows]
    with pytest.warns(UserWarning, match=f"number the rows.*{{'{name}': 'number'}}"):
        model = fit(x, y[rows])
    assert model.recipe["columns"][name] == "ignored"
    assert model.predict(SORTED).tolist() == model.predict(SORTED.assign(**{name: 7})).tolist()


@pytest.mark.parametrize("y", [CLASSES, VALUES], ids=["classes", "values"])
def test_whole_numbers_that_decide_the_target_are_named_but_kept_unless_in_order(y):
    x = SORTED.assign(score=COUNT + 300)
    rows = np.random.default_rng(0).permutation(ROWS)[:200]
    with pytest.warns(UserWarning, match="'score' may give the target away"):
        assert fit(x.iloc[rows], y[rows]).recipe["columns"]["score"] == "number"
    with pytest.warns(UserWarning, match="'score': they only number the rows"):
        assert fit(x, y).recipe["columns"]["score"] == "ignored"


@pytest.mark.parametrize(
    ("x", "y"),
    [
        (pd.DataFrame({"id": COUNT}), VALUES),
        (SORTED.assign(day_index=COUNT), VALUES),
        (SORTED.assign(year=1700 + COUNT), CLASSES),
        (SORTED.assign(store_id=COUNT // 10), VALUES + NOISE),
        (pd.DataFrame({"n": COUNT, "u": U}), COUNT > 100),
    ],
)
def test_a_counter_that_is_an_input_stays(x, y):
    assert "ignored" not in fit(x, y).recipe["columns"].values()


def test_a_given_kind_is_obeyed_in_a_file_too(tmp_path):
    SORTED.assign(id=COUNT, y=VALUES).to_csv(tmp_path / "t.csv", index=False)
    data = labelled_table(tmp_path / "t.csv", {"target": "y", "columns": {"id": "number"}})
    assert fit(*data).recipe["columns"]["id"] == "number"


@pytest.mark.parametrize(
    ("leak", "y"),
    [
        (np.array(["no", "yes"])[CLASSES], CLASSES),
        (CLASSES ^ (COUNT % 100 == 0), CLASSES),
        (np.where(CLASSES, NOISE, np.nan), CLASSES),
        (np.exp(VALUES + 0.01 * NOISE), VALUES),
    ],
)
def test_a_column_that_gives_the_target_away_is_named(leak, y):
    with pytest.warns(UserWarning, match="'after' may give the target away"):
        model = fit(SORTED.assign(after=leak), y)
    kind = model.recipe["columns"]["after"]
    fit(SORTED.assign(after=leak), y, columns={"after": kind})


def test_a_law_or_a_price_list_is_no_leak():
    fit(pd.DataFrame({"u": U, "cube": U**3, "v": V}), 2 * U)
    product = COUNT % 12
    menu = pd.DataFrame({"product": product.astype(str), "aisle": product // 4, "u": U})
    fit(menu.assign(weight=product + V), 1.5 * product + 0.25)
    fit(menu, 10 * product)


def test_codes_that_differ_in_zeros_stay_apart_only_where_both_were_seen(tmp_path):
    x = pd.DataFrame({"code": ["042", "0042", "42", "007", "250.0", "250.00"] * 10})
    fit(x, np.arange(60) % 6 + 0.5, ridge=1e-3, columns={"code": "category"}).save(
        tmp_path / "model"
    )
    asked = [{"code": code} for code in ("042", "0042", 42, 7.0, "07", "250.00")]
    predicted = torch_bls.load(tmp_path / "model").predict(asked)
    assert predicted.tolist() == pytest.approx([0.5, 1.5, 2.5, 3.5, 3.5, 5.5], abs=0.01)


def test_codes_that_differ_in_zeros_too_late_are_reported():
    model = fit(pd.DataFrame({"code": ["042", "x"] * 150, "u": U}), V)
    with pytest.warns(UserWarning, match="differ only in their zeros"):
        model.partial_fit((pd.DataFrame({"code": ["042", "0042"], "u": 0.0}), V[:2]))


def test_labels_of_a_file_that_differ_in_zeros_are_different_classes(tmp_path):
    (tmp_path / "t.csv").write_text("u,y\n1,042\n2,0042\n3,42\n4,042\n")
    _, y = labelled_table(tmp_path / "t.csv", {"target": "y"})
    assert y.tolist() == ["042", "0042", "42", "042"]


LONG = [2**60, 2**60 + 1]


@pytest.mark.parametrize(
    "batches",
    [
        [pd.DataFrame({"k": pd.array([*LONG, None], "Int64")})],
        [pd.DataFrame({"k": pd.Categorical(pd.array([*LONG, None], "Int64"))})],
        [pl.DataFrame({"k": [*LONG, None]})],
        [pl.DataFrame({"k": [*LONG, None]}).to_arrow()],
        [{"k": np.array(LONG)}, {"k": [None]}],
    ],
)
def test_long_integers_stay_exact_beside_a_gap(batches):
    frame = stacked([as_frame(batch) for batch in batches])
    schema = Schema.learnt(frame, TableOptions({"k": "category"}))
    expected = schema.coded(as_frame({"k": [*map(str, LONG), ""]}), "text")
    np.testing.assert_array_equal(schema.coded(frame, "integers"), expected)


def test_hundreds_of_integer_classes_are_reported():
    with pytest.warns(UserWarning, match="task='regression'"):
        fit(np.resize(U, (600, 1)), 200 + np.arange(600) % 120)


def row_by_row(model, x, y):
    """How often the nodes grew."""
    widths = {model.feature_nodes}
    for row in range(len(x)):
        widths.add(model.partial_fit((x[row : row + 1], y[row : row + 1])).feature_nodes)
    return len(widths) - 1


@pytest.mark.filterwarnings("ignore:The column 'shop' has levels")
def test_rare_levels_add_up_over_single_rows_and_seldom_grow_the_nodes():
    shops = np.r_[COUNT % 70, 70 + np.arange(30) % 10]
    x = pd.DataFrame({"shop": [f"s{shop}" for shop in shops]})
    y = 3 * np.sin(shops) + 0.1 * np.resize(U, len(x))
    model = fit(x[:ROWS], y[:ROWS])
    assert row_by_row(model, x[ROWS:], y[ROWS:]) <= 3
    errors = model.predict(x[-10:]).numpy() - y[-10:]
    assert np.median(np.abs(errors)) < 0.3
    assert relative_error(model.weight, exact_weight(model, x, y)) < 2e-3


@pytest.mark.parametrize("cells", [[-1.0, -2.0, 3.0], ["a", "b", "c"]])
def test_gaps_that_come_late_are_learnt_from_single_rows(cells, tmp_path):
    x = pd.DataFrame({"c": cells * 100 + [None] * 8, "u": np.resize(U, ROWS + 8)})
    y = x["u"].to_numpy() + 5 * x["c"].isna().to_numpy()
    model = fit(x[:ROWS], y[:ROWS], ridge=0.01)
    assert row_by_row(model, x[ROWS:], y[ROWS:]) == 1
    model.save(tmp_path / "model")
    assert torch_bls.load(tmp_path / "model").predict(x).tolist() == pytest.approx(y, abs=0.05)
    assert relative_error(model.weight, exact_weight(model, x, y)) < 2e-3
