"""The manual's examples run, and its links lead somewhere."""

import doctest
import inspect
import re
import shlex
from operator import attrgetter

import numpy as np
import pytest
import torch
from PIL import Image

import torch_bls
from tests.support.manual import PAGES, blocks, local_python
from tests.support.workers import ROOT, torchrun
from torch_bls import datasets, fleet, sklearn
from torch_bls.cli import main


@pytest.fixture(autouse=True)
def folder(tiny_mnist, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TORCH_BLS_DATA", raising=False)
    (tmp_path / "data").symlink_to(tiny_mnist)
    return tmp_path


@pytest.mark.parametrize(
    ("page", "printed"),
    [
        ("README.md", r"accuracy 9\d.*verification  passed"),
        ("docs/api.md", r"accumulate {'chunk': \(50, 8\)}"),
    ],
)
def test_python_examples(page, printed, capsys):
    exec(local_python(page), {})
    assert re.search(printed, capsys.readouterr().out, re.DOTALL)


@pytest.mark.full
def test_the_guide_prints_what_it_shows(folder, small_mnist, capsys):
    (folder / "data").unlink()
    (folder / "data").symlink_to(small_mnist)  # the guide takes 1,200 rows
    exec(local_python("docs/guide.md"), {})
    shown = (text for language, text in blocks("docs/guide.md") if language == "text")
    assert capsys.readouterr().out == "".join(shown)


def test_the_fleets_page(folder, capsys):
    (_, code), (_, shown), (_, commands) = blocks("docs/fleet.md")
    exec(code, {})
    assert capsys.readouterr().out == shown
    for first, name in enumerate(("public", "north", "south")):
        rows = "".join(f"{size},{size * 900}\n" for size in range(50 + first, 200, 3))
        (folder / f"{name}.csv").write_text("size,price\n" + rows)
    commands = commands.replace("--training-state", "--training-state --enhancement-nodes 50")
    assert {main(shlex.split(line)[1:]) for line in commands.splitlines()} == {0}
    price = torch_bls.load("fleet.safetensors").predict({"size": 100})
    assert float(price) == pytest.approx(90_000, rel=0.01)


def test_no_page_has_examples_that_are_not_run():
    assert [page.name for page in PAGES if local_python(page)] == [
        "README.md",
        "api.md",
        "fleet.md",
        "guide.md",
    ]


@pytest.mark.full
def test_the_data_parallel_example(folder):
    ((_, code),) = blocks("docs/deployment.md", "A data-parallel local fit")
    (folder / "script.py").write_text(code)
    assert torchrun("script.py").count("300 rows") == 2


@pytest.mark.full
def test_the_command_line_examples(folder, capsys):
    (folder / "configs").symlink_to(ROOT / "configs")
    (folder / "more-digits").mkdir()
    for name in ("digit.png", "more-digits/other.png"):
        Image.new("L", (28, 28)).save(name)
    np.savez("arrays.npz", x=np.zeros((3, 1, 28, 28)))
    *commands, serve = blocks("docs/command-line.md")[0][1].splitlines()
    assert [main(shlex.split(line)[1:]) for line in commands] == [0, 0, 0]
    assert serve == "torch-bls serve" and "other.png" in capsys.readouterr().out


def test_the_readmes_table(folder):
    rows = "".join(f"{size},{size * 900}\n" for size in range(50, 100))
    for name in ("houses", "sold-since", "for-sale"):
        (folder / f"{name}.csv").write_text("size,price\n" + rows)
    commands = blocks("README.md", "Tables, text and files")[0][1].splitlines()
    assert [main(shlex.split(line)[1:]) for line in commands] == [0, 0, 0]
    assert np.loadtxt("prices.csv", skiprows=1)[10] == pytest.approx(54_000, rel=0.01)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.is_file()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_reference_has_every_export():
    reference = (ROOT / "docs/api.md").read_text("utf-8")
    names = [*torch_bls.__all__, *(f"cloud.{name}" for name in torch_bls.cloud.__all__)]
    names += [f"fleet.{name}" for name in fleet.__all__]
    assert [name for name in names if f"`{name}" not in reference] == []


@pytest.mark.parametrize(
    "name",
    ["fit", "load", "BLS", "Summary", "LocalRidgeSolver", "OutsourcedRidgeSolver", "fleet.Plan"],
)
def test_the_example_in_a_docstring(name):
    names = {"torch": torch, "torch_bls": torch_bls}
    text = attrgetter(name)(torch_bls).__doc__
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed


def test_every_public_name_has_a_signature_and_a_docstring():
    modules = (torch_bls, torch_bls.cloud, fleet, sklearn, datasets)
    public = [getattr(module, name) for module in modules for name in module.__all__]
    for owner in (
        torch_bls.BLS,
        torch_bls.Summary,
        fleet.Plan,
        sklearn.BLSClassifier,
        sklearn.BLSRegressor,
    ):
        public += [
            member
            for name, member in vars(owner).items()
            if not name.startswith(("_", "set_", "extra_"))
        ]
    assert [each for each in public if not each.__doc__] == []
    for each in public:
        function = vars(each).get("__init__") if inspect.isclass(each) else each
        assert not inspect.isfunction(function) or "**" not in str(inspect.signature(function))
