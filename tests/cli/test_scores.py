"""What `train` and `evaluate` say of a model, against sums that are written out here."""

import contextlib
import io
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import torch_bls
from torch_bls.cli import main

SMALL = ("--enhancement-nodes", "10", "--seed", "0")
X = np.random.default_rng(0).normal(size=(60, 3))
NOISY = X[:, 0] + np.random.default_rng(1).normal(size=60)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def printed(capsys):
    def run(*arguments):
        assert main(list(map(str, arguments))) == 0
        return "".join(capsys.readouterr())

    return run


def saved(y, scored_y=None, **settings):
    model = torch_bls.fit((X, y), enhancement_nodes=10, seed=0, **settings)
    model.save("model")
    np.savez("data.npz", x=X, y=y if scored_y is None else scored_y)
    return model


def test_two_classes(command, printed):
    y = np.where(NOISY > 0.5, "yes", "no")
    model = saved(y)
    scores = command("evaluate", "model", "data.npz")
    is_yes = y == "yes"
    said_yes = model.predict(X) == "yes"
    chances = model.predict_proba(X)[:, 1].numpy()
    found = (is_yes & said_yes).sum()
    assert scores["auc"] == pytest.approx((chances[is_yes, None] > chances[~is_yes]).mean())
    assert scores["classes"][1] == {
        "label": "yes",
        "rows": is_yes.sum(),
        "recall": pytest.approx(found / is_yes.sum()),
        "precision": pytest.approx(found / said_yes.sum()),
    }
    text = printed("evaluate", "model", "data.npz")
    assert f'{1 - is_yes.mean():.2%}, by always answering "no"' in text
    assert f"{found / is_yes.sum():.1%}" in text
    assert "on 60 rows" in text and "test" not in text


@pytest.mark.filterwarnings("ignore:10 scored row")
def test_many_classes_and_one_that_the_model_lacks(command, printed):
    y = np.arange(60) % 12
    saved(y, np.where(y < 2, 99, y))
    unknown = command("evaluate", "model", "data.npz")["classes"][-1]
    assert unknown == {"label": 99, "rows": 10, "recall": 0, "precision": None}
    _, table = printed("evaluate", "model", "data.npz").split("worst 5 of")
    lines = table.splitlines()[1:]
    assert len(lines) == 5 and lines[0].split() == ["0.0%", "-", "10", "99"]


def test_a_regression(command):
    misses = saved(NOISY).predict(X).numpy() - NOISY
    scores = command("evaluate", "model", "data.npz")
    assert scores["mae"] == pytest.approx(np.abs(misses).mean())
    assert scores["baseline"] == pytest.approx(NOISY.std())
    assert scores["r2"] == pytest.approx(1 - np.square(misses).mean() / NOISY.var())


@pytest.mark.parametrize("labels", [1, 2])
def test_several_labels_a_row(command, labels):
    y = np.c_[NOISY > 0.5, X[:, 1] > -1][:, :labels]
    predicted = saved(y, task="multilabel").predict(X).numpy()
    scores = command("evaluate", "model", "data.npz")
    assert scores["accuracy"] == pytest.approx((predicted == y).mean())
    recalls = (predicted * y).sum(axis=0) / y.sum(axis=0)
    assert [entry["recall"] for entry in scores["classes"]] == pytest.approx(recalls)


@pytest.mark.filterwarnings("default:--test-share is not used")
def test_a_share_of_arrays_is_held_out(command, printed):
    np.savez("data.npz", x=X, y=NOISY)
    result = command("train", "data.npz", "--test-share", 0.25, *SMALL)
    assert (result["report"]["rows"], result["test"]["rows"]) == (45, 15)
    text = printed("train", "data.npz", "--test", "data.npz", "--test-share", 0.25, *SMALL)
    assert "on 60 training rows" in text and "--test-share is not used" in text


def test_a_share_of_a_folder_is_held_out(command):
    for number in range(12):
        place = Path("photos/train", "ab"[number % 2])
        place.mkdir(parents=True, exist_ok=True)
        Image.new("L", (4, 4), 100 * (number % 2) + number).save(place / f"{number}.png")
    flags = ("--image-size", 4, "--features", "random", *SMALL)
    result = command("train", "photos", "--test-share", 0.25, *flags)
    assert (result["report"]["rows"], result["test"]["rows"]) == (9, 3)
    result = command("train", "photos", "--test", "photos/train", *flags)
    assert result["test"]["split"] == "training"


def test_the_solvers_details_wait_for_verbose(printed, http_worker):
    np.savez("data.npz", x=X, y=NOISY)
    arguments = ("train", "data.npz", "--cloud", http_worker.url, *SMALL)
    brief = printed(*arguments)
    assert "verification  passed" in brief and "on new rows" in brief and "traffic" not in brief
    assert "traffic" in printed(*arguments, "--verbose")


def test_output_in_a_windows_code_page():
    saved(np.where(NOISY > 0, "да", "é"))
    output = io.TextIOWrapper(io.BytesIO(), "cp1252")
    with contextlib.redirect_stdout(output):
        assert main(["evaluate", "model", "data.npz"]) == 0
        assert main(["predict", "model", "data.npz"]) == 0
    assert set(output.buffer.getvalue().split()[-60:]) == {rb"\u0434\u0430", b"\xe9"}


@pytest.mark.parametrize("name", ["train", "evaluate", "predict", "export"])
def test_help_has_an_example(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    assert f"examples:\n  torch-bls {name} " in capsys.readouterr().out


def test_every_class_keeps_a_row_however_large_the_test_share(command):
    np.savez("a.npz", x=X, y=np.arange(60) % 6)
    assert command("train", "a.npz", "--test-share", 0.95, *SMALL)["test"]["rows"] == 54


@pytest.mark.filterwarnings("default::UserWarning")
def test_labels_in_another_case_are_matched_and_unknown_ones_are_named(printed):
    y = np.where(NOISY > 0.5, "yes", "no")
    model = saved(y, np.char.title(y))
    text = printed("evaluate", "model", "data.npz")
    assert f"accuracy      {(model.predict(X) == y).mean():.2%}" in text
    assert "'No' as 'no', 'Yes' as 'yes'" in text
    np.savez("data.npz", x=X, y=(y == "yes").astype(int))
    assert "60 scored row(s) count as wrong" in printed("evaluate", "model", "data.npz")
