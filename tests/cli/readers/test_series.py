from pathlib import Path

import numpy as np
import pytest

from torch_bls.cli.readers.series import is_series, labelled_series

pytestmark = pytest.mark.filterwarnings("default::UserWarning")

KINDS = np.arange(20) % 2
rng = np.random.default_rng(0)
WAVES = [
    np.sin(np.arange(20 + row % 5) * (0.3 + kind) + rng.uniform(0, 6, (2, 1))).round(3)
    for row, kind in enumerate(KINDS)
]
SMALL = ("--enhancement-nodes", 20, "--seed", 0, "--save", "m")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_ts(name, tag, targets):
    lines = ["# Waves", "@problemName waves", "@dimensions 2", tag, "@data"]
    for wave, target in zip(WAVES, targets, strict=True):
        channels = [",".join(map(str, channel)) for channel in wave]
        lines.append(":".join([*channels, *target]))
    Path(name).write_text("\n".join(lines))


def test_a_ts_file_of_channels_and_unequal_lengths(command, refusal):
    labels = np.array(["Slow", "Fast"])[KINDS].tolist()
    write_ts("t.ts", "@classLabel true Slow Fast", [[label] for label in labels])
    write_ts("new.ts", "@classLabel false", [[]] * 20)
    assert command("train", "t.ts", *SMALL)["test"]["rows"] == 4
    assert command("evaluate", "m", "t.ts")["accuracy"] == 1
    assert command("predict", "m", "new.ts")["predictions"] == labels
    Path("one.ts").write_text("@classLabel false\n@data\n1,2,3")
    assert "1 channel(s), but the model reads 2" in refusal("predict", "m", "one.ts")
    assert "only predict" in refusal("train", "new.ts")
    assert "unequal lengths" in refusal("train", "t.ts", "--feature-nodes", 10)


@pytest.mark.full
def test_whole_targets_stay_a_regression(command):
    write_ts("t.ts", "@targetLabel true", [[str(kind)] for kind in KINDS])
    assert command("train", "t.ts", "--test", "t.ts", *SMALL)["task"] == "regression"


@pytest.mark.full
@pytest.mark.parametrize(("channels", "steps"), [(1, 6), (12, 17), (30, 16)])
def test_time_is_the_last_axis_whatever_the_shape(channels, steps, command):
    for name, length in (("t.ts", steps), ("longer.ts", steps + 3)):
        lines = ["@classLabel true 0 1", "@data"]
        for kind in KINDS:
            values = 3 * kind + np.random.default_rng(len(lines)).normal(size=(channels, length))
            texts = [",".join(map(str, channel)) for channel in values]
            lines.append(":".join([*texts, str(kind)]).replace(",", ",?,", channels == 1))
        Path(name).write_text("\n".join(lines))
    assert command("train", "t.ts", "--test", "longer.ts", *SMALL)["test"]["accuracy"] > 0.7


@pytest.mark.filterwarnings("ignore:.*timestamps")
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a_TRAIN.tsv", "1\t0.5\tNaN\t2\n-1\t3\t4\tNaN\n"),
        ("a_TRAIN.txt", "  1.0000000e+00  0.5 NaN 2\r\n -1.0000000e+00  3 4\r\n"),
        ("a.ts", "% old\n@CLASSLABEL TRUE 1 -1\n@data\n0.5,?,2:1\n\n3,4:-1\n"),
        (
            "a.ts",
            "@timeStamps true\n@classLabel true 1 -1\n@data\n"
            "(2020-01-01 10:00,0.5),(2020-01-01 11:00,?),(2020-01-01 12:00,2):1\n(0,3),(1,4):-1",
        ),
    ],
)
def test_every_spelling_reads_alike(name, text):
    Path(name).write_text(text)
    assert is_series(Path(name), {})
    x, y = labelled_series(Path(name), {})
    np.testing.assert_array_equal(x, [[[0.5, np.nan, 2]], [[3, 4, np.nan]]])
    assert y.tolist() == [1, -1]


@pytest.mark.parametrize("header", [range(10), ["label", *range(400, 490, 10)], "abcdefghij"])
def test_a_tsv_file_with_a_header_is_a_table(header):
    Path("a_TRAIN.tsv").write_text("\t".join(map(str, header)) + "\n1" + "\t0.5" * 9)
    assert not is_series(Path("a_TRAIN.tsv"), {})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("1,2:a\n1,x:a", "line 4: 'x' is no number"),
        ("1,2:a\n1,2:3,4:a", "line 4, has 2 channel"),
        ("1,2:a\n1,2", "line 4, has 0 channel"),
        ("1,inf:a", "line 3, holds infinity"),
        ("?,?:a", "line 3, has a series of only gaps"),
        ("", "no series"),
    ],
)
def test_refusals(data, message, refusal):
    Path("t.ts").write_text("@classLabel true a\n@data\n" + data)
    assert message in refusal("train", "t.ts")


@pytest.mark.parametrize(
    ("name", "header"),
    [
        ("t.tsv", range(400, 500, 10)),
        ("t.tsv", [*range(400, 490, 10), "label"]),
        ("t.tsv", [7, 3, 9, 1, 5, 8, 2, 6, 4, "label"]),
        ("t_TRAIN.tsv", [*range(9), "label"]),
    ],
)
def test_a_header_may_begin_with_numbers(name, header):
    rows = [[kind, *wave[0, :9]] for kind, wave in zip(KINDS, WAVES, strict=True)]
    lines = ["\t".join(map(str, row)) for row in [header, *rows]]
    Path(name).write_text("\n".join(lines))
    assert not is_series(Path(name), {})
    Path(name).write_text("\n".join(lines[1:]))
    assert is_series(Path(name), {})


def test_a_model_knows_its_own_header_of_numbers(command):
    header = [7157, 672, 1956, 5290, 348, 4609, 207, 3845, 1029, 999]
    rows = [header, *(wave[0, :10] for wave in WAVES)]
    Path("t.tsv").write_text("\n".join("\t".join(map(str, row)) for row in rows))
    command("train", "t.tsv", "--target", 999, *SMALL)
    assert command("evaluate", "m", "t.tsv")["rows"] == len(WAVES)
    assert len(command("predict", "m", "t.tsv")["predictions"]) == len(WAVES)


def test_a_series_of_another_length_than_the_declared_one_is_named():
    tags = "@equalLength true\n@seriesLength 3\n@classLabel true a b\n@data\n"
    Path("t.ts").write_text(tags + "1,2,3:a\n1,2:b\n")
    with pytest.warns(UserWarning, match="line 6, does not have the 3 steps"):
        labelled_series(Path("t.ts"), {})


def test_whole_labels_that_seldom_repeat_may_be_quantities():
    lines = [f"{100 + 7 * row}\t0.5\t0.1\t0.7\n" for row in range(20)]
    Path("t_TRAIN.tsv").write_text("".join(lines))
    with pytest.warns(UserWarning, match="--task regression"):
        labelled_series(Path("t_TRAIN.tsv"), {})
