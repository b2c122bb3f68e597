"""The page of `--report`."""

import csv
import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import torch_bls
from tests.support.workers import python
from torch_bls.cli import train

SMALL = ("--enhancement-nodes", "20", "--seed", "0")
REPORT = ("--report", "page.html")
# Each label or name, and how it is to be shown.
ODD_TEXTS = {
    "<script>a()</script>": "<script>a()</script>",
    "</svg><img src=x>": "</svg><img src=x>",
    r"$\frac{$ &amp; $x^2$": r"$\frac{$ &amp; $x^2$",
    "a\x1b[31m\u202eb": r"a\x1b[31m\u202eb",
    "猫 да שלום": "猫 да שלום",
    "start" + "W" * 500 + "end": "WWWend",
}


class Page(HTMLParser):
    def __init__(self, markup=None):
        super().__init__()
        self.tags = []
        self.addresses = []
        self.sections = {}  # the texts below each heading
        self._texts = []
        self.feed(markup or Path("page.html").read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name.endswith(("src", "href"))]

    def handle_data(self, data):
        if not data.strip() or self.tags[-1] == "style":
            return
        if self.tags[-1] == "h2":
            self._texts = self.sections[data] = []
        else:
            self._texts.append(data)

    def first_bar(self, kind):
        return next(text for text in self.sections[f"Which {kind} matter"][1:] if is_name(text))


def is_name(text):
    return not re.fullmatch(r"[\d.]+|rise of the rmse|points of accuracy lost", text)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def odd_table(rng):
    texts = list(ODD_TEXTS)
    codes = np.arange(90) % len(texts)
    x = rng.normal(size=(90, len(texts))) + 4 * np.eye(len(texts))[codes]
    with open("odd.csv", "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow([*texts, "y"])
        writer.writerows([*row, texts[code]] for row, code in zip(x, codes, strict=True))
    return "odd.csv"


def assert_odd_texts_stay_text(page):
    assert not {"script", "img", "link", "iframe"} & set(page.tags)
    assert all(address.startswith("#") for address in page.addresses)
    for heading in ("Scores", "Confusion matrix", "Which columns matter"):
        for shown in ODD_TEXTS.values():
            assert any(text.endswith(shown) for text in page.sections[heading]), (heading, shown)


def test_labels_and_names_stay_text(command, odd_table):
    command("train", odd_table, "--target", "y", "--test-share", 0.5, *SMALL, *REPORT)
    assert_odd_texts_stay_text(Page())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--report nowhere/page.html", "folder does not exist"),
        ("--report data.npz", "Add .html"),
        ("--report page.html --save page.html", "overwrite the model"),
        ("--report page.html", "--test-share"),
    ],
)
def test_refusals_come_before_the_training(refusal, monkeypatch, flags, message):
    monkeypatch.delattr(train, "fit")
    np.savez("data.npz", x=np.eye(4), y=np.arange(4))
    assert message in refusal("train", "data.npz", *flags.split())


def test_a_missing_extra_is_named_before_the_training(refusal, monkeypatch, odd_table):
    monkeypatch.delattr(train, "fit")
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert "torch-bls[report]" in refusal("train", odd_table, "--target", "y", *REPORT)


@pytest.mark.full
def test_only_what_is_needed_is_imported(odd_table):
    script = "import sys; from torch_bls.cli import main; {}; print(*sys.modules)"
    assert not {"matplotlib", "sklearn"} & set(python("-c", script.format("pass")).split())
    arguments = ["train", str(Path(odd_table).resolve()), "--json", *SMALL]
    arguments += ["--report", str(Path("page.html").resolve())]
    modules = python("-c", script.format(f"main({arguments})")).split()
    assert "matplotlib" in modules and "matplotlib.pyplot" not in modules


@pytest.mark.full
def test_the_confusion_matrix_has_the_true_classes_as_rows(command):
    x = np.repeat([[-1.0], [1.0]], 50, axis=0)
    torch_bls.fit((x, np.repeat(["no", "yes"], 50)), enhancement_nodes=0).save("model")
    np.savez("data.npz", x=x, y=np.repeat(["no", "yes", "no", "yes"], [43, 7, 11, 39]))
    command("evaluate", "model", "data.npz", *REPORT)
    assert Page().sections["Confusion matrix"][-4:] == ["43", "11", "7", "39"]


