"""A layout states the kind of each layer, and an older one is upgraded to say the same."""

import json

import pytest
import safetensors.torch
import torch

import torch_bls
from tests.support.fuzzing import rewritten
from tests.support.workers import ROOT
from torch_bls.checkpoint.upgrade.layout import upgraded_layout

FIXTURES = ROOT / "tests/fixtures"
LAYER_KEYS = ("version", "normaliser", "blocks", "readout")


def layout_of(state):
    return json.loads(bytes(state["layout"].tolist()))


@pytest.mark.parametrize(
    ("name", "enhancement"),
    [
        ("release-1/regression", "plain"),
        ("release-2/conv", "remainder"),
        ("release-2/multilabel", "remainder"),
        ("release-3/table", "remainder"),
        ("release-3/conv", "low-rank"),
        ("release-4/rules-and-text", "remainder"),
        ("release-4/grown", "remainder"),
    ],
)
def test_an_upgraded_layout_is_the_one_that_is_written_today(name, enhancement):
    path = FIXTURES / f"{name}.safetensors"
    state = safetensors.torch.load_file(path)
    upgraded, _ = upgraded_layout(layout_of(state), state, None)
    today = layout_of(torch_bls.load(path).state_dict())
    assert today["blocks"][1]["layer"]["kind"] == enhancement
    for key in LAYER_KEYS:
        assert upgraded[key] == today[key]
    assert upgraded_layout(today, {}, None) == (today, {})


@pytest.mark.parametrize(
    "change",
    [
        lambda layout: layout.update(version=6),
        lambda layout: layout.pop("version"),
        lambda layout: layout["blocks"][1]["layer"].update(kind="low-rank"),
        lambda layout: layout["blocks"][1]["layer"].update(kind="other"),
        lambda layout: layout["blocks"][1]["layer"].pop("kind"),
        lambda layout: layout["blocks"][1].update(reads=[1]),
        lambda layout: layout["blocks"][1].update(reads=[0, 0]),
        lambda layout: layout["blocks"][2].update(kind="other"),
        lambda layout: layout["blocks"].pop(),
        lambda layout: layout["blocks"].reverse(),
        lambda layout: layout["normaliser"].update(fenced=True, warped=True),
        lambda layout: layout["normaliser"].update(kind="channels", channel_axis=None),
        lambda layout: layout["readout"].update(kind="values"),
    ],
)
def test_a_layout_that_does_not_fit_its_tensors_is_refused(change, tmp_path):
    path = tmp_path / "model"
    torch_bls.load(FIXTURES / "release-3/orthogonal.safetensors").save(path)

    def change_layout(tensors, _):
        layout = layout_of(tensors)
        change(layout)
        tensors["layout"] = torch.tensor(list(json.dumps(layout).encode()), dtype=torch.uint8)

    path.write_bytes(rewritten(path, change_layout))
    with pytest.raises(ValueError, match="damaged"):
        torch_bls.load(path)
