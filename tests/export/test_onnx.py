import json

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest
import torch

import torch_bls
from tests.support import released_models, released_models_2
from tests.support.workers import ROOT
from torch_bls.cli import main

rng = np.random.default_rng(0)
CODES = np.arange(120) % 3
VECTORS = rng.normal(size=(120, 4)) + 2 * np.eye(4)[CODES]
SERIES = np.sin(np.arange(40) * (1 + CODES[:, None]) / 5) + 0.2 * rng.normal(size=(120, 40))
IMAGES = (rng.random((120, 3, 12, 12)) + np.eye(12)[CODES][:, None, None]).astype("f4")
FRAME = pd.DataFrame(
    {
        "size": np.where(rng.random(120) < 0.1, np.nan, np.exp(2 * VECTORS[:, 0])),
        "id": [f"row {i}" for i in range(120)],
        "town": np.array(["Köln", "Bath", "York"])[CODES],
        "prediction": VECTORS[:, 1],
        "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(20_000, size=120), "h"),
    }
)
NAMES = np.array(["ash", "birch", "cedar"])[CODES]


def fit(x, y, **options):
    return torch_bls.fit((x, y), **{"enhancement_nodes": 20, "seed": 0, **options})


def exported(model, folder, **options):
    model.export_onnx(folder / "model.onnx", **options)
    return onnxruntime.InferenceSession(folder / "model.onnx")


def answers(session, x):
    types = {"tensor(float)": "f4", "tensor(double)": "f8", "tensor(int64)": "i8"}
    if not isinstance(x, pd.DataFrame):
        return session.run(None, {"input": x.astype(types[session.get_inputs()[0].type])})
    feed = {}
    for column in json.loads(session.get_modelmeta().custom_metadata_map["columns"]):
        values = x[column["name"]]
        if column["kind"] == "date":
            values = (values - pd.Timestamp(0)).dt.total_seconds()
        is_text = column["kind"] == "category"
        feed[column["input"]] = values.to_numpy(object if is_text else "f8")
    return session.run(None, feed)


def assert_agrees(model, session, x):
    prediction, *chances = answers(session, x)
    expected = np.asarray(model.predict(x))
    if expected.dtype.kind == "f":
        np.testing.assert_allclose(prediction, expected, rtol=0, atol=1e-3 * expected.std())
    else:
        assert prediction.tolist() == expected.tolist()
    if chances:
        np.testing.assert_allclose(chances[0], model.predict_proba(x), atol=5e-3)


@pytest.mark.parametrize(
    ("x", "y", "options"),
    [
        (np.exp(VECTORS), 1e9 + VECTORS[:, :2] ** 2, {}),
        pytest.param(
            VECTORS,
            (VECTORS > 1).astype(int),
            {"task": "multilabel", "dtype": torch.float64},
            marks=pytest.mark.full,
        ),
        (IMAGES, CODES + 7, {}),
        pytest.param(
            IMAGES[:, 0],
            CODES > 0,
            {
                "features": torch_bls.ConvFeatureLayer(1, 4, pool=2, shrink=2, deskew=True, seed=0),
                "dtype": torch.float64,
            },
            marks=pytest.mark.full,
        ),
    ],
    ids=["float64 values", "labels", "images", "deskewed"],
)
def test_arrays(x, y, options, tmp_path):
    model = fit(x, y, **options)
    assert_agrees(model, exported(model, tmp_path), x)


@pytest.mark.full
def test_a_model_whose_rows_were_not_all_summed(tmp_path):
    x = np.random.default_rng(0).normal(size=(1000, 2)).astype("f4")
    model = fit(x, x[:, 0] + x[:, 1] ** 2, feature_nodes=2, gram_rows=400)
    assert model.report.summed_rows == 400
    assert_agrees(model, exported(model, tmp_path), x)


@pytest.mark.full
def test_series_of_any_length(tmp_path):
    model = fit(SERIES, NAMES, features="conv")
    session = exported(model, tmp_path)
    onnx.checker.check_model(tmp_path / "model.onnx", full_check=True)
    assert_agrees(model, session, SERIES[:9, :31])
    assert_agrees(model, session, SERIES)  # several blocks of rows, of which the last is short
    assert [len(output) for output in answers(session, SERIES[:0])] == [0, 0]