@pytest.mark.full
def test_one_column_is_found_among_many(command, rng):
    x = rng.normal(size=(1500, 400))
    np.savez("data.npz", x=x, y=np.c_[9 * x[:, 236], x[:, :29]])
    flags = ("--features", "random", "--feature-nodes", 400, "--test-share", 0.2)
    command("train", "data.npz", *flags, *SMALL, *REPORT)
    page = Page()
    assert page.first_bar("columns") == "column 237"
    assert sum(heading.startswith("Predicted against") for heading in page.sections) == 4


@pytest.mark.full
def test_a_text_is_shuffled_with_its_words(command, rng):
    lines = ["size,review,y"]
    for number in range(200):
        filler = " ".join(rng.choice(["red", "old", "big", "box", "lid", "pot", "cup"], 6))
        lines.append(f"{rng.normal():.3f},{filler} {('bad', 'good')[number % 2]},{number % 2}")
    Path("data.csv").write_text("\n".join(lines))
    command("train", "data.csv", "--target", "y", "--columns", "review=text", *SMALL, *REPORT)
    assert Page().first_bar("columns") == "review"


@pytest.mark.full
@pytest.mark.parametrize("task", ["classification", "regression", "multilabel"])
def test_the_page_stays_small(command, rng, task):
    x = rng.normal(size=(20_000, 4))
    y = x @ rng.normal(size=(4, 40)) > 0 if task == "multilabel" else (100 * x[:, 0]).astype(int)
    np.savez("data.npz", x=x, y=y)
    command("train", "data.npz", "--task", task, "--test-share", 0.95, *SMALL, *REPORT)
    assert Path("page.html").stat().st_size < 300_000
    assert "Calibration" in Page().sections


@pytest.mark.full
def test_series_of_unequal_lengths(command, rng):
    x = rng.normal(size=(120, 3, 64))
    y = rng.integers(2, size=120)
    x[:, 1] += 3 * y[:, None] * np.sin(np.arange(64))
    x[::2, :, 48:] = np.nan
    np.savez("data.npz", x=x, y=y)
    command("train", "data.npz", "--test-share", 0.3, *SMALL, *REPORT)
    assert Page().first_bar("channels") == "channel 2"


@pytest.mark.full
def test_a_misfiled_image_is_the_worst_mistake(command, rng):
    def write(path, is_light):
        pixels = rng.integers(30, size=(9, 9), dtype=np.uint8)
        pixels[:3, 6:] += 200 * is_light
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(path)

    for number in range(60):
        split = "train" if number < 40 else "test"
        write(f"photos/{split}/{('dark', 'light')[number % 2]}/{number}.png", number % 2)
    write("photos/test/dark/misfiled.png", True)
    command("train", "photos", "--image-size", 9, "--features", "random", *SMALL, *REPORT)
    page = Page()
    _, true, predicted, name = page.sections["Worst mistakes"]
    assert (true, name) == ("true: dark", "misfiled.png") and "light" in predicted
    assert page.first_bar("regions of the image") == "top right"
    assert all(address.startswith(("#", "data:image/png")) for address in page.addresses)


@pytest.mark.full
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_in_a_browser(command, odd_table, tmp_path):
    command("train", odd_table, "--target", "y", "--test-share", 0.5, *SMALL, *REPORT)
    browser = [
        "chromium",
        "--headless",
        "--no-sandbox",  # which does not start as root
        "--disable-gpu",
        "--disable-background-networking",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        "--enable-logging=stderr",
        f"--user-data-dir={tmp_path / 'profile'}",
        "--window-size=1100,1400",
        "--screenshot=page.png",
        "--dump-dom",
        (tmp_path / "page.html").as_uri(),
    ]
    done = subprocess.run(browser, capture_output=True, encoding="utf-8", timeout=120, check=True)
    page = Page(done.stdout)
    assert_odd_texts_stay_text(page)
    assert page.tags.count("svg") == 3
    assert "CONSOLE" not in done.stderr  # where a blocked request or a broken plot would be told
    pixels = np.asarray(Image.open("page.png").convert("RGB"))
    assert (pixels == (0x2B, 0x6C, 0xB0)).all(axis=2).sum() > 2000  # the bars are drawn
