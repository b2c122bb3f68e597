"""A damaged or crafted model file is refused, in memory that is in proportion to it."""

import json

import numpy as np
import pytest
import safetensors.torch
import torch

import torch_bls
from tests.support.fuzzing import rewritten
from tests.support.released_models import IMAGES, NAMES, TABLE
from tests.support.workers import ROOT, forked

RELEASED = ROOT / "tests/fixtures/release-1"


@pytest.fixture
def path(tmp_path):
    model = torch_bls.fit((TABLE, NAMES), feature_nodes=4, enhancement_nodes=5, seed=0)
    model.save(tmp_path / "model", training_state=True)
    return tmp_path / "model"


@pytest.mark.parametrize("flips", [40, pytest.param(300, marks=pytest.mark.full)])
def test_no_flipped_bit_goes_unnoticed(flips, path):
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    for place in rng.integers(len(whole), size=flips):
        damaged = bytearray(whole)
        damaged[place] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        with pytest.raises(ValueError):
            torch_bls.load(path)


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_weights_that_are_not_finite(path, value):
    model = torch_bls.load(path)
    model.readout.weight[0, 0] = value
    with pytest.raises(ValueError, match="NaN or infinity"):
        model.save(path)
    for file in (path, RELEASED / "strings.safetensors"):
        path.write_bytes(rewritten(file, lambda tensors, _: tensors["readout.weight"].fill_(value)))
        with pytest.raises(ValueError, match="NaN or infinity"):
            torch_bls.load(path)


def test_kept_images_of_another_size(tmp_path):
    def crop(tensors, _):
        kept = [name for name in tensors if name.startswith("training.") and name.endswith(".x")]
        assert kept
        for name in kept:
            tensors[name] = tensors[name][..., 1:, 1:].contiguous()

    path = tmp_path / "model"
    model = torch_bls.fit((IMAGES, NAMES), features="conv", enhancement_nodes=5, seed=0)
    model.save(path, training_state=True)
    path.write_bytes(rewritten(path, crop))
    with pytest.raises(ValueError, match="the kept rows do not fit the input"):
        torch_bls.load(path)


@pytest.mark.full
def test_no_shape_is_believed_before_it_is_checked(tmp_path):
    torch_bls.fit((IMAGES, NAMES), features="conv", seed=0).save(conv := tmp_path / "conv")
    (folder := tmp_path / "crafted").mkdir()
    count = 0
    for file in (RELEASED / "grown.safetensors", RELEASED / "conv.safetensors", conv):
        for name, tensor in safetensors.torch.load_file(file).items():
            for axis in range(tensor.ndim):
                shape = [0] * max(2, tensor.ndim)
                shape[axis] = 300_000_000
                empty = {name: torch.zeros(shape, dtype=tensor.dtype)}
                crafted = rewritten(file, lambda tensors, _, empty=empty: tensors.update(empty))
                (folder / str(count := count + 1)).write_bytes(crafted)
    code = "import sys; from tests.support.fuzzing import refuse_all; refuse_all(sys.argv[1])"
    assert json.loads(forked("-c", code, folder)) == count > 50
