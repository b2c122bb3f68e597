import enum
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torch_bls
from tests.support.clouds import Recorder, outsourced
from tests.support.data import from_scratch, relative_error
from tests.support.workers import ROOT

SMALL = {"enhancement_nodes": 150, "seed": 0}


@pytest.mark.parametrize("is_sorted", [False, True])
@pytest.mark.parametrize(
    "cuts",
    [[1, 2, 3, 8], [8], pytest.param(list(range(40, 1200, 40)), marks=pytest.mark.full)],
    ids=len,
)
def test_any_batches_do_about_as_well_as_one_fit(cuts, is_sorted, digits):
    order = digits.y.argsort(stable=True) if is_sorted else torch.arange(1200)
    model = torch_bls.BLS(**SMALL)
    for rows in order.tensor_split(cuts):
        model.partial_fit((digits.x[rows], digits.y[rows]))
    assert relative_error(model.weight, from_scratch(model, *digits.train)) < 1e-3
    assert digits.accuracy(model) > digits.accuracy(torch_bls.fit(digits.train, **SMALL)) - 0.02
    assert model.add_nodes(digits.train, enhancement_nodes=5).report.rows == 1200


def test_a_saved_stream_goes_on_as_it_would_have(digits, tmp_path):
    names = np.array(list("abcdefghij"))[digits.y]
    model = torch_bls.BLS(class_weight="balanced", **SMALL).partial_fit((digits.x[:9], names[:9]))
    model.save(tmp_path / "model", training_state=True)
    loaded = torch_bls.load(tmp_path / "model")
    for each in (model, loaded):
        each.partial_fit(iter([(digits.x[9:400], names[9:400])]))
    assert torch.equal(loaded.predict_proba(digits.test_x), model.predict_proba(digits.test_x))


def test_a_file_without_its_state_holds_no_row(tmp_path):
    x = torch.rand(50, 4, dtype=torch.float64)
    model = torch_bls.BLS(**SMALL).partial_fit((x, x[:, 0] > 0.5))
    model.save(tmp_path / "model"), torch.save(model, tmp_path / "pickle")
    assert not any(x[7].numpy().tobytes() in path.read_bytes() for path in tmp_path.iterdir())


def test_balanced_weights_follow_the_counts_and_a_late_class():
    rng = np.random.default_rng(0)

    def draw(*counts):
        y = rng.permutation(np.repeat([0, 1, 2], counts))
        return 1.5 * np.eye(3)[y] + rng.normal(size=(len(y), 3)), y

    parts = [draw(600, 30, 0), draw(300, 900, 0), draw(900, 100, 50)]
    model = torch_bls.fit(parts[0], class_weight="balanced", enhancement_nodes=20, seed=0)
    x, y = draw(1000, 1000, 1000)
    right = model.partial_fit(parts[1]).partial_fit(iter(parts[2:])).predict(x).numpy() == y
    assert min(right[y == label].mean() for label in range(3)) > 0.65
    x, y = (np.concatenate(part) for part in zip(*parts, strict=True))
    model.add_nodes((x, y), enhancement_nodes=2)
    assert (
        relative_error(model.weight, from_scratch(model, x, y, len(y) / 3 / np.bincount(y)[y]))
        < 1e-3
    )


def test_a_first_increment_too_small_to_hide_is_not_sent(digits):
    model = torch_bls.BLS(solver=outsourced(cloud := Recorder()), **SMALL)
    with pytest.raises(ValueError, match="min_increment_rows"):
        model.partial_fit(digits.head(3))
    assert not cloud.requests


def test_few_rows_are_solved_in_the_dual_through_increments_and_files(
    digits, tmp_path, monkeypatch
):
    from torch_bls.ridge import blas

    sizes, real = [], blas.potrf
    monkeypatch.setattr(blas, "potrf", lambda C: sizes.append(len(C)) or real(C))
    model = torch_bls.fit(digits.head(300), enhancement_nodes=500, dtype=torch.float64)
    model.partial_fit((digits.x[300:400], digits.y[300:400])).add_nodes(
        digits.head(400), feature_nodes=3
    )
    assert max(sizes) <= 400
    model.save(tmp_path / "model", training_state=True)
    for each in (model, torch_bls.load(tmp_path / "model")):
        assert relative_error(each.weight, from_scratch(each, *digits.head(400))) < 1e-8
        each.partial_fit((digits.x[400:], digits.y[400:]))
        assert relative_error(each.weight, from_scratch(each, *digits.train)) < 1e-8


@pytest.mark.parametrize(("rows", "nodes"), [(300, 1000), (1500, 1500), (6000, 100)])
@pytest.mark.full
def test_probabilities_are_honest_about_unseen_rows(rows, nodes):
    rng = np.random.default_rng(0)
    y = rng.integers(4, size=rows + 4000)
    x = rng.normal(size=(len(y), 30)) + 2.2 * np.eye(30)[y]
    model = torch_bls.fit(
        (x[: rows - 100], y[: rows - 100]), enhancement_nodes=nodes, ridge=0.01, seed=0
    )
    chances = model.partial_fit((x[rows - 100 : rows], y[rows - 100 : rows])).predict_proba(
        x[rows:]
    )
    assert torch.equal(chances.argmax(dim=1), model.predict(x[rows:]))
    right = (chances.argmax(dim=1).numpy() == y[rows:]).mean()
    assert float(chances.amax(dim=1).mean()) == pytest.approx(
        right, abs=1.5 / min(rows, 2048) ** 0.5
    )