@pytest.mark.filterwarnings("ignore:The column")
@pytest.mark.full
def test_a_grown_table_model_from_the_command_line(tmp_path):
    model = fit(FRAME, NAMES, columns={"id": "ignore"}, gaps=[-999])
    later = FRAME.replace("York", "Leeds")
    model.partial_fit((later, NAMES)).save(tmp_path / "model", training_state=True)
    assert main(["export", str(tmp_path / "model"), str(tmp_path / "model.onnx")]) == 0
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    assert [own.name for own in session.get_inputs()] == ["size", "town", "prediction_", "day"]
    assert json.loads(session.get_modelmeta().custom_metadata_map["classes"]) == list(NAMES[:3])
    assert_agrees(model, session, later.replace({"Bath": "BATH", "Köln": "Bonn"}).fillna(-999))
    assert str(ROOT).encode() not in (tmp_path / "model.onnx").read_bytes()


@pytest.mark.filterwarnings("ignore:The column")
@pytest.mark.parametrize("kind", ["series", "tokens"])
@pytest.mark.full
def test_format_2(kind, tmp_path):
    path = ROOT / f"tests/fixtures/release-2/{kind}.safetensors"
    model = torch_bls.load(path, features=released_models_2.backbone(kind))
    session, x = exported(model, tmp_path), released_models_2.DATA[kind][0]
    if isinstance(x, dict):
        feed = {name: np.asarray(values) for name, values in x.items()}
        assert session.run(None, feed)[0].tolist() == model.predict(x).tolist()
    else:
        assert_agrees(model, session, x)


@pytest.mark.full
def test_format_1_has_no_probabilities(tmp_path):
    model = torch_bls.load(ROOT / "tests/fixtures/release-1/frame.safetensors")
    session = exported(model, tmp_path)
    assert [own.name for own in session.get_outputs()] == ["prediction"]
    assert_agrees(model, session, released_models.FRAME)


@pytest.mark.full
def test_hashed_levels_need_an_example(tmp_path):
    model = torch_bls.load(ROOT / "tests/fixtures/release-2/table.safetensors")
    with pytest.raises(ValueError, match="example="):
        exported(model, tmp_path)
    session = exported(model, tmp_path, example=released_models_2.DATA["table"][0])
    assert "tensor(string)" in [own.type for own in session.get_inputs()]


class Branching(torch.nn.Module):
    def forward(self, x):
        return x if x.sum() > 0 else -x


class Changing(torch.nn.Module):
    def forward(self, x):
        return x.flip(1) if torch.compiler.is_compiling() else x


@pytest.mark.parametrize(
    ("module", "message"), [(Branching(), "Branching"), (Changing(), "differ")]
)
def test_a_failed_export_leaves_the_old_file(module, message, tmp_path):
    (tmp_path / "model.onnx").write_text("old")
    with pytest.raises((ValueError, torch_bls.BLSError), match=message):
        exported(fit(VECTORS, CODES, features=module), tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    "x", [FRAME.drop(columns="id"), SERIES, IMAGES], ids=lambda x: str(x.shape)
)
@pytest.mark.filterwarnings("ignore:The column.*may give the target away")
@pytest.mark.full
def test_torch_export_of_probabilities_for_any_number_of_rows(x):
    class Served(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.model = fit(x, CODES)

        def forward(self, rows):
            return self.model.predict_proba(rows), self.model.predict(rows)

    served = Served()
    rows = served.model.encode_table(x) if x is not IMAGES and x is not SERIES else torch.tensor(x)
    program = torch.export.export(
        served, (rows[:4],), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},)
    )
    torch.testing.assert_close(program.module()(rows), served(x), atol=1e-3, rtol=0)
    torch.testing.assert_close(served(rows), served(x))


@pytest.mark.full
def test_late_gaps_and_codes_that_differ_in_zeros(tmp_path):
    levels = np.arange(400) % 4
    codes = np.array(["042", "0042", "42", "007"], object)[levels]
    x = pd.DataFrame({"code": codes, "n": np.arange(400) % 5 - 2.0})
    x.loc[300:340, "n"] = np.nan
    x.loc[330:370, "code"] = ""
    y = levels + 5.5 * x["n"].isna().to_numpy() - 3 * (x["code"] == "").to_numpy()
    model = fit(x[:300], y[:300], task="regression").partial_fit((x[300:], y[300:]))
    x.loc[3, "code"] = "7"
    assert_agrees(model, exported(model, tmp_path), x)
