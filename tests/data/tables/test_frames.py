"""Tables of every library, with every kind of column."""

import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

import torch_bls
from tests.support.data import from_scratch, relative_error
from torch_bls.sklearn import BLSClassifier, BLSRegressor

ROWS = 400
rng = np.random.default_rng(0)
SIZE, FLAG = rng.normal(size=ROWS), rng.random(ROWS) < 0.5
KIND, DAY = rng.choice(["van", "lorry", "bus"], ROWS), rng.integers(0, 900, ROWS)
Y = (SIZE + 2 * (KIND == "van") - FLAG + DAY / 450 > 1.2).astype(int)
COLUMNS = {
    "size": [None if row % 17 == 0 else value for row, value in enumerate(SIZE.tolist())],
    "kind": [None if row % 23 == 0 else value for row, value in enumerate(KIND.tolist())],
    "flag": [None if row % 29 == 0 else value for row, value in enumerate(FLAG.tolist())],
    "day": [datetime.date(2020, 1, 1) + datetime.timedelta(int(day)) for day in DAY[:-1]] + [None],
    "id": [f"customer {row}" for row in range(ROWS)],
}
FRAME = pd.DataFrame(COLUMNS)
FORMS = {
    "nullable": FRAME.convert_dtypes(),
    "typed": FRAME.astype({"kind": "category", "day": "datetime64[ns]"}),
    "time zone": FRAME.assign(day=pd.to_datetime(FRAME.day, utc=True)),
    "all text": FRAME.map(lambda cell: "NA" if pd.isna(cell) else str(cell)),
    "backed by Arrow": pa.table(COLUMNS).to_pandas(types_mapper=pd.ArrowDtype),
    "Polars": pl.DataFrame(COLUMNS),
    "Polars, categorical": pl.DataFrame(COLUMNS).cast({"kind": pl.Categorical, "day": pl.Datetime}),
    "Arrow": pa.table(COLUMNS),
    "Arrow batch": pa.record_batch(
        {**COLUMNS, "kind": pa.array(COLUMNS["kind"]).dictionary_encode()}
    ),
    "dict": COLUMNS,
}


def fit(data, **settings):
    return torch_bls.fit(data, **{"enhancement_nodes": 60, "seed": 0, **settings})


@pytest.fixture(scope="module")
def model():
    return fit((FRAME, Y))


def test_what_is_understood(model):
    kinds = {"size": "number", "kind": "category", "flag": "number", "day": "date", "id": "ignored"}
    assert model.recipe["columns"] == kinds and model.feature_nodes == 100
    assert (model.predict(FRAME).numpy() == Y).mean() > 0.9


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_model_and_the_same_predictions(form, model):
    assert relative_error(fit((FORMS[form], Y)).weight, model.weight) < 1e-4
    assert torch.equal(model.predict_proba(FORMS[form]), model.predict_proba(FRAME))


def test_the_encoding_holds_through_files_and_increments(tmp_path):
    fit((FRAME[:300], Y[:300])).save(tmp_path / "model", training_state=True)
    model, later = torch_bls.load(tmp_path / "model"), FRAME[300:].replace("bus", "tram")
    before = model.transform(FRAME)
    model.partial_fit((later[later.columns[::-1]], Y[300:]))
    everything = pd.concat([FRAME[:300], later])
    model.add_nodes((everything, Y), feature_nodes=3, enhancement_nodes=5)
    assert torch.equal(model.transform(FRAME)[:, : before.shape[1]], before)
    assert relative_error(model.weight, from_scratch(model, everything, Y)) < 1e-3
    assert torch.equal(model.float().predict(FRAME), model.double().predict(FRAME))


def test_one_row_and_columns_that_are_all_gaps(model):
    row = FRAME[:1].assign(size=None, kind=np.nan, day=np.nan, extra="unused")
    assert torch.equal(model(row), model(row.assign(size=np.nan, kind=None, day=pd.NaT)))
    assert torch.equal(model(FRAME[5:6].to_numpy()), model(FRAME[5:6]))


@pytest.mark.parametrize(
    "names",
    [[2019, 2020, 2021], [0, 1, 2], ["a", 1, 2.5], pd.MultiIndex.from_product([["a"], [1, 2, 3]])],
    ids=str,
)
def test_columns_are_matched_by_names_of_any_type(names):
    frame = pd.DataFrame(np.c_[SIZE, FLAG, DAY], columns=names)
    model = fit((frame, Y), normalise="column")
    assert torch.equal(model(frame.iloc[:, ::-1]), model(frame))
    assert torch.equal(model(frame.to_numpy()), model(frame))


def test_categories_that_are_numbers_match_in_any_spelling():
    codes = pd.DataFrame({"code": pd.Categorical(DAY % 5)})
    model = fit((codes, DAY % 5 == 3))
    for same in (codes.astype(float), codes.astype(str), codes.astype(int)):
        assert torch.equal(model(same), model(codes))


def test_a_level_matches_with_any_kind_of_space_between_its_words():
    towns = pd.DataFrame({"town": np.where(DAY % 2, "Bad Ems", "Bonn")})
    model = fit((towns, DAY % 2 == 1))
    for space in ("\N{NO-BREAK SPACE}", "  "):
        assert torch.equal(model(towns.replace("Bad Ems", f"Bad{space}Ems")), model(towns))


def test_a_large_frame_that_is_sorted_by_a_category():
    region = np.repeat(["north", "east", "south"], [4500, 500, 500])
    frame = pd.DataFrame({"region": region, "x": np.random.default_rng(0).normal(size=5500)})
    y = frame.x + 3 * (region == "east")
    assert np.abs(fit((frame, y)).predict(frame).numpy() - y).max() < 0.1


def test_free_text_and_many_levels_do_not_blow_up_the_width():
    levels = np.random.default_rng(0).integers(700, size=(3000, 8)).astype(str)
    frame = pd.DataFrame(np.char.add("level ", levels))
    assert fit((frame, np.arange(3000) % 2), feature_nodes=20).nodes.encoder.width == 1024


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FRAME.drop(columns="kind"), r"lacks .*\['kind'\]"),
        (FRAME.assign(size="large"), "'size' held numbers at first, but now holds 'large'"),
        (FRAME.assign(size=np.inf), "infinity in row 0 of the column 'size'"),
        (FRAME.assign(day=7), "'day' held dates"),
        (FRAME.assign(kind=[[1]] * ROWS), "lists"),
        (pd.concat([FRAME["size"], FRAME], axis=1), "repeats column names"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(model, frame, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model.predict(frame)


def test_a_table_of_identifiers_is_refused():
    with pytest.raises(ValueError, match="all look like identifiers"):
        fit((FRAME[["id"]], Y))


@pytest.mark.parametrize("form", ["nullable", "Polars", "Arrow"])
@pytest.mark.parametrize("kind", [BLSClassifier, BLSRegressor])
def test_the_estimators(kind, form):
    estimator = kind(enhancement_nodes=60, random_state=0).fit(FORMS[form], Y)
    assert estimator.feature_names_in_.tolist() == list(COLUMNS) and estimator.n_features_in_ == 5
    assert pickle.loads(pickle.dumps(estimator)).score(FRAME[FRAME.columns[::-1]], Y) > 0.65


def test_an_encoded_table_is_refused_for_training():
    towns = pd.DataFrame({"town": np.where(DAY % 2, "Bath", "Bonn")})
    model = fit((towns, DAY % 2 == 1))
    with pytest.raises(ValueError, match="only for prediction"):
        model.partial_fit((model.encode_table(towns), DAY % 2 == 1))
