import json

import numpy as np
import pytest
from PIL import Image

import torch_bls
from tests.support.data import write_as_mnist
from tests.support.workers import ROOT
from torch_bls.cli import main
from torch_bls.cli.config import OPTIONS, read_config
from torch_bls.cloud.worker import server

CONFIG = """\
[data]
dataset = "digits.npz"

[model]
enhancement_nodes = 100
seed = 0

[output]
save = "modèle.safetensors"
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, digits):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TORCH_BLS_TOKEN", raising=False)
    np.savez(
        "digits.npz", **dict(zip(("x_train", "y_train", "x_test", "y_test"), digits, strict=True))
    )
    (tmp_path / "run.toml").write_text(CONFIG, encoding="utf-8")
    return tmp_path


def test_train_evaluate_and_predict_agree_with_the_library(command, digits, capsys):
    trained = command("train", "run.toml", "--enhancement-nodes", 150)
    model = torch_bls.fit(digits.train, enhancement_nodes=150, seed=0)
    assert trained["test"]["rows"] == 597
    assert trained["test"]["accuracy"] == pytest.approx(digits.accuracy(model))
    assert command("evaluate", trained["saved"], "run.toml") == trained["test"]
    expected = model.predict(digits.test_x).tolist()
    assert command("predict", trained["saved"], "digits.npz")["predictions"] == expected
    assert main(["predict", trained["saved"], "digits.npz"]) == 0
    assert capsys.readouterr().out.split() == [str(label) for label in expected]


def test_an_outsourced_run(command, https_worker, credentials):
    access = ("--ca", credentials.ca, "--token-file", credentials.token_file)
    remote = command("train", "run.toml", "--cloud", https_worker.url, *access)
    assert remote["report"]["error_bound"] <= 1e-4
    local = command("train", "run.toml")
    assert remote["test"]["rows"] == local["test"]["rows"]
    assert remote["test"]["accuracy"] == pytest.approx(local["test"]["accuracy"], abs=0.01)


def test_ridges_are_compared_on_held_out_training_rows(command):
    report = command("train", "run.toml", "--ridge", "1,1e5", "--validation-rows", 200)["report"]
    assert (report["ridge"], report["rows"], len(report["validation"])) == (1, 1000, 2)


def test_a_regression_with_no_test_split(command):
    x = np.random.default_rng(0).normal(size=(200, 3))
    np.savez("line.npz", X=x, y=x[:, :2] * 5)
    assert command("train", "run.toml", "--dataset", "line.npz")["test"] is None
    assert command("evaluate", "modèle.safetensors", "--dataset", "line.npz")["rmse"] < 0.01


def test_an_image_folder(command, digits, folder):
    for number, (image, label) in enumerate(zip(*digits.head(400), strict=True)):
        place = folder / "images" / ("train" if number < 300 else "test") / f"digit {label}"
        place.mkdir(parents=True, exist_ok=True)
        (place / "._resource fork.png").write_text("not an image")
        pixels = image.numpy().astype(np.uint16) * 15
        pixels = pixels * 257 if number % 3 == 0 else pixels.astype(np.uint8)
        Image.fromarray(pixels).save(place / f"{number}.PNG")
    flags = ("--dataset", "images", "--image-size", 12, "--features", "conv", "--filters", 8)
    trained = command("train", "run.toml", *flags)
    assert trained["test"]["rows"] == 100 and trained["test"]["accuracy"] > 0.9
    result = command("predict", trained["saved"], "images/test")
    right = sum(name in file for name, file in zip(*result.values(), strict=True))
    assert right == round(100 * trained["test"]["accuracy"])


@pytest.mark.parametrize(
    ("name", "place"), [("fashion-mnist", "FashionMNIST"), ("KMNIST", "KMNIST")]
)
def test_the_mnist_family(command, digits, folder, name, place):
    write_as_mnist(folder / place, digits)
    result = command("train", "run.toml", "--dataset", name, "--root", folder, "--no-download")
    assert result["test"]["accuracy"] > 0.93


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_from_a_windows_editor(folder, encoding):
    (folder / "windows.toml").write_text(CONFIG, encoding=encoding, newline="\r\n")
    assert read_config(folder / "windows.toml") == read_config(folder / "run.toml")


def test_a_legacy_code_page_matters_only_in_values(folder):
    path = folder / "ansi.toml"
    path.write_text("# l'été\n[data]\nroot = 'a#b' # déjà\n", encoding="cp1252", newline="\r\n")
    assert read_config(path) == {"root": "a#b"}
    for value, message in (("été", "line 3, is not UTF-8"), ("", "root is empty")):
        path.write_text(f"# été\n[data]\nroot = '{value}'\n", encoding="cp1252")
        with pytest.raises(ValueError, match=message):
            read_config(path)


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/*.toml")), ids=lambda path: path.name)
@pytest.mark.full
def test_the_shipped_configs_run(path, command):
    small = ["--dataset", "digits.npz", "--enhancement-nodes", 50, "--filters", 8]
    small += ["--test", "digits.npz"]
    assert command("train", path, *small, "--cloud", "none")["test"]["accuracy"] > 0.9


@pytest.mark.parametrize(
    ("config", "arguments", "message"),
    [
        ("[model]\nenhancment_nodes = 5", "", "Did you mean 'enhancement_nodes'?"),
        ("[modle]\nseed = 5", "", "Did you mean 'model'?"),
        ("seed = 5", "", "under [model]"),
        ("[data]\nseed = 5", "", "under [model]"),
        ("[model]\nseed = '5'", "", "seed must be a whole number"),
        ("[model]\nseed = true", "", "seed must be a whole number"),
        ('[data]\nroot = "C:\\Users"', "", "single ones"),
        ('[data]\nroot = "C:\\temp"', "", "single quotes"),
        ("", "--dataset mnsit", "Did you mean 'mnist'?"),
        ("", "--root nowhere --no-download", "Cannot get mnist"),
        ("", "--dataset run.toml", "not a NumPy file"),
        (CONFIG, "--save nowhere/model", "folder does not exist"),
        (CONFIG, "--train-rows 5000", "1,200 training rows"),
        (CONFIG, "--device abacus", "cannot be used"),
        (CONFIG, "--ridge 1,2", "validation"),
    ],
    ids=lambda value: value[-20:],
)
def test_errors_take_one_line(folder, capsys, config, arguments, message):
    (folder / "bad.toml").write_text(config, encoding="utf-8")
    assert main(["train", "bad.toml", *arguments.split()]) == 1
    output, errors = capsys.readouterr()
    assert output == "" and errors.count("\n") == 1 and message in errors


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--host 0.0.0.0", "needs TLS"),
        ("--host 0.0.0.0 --token-file token", "needs TLS"),
        ("--host 0.0.0.0 --cert c --key k", "and a token"),
        ("--host 0.0.0.0 --transport rpc", "--trusted-network"),
        ("--transport rpc --token-file token", "RPC has no tokens"),
        ("--cert c", "both --cert and --key"),
        ("--max-jobs 0", "at least 1"),
    ],
)
def test_serve_refuses_an_unsafe_start(flags, message, folder, capsys, monkeypatch):
    monkeypatch.delattr(server, "listen")  # should a guard fail, still nothing listens
    (folder / "token").write_text("0123456789abcdef")
    assert main(["serve", *flags.split()]) == 1
    assert message in capsys.readouterr().err


def test_help_and_the_manual_name_every_option(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["train", "--help"])
    shown, manual = capsys.readouterr().out, (ROOT / "docs/command-line.md").read_text("utf-8")
    for option in OPTIONS:
        assert "--" + option.name.replace("_", "-") in shown and f"`{option.name}`" in manual


def test_a_regression_from_a_script_is_evaluated_on_a_file(tmp_path, capsys):
    import pandas as pd

    frame = pd.DataFrame({"price": np.sin(range(40)) * 2, "x": np.sin(range(40))})
    frame.to_csv(tmp_path / "rows.csv", index=False)
    torch_bls.fit((frame[["x"]], frame["price"]), enhancement_nodes=0).save(tmp_path / "model")
    assert main(["evaluate", str(tmp_path / "model"), str(tmp_path / "rows.csv"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["r2"] > 0.999