def test_models_without_probabilities_say_how_to_get_them():
    from tests.support.released_models import NAMES, TABLE

    old = torch_bls.load(ROOT / "tests/fixtures/release-1/strings.safetensors")
    with pytest.raises(ValueError, match="format 1.*partial_fit"):
        old.predict_proba(TABLE)
    chances = old.partial_fit((TABLE[60:], NAMES[60:])).predict_proba(TABLE)
    assert (old.classes[chances.argmax(dim=1)] == old.predict(TABLE)).all()
    with pytest.raises(ValueError, match="task='classification'"):
        torch_bls.fit((TABLE, TABLE[:, 0]), **SMALL).predict_proba(TABLE)


@pytest.mark.parametrize("is_saved", [False, True])
def test_a_young_stream_learns_its_columns_again(is_saved, tmp_path):
    """Its first row has a gap for a number, and a date that could have its month first."""
    days = pd.Timestamp("2021-02-01") + pd.to_timedelta(np.arange(300), "D")
    table = pd.DataFrame({"day": days.strftime("%d/%m/%Y"), "a": np.cos(np.arange(300.0))})
    table = table.astype({"a": object})
    table.loc[0, "a"] = None
    y = np.arange(300.0)
    with pytest.warns(UserWarning, match="day or its month first"):
        model = torch_bls.BLS(**SMALL).partial_fit((table[:1], y[:1]))
    if is_saved:
        model.save(tmp_path / "model", training_state=True)
        model = torch_bls.load(tmp_path / "model")
    model.partial_fit((table[1:], y[1:]))
    assert model.recipe["columns"] == {"day": "date", "a": "number"}
    assert model.add_nodes((table, y), enhancement_nodes=1).report.rows == 300  # the very same rows


class Shade(str, enum.Enum):  # noqa: UP042
    RED, GREEN, BLUE, GREY = "rgby"


@pytest.mark.parametrize(
    "levels",
    [
        pd.period_range("2020-01", periods=4, freq="M"),
        pd.to_timedelta(range(4), unit="D"),
        pd.Index(list(Shade), dtype=object),
    ],
    ids=["periods", "durations", "enumeration"],
)
@pytest.mark.parametrize("dtype", ["category", object])
def test_a_saved_stream_keeps_the_text_of_its_levels(levels, dtype, tmp_path):
    level = np.repeat(range(4), 50)
    frame = pd.DataFrame({"level": pd.Series(levels[level], dtype=dtype), "x": np.sin(range(200))})
    y = level**2 + frame["x"].to_numpy()
    columns = None if dtype == "category" else {"level": "category"}
    model = torch_bls.BLS(enhancement_nodes=0, seed=0, columns=columns)
    model.partial_fit((frame[:100], y[:100]))
    model.save(tmp_path / "model", training_state=True)
    loaded = torch_bls.load(tmp_path / "model").partial_fit((frame[100:], y[100:]))
    assert loaded.predict(frame).numpy() == pytest.approx(y, abs=0.01)


def test_a_few_rows_can_show_the_kind_of_an_empty_column():
    frame = pd.DataFrame({"x": np.sin(range(50)), "shop": [np.nan] * 40 + ["north", "south"] * 5})
    y = frame["x"].to_numpy() + 3 * (frame["shop"] == "north").to_numpy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that the column is empty
        model = torch_bls.BLS(enhancement_nodes=0).partial_fit((frame[:40].astype(float), y[:40]))
    model.partial_fit((frame[40:], y[40:]))
    assert model.predict(frame).numpy() == pytest.approx(y, abs=0.01)


def test_a_stream_says_when_its_classes_turn_out_to_be_values():
    x = np.random.default_rng(0).normal(size=(100, 3))
    model = torch_bls.BLS(enhancement_nodes=0).partial_fit((x[:40], (x[:40, 0] > 0).astype(int)))
    with pytest.warns(UserWarning, match="now a regression"):
        model.partial_fit((x[40:], x[40:, 0]))
    assert model.classes is None


def test_a_converted_stream_keeps_its_dtype():
    x = np.random.default_rng(0).normal(size=(100, 3))
    model = torch_bls.BLS(enhancement_nodes=0).partial_fit((x[:40], x[:40, 0])).double()
    assert model.partial_fit((x[40:], x[40:, 0])).weight.dtype == torch.float64


def test_later_targets_may_come_as_a_column():
    x = np.random.default_rng(0).normal(size=(400, 3))
    model = torch_bls.fit((x[:300], x[:300, 0]), enhancement_nodes=0)
    model.partial_fit((x[300:], x[300:, :1]))
    assert model.predict(x).numpy() == pytest.approx(x[:, 0], abs=0.01)


def test_a_generator_may_refill_a_buffer_that_has_no_copy_method():
    x = np.random.default_rng(0).normal(size=(300, 3))

    def refilled():
        buffer = np.empty((50, 3))
        for part in np.split(x, 6):
            buffer[:] = part
            yield memoryview(buffer), part[:, 0]

    model = torch_bls.fit(refilled(), enhancement_nodes=0)
    assert model.predict(x).numpy() == pytest.approx(x[:, 0], abs=0.01)


def test_counts_of_numpys_integers_can_be_saved(tmp_path):
    x = np.random.default_rng(0).normal(size=(20, 3))
    counts = {"feature_nodes": np.int64(4), "enhancement_nodes": np.int64(6), "seed": np.int64(1)}
    torch_bls.fit((x, x[:, 0]), **counts).save(tmp_path / "model")
    assert torch_bls.load(tmp_path / "model").enhancement_nodes == 6
