"""Run under torchrun by test_data_parallel.py. Each rank checks what it got."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
import torch.distributed as dist

import torch_bls
from tests.laws.stories import input_kind, outputs_of, story_of
from tests.support.clouds import SOLVERS, outsourced
from tests.support.data import from_scratch, relative_error
from torch_bls.auto.search import pilot
from torch_bls.nn.dilated import SeriesConvLayer
from torch_bls.training import late_levels

# The usual numbers of filters and of a pilot's nodes would take most of the time.
SeriesConvLayer.__init__.__defaults__ = (16,)
pilot._NODES = 32

dist.init_process_group("gloo")
rank = dist.get_rank()
torch.manual_seed(0)
y = torch.randint(4, (6000,))
x = torch.randn(6000, 6) + torch.eye(6)[y]
settings = {"enhancement_nodes": 50, "seed": 0}

if rank == 0:  # a process group that merely exists changes nothing, or this would hang
    assert torch_bls.fit((x[:99], y[:99]), **settings).report.rows == 99

for targets in (y, x[:, 0] * x[:, 1]):
    alone = torch_bls.fit((x, targets), **settings)
    shared = torch_bls.fit((x[rank::2], targets[rank::2]), distributed=True, **settings)
    assert shared.ridge == alone.ridge and relative_error(shared(x), alone(x)) < 1e-5


def assert_same(shared, alone, inputs):
    assert shared.recipe == alone.recipe, (shared.recipe, alone.recipe)
    assert shared.ridge == alone.ridge
    assert shared._predictor.form == alone._predictor.form  # which has each level's spelling
    actual, expected = outputs_of(shared, inputs), outputs_of(alone, inputs)
    torch.testing.assert_close(actual, expected, atol=2e-3, rtol=0)


def assert_dealing_changes_nothing(inputs, targets, first_rows, **options):
    """Neither in a fit on the first rows, nor in an increment with the rest."""
    own = slice(rank, first_rows, 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        alone = torch_bls.fit((inputs[:first_rows], targets[:first_rows]), **options)
        shared = torch_bls.fit((inputs[own], targets[own]), distributed=True, **options)
        assert_same(shared, alone, inputs[-200:])
        for model in (alone, shared):
            model.partial_fit((inputs[first_rows:], targets[first_rows:]))
        assert_same(shared, alone, inputs[-200:])


for seed, first_rows in ((0, 400), (1, 120), (8, 700), (2, 120), (4, 400), (5, 120)):
    story = story_of(seed)
    assert_dealing_changes_nothing(story.x, story.y, first_rows, **story.settings)

story = story_of(next(seed for seed in range(1000) if input_kind(seed) == "text"))
assert_dealing_changes_nothing(story.x, story.y, 400, **story.settings)

jumps = np.random.default_rng(0).uniform(-1, 1, (2600, 4))
heights = 3.0 * (jumps[:, :3] > -0.4).all(axis=1)
assert_dealing_changes_nothing(jumps, heights, 2400, enhancement_nodes=200, seed=0)  # with rules

# A rare class; levels that come in a later window; and digits that only one rank shows to be codes.
late_levels.WINDOW_ROWS = 1000
rng = np.random.default_rng(0)
shops = rng.integers(np.linspace(10, 600, 9000).astype(int))
table = pd.DataFrame({"shop": [f"s{shop}" for shop in shops], "u": rng.normal(size=9000)})
table["code"] = np.where(np.arange(9000) == 1, "007", rng.integers(50, size=9000).astype(str))
is_rare = table["u"] + rng.normal(size=600)[shops] > 2.5
assert_dealing_changes_nothing(table, is_rare.to_numpy(), 8600, **settings)

# Uneven shards with no class in common, and ranks whose generators differ.
torch.manual_seed(rank)
mine = (y == 3) == (rank == 0)
for solver in ("double", "mixed"):
    model = torch_bls.fit(
        (x[mine], y[mine]),
        enhancement_nodes=50,
        solver=SOLVERS[solver](),
        ridge=10,
        distributed=True,
    )
    assert relative_error(model.weight, from_scratch(model, x, y)) < 1e-3
model.add_nodes((x, y), enhancement_nodes=5)

poisoned = [(x, y), (x / (1 - rank), y)]
with pytest.raises(ValueError if rank else torch_bls.BLSError, match="batch 1 holds NaN"):
    torch_bls.fit(poisoned, distributed=True, **settings)
with pytest.raises(ValueError, match="differ in enhancement_nodes"):
    torch_bls.fit((x, y), enhancement_nodes=5 + rank, distributed=True)
with pytest.raises(ValueError, match="differ in input shape"):
    torch_bls.fit((x[:, rank:], y), distributed=True)
with pytest.raises(ValueError, match="cannot take gram_rows"):
    torch_bls.fit((x, y), gram_rows="auto", distributed=True)
with pytest.raises(ValueError, match="several workers"):
    torch_bls.fit((x, y), solver=outsourced(), distributed=True)

dist.destroy_process_group()
print("passed")
