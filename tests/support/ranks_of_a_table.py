"""Run under torchrun by test_data_parallel.py: a table whose shops open one after another."""

import pickle
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
import torch.distributed as dist

import torch_bls
from tests.support.data import batches, exact_weight, relative_error
from torch_bls.auto import sampling
from torch_bls.data.tables import stacking
from torch_bls.training import late_levels

SETTINGS = {"enhancement_nodes": 20, "normalise": "column", "seed": 0}
# So that a few thousand rows are far more than any sample holds.
sampling.CALIBRATION_ROWS = 500
sampling.LARGER_ROWS = 1000
late_levels.WINDOW_ROWS = 1000
stacking._MOST_VALUES = 1000

warnings.filterwarnings("ignore", "The model leaves out the column")
warnings.filterwarnings("error", "The column 'shop' has levels")
dist.init_process_group("gloo")
own = slice(dist.get_rank(), None, 2)


def table(rows):
    """Its last shop has only the last thirty rows."""
    rng = np.random.default_rng(0)
    shops = rng.integers(5, size=rows)
    shops[-30:] = 5
    x = pd.DataFrame({"shop": [f"Shop {shop}" for shop in shops], "u": rng.normal(size=rows)})
    x["id"] = [f"row-{row}" for row in range(rows)]
    return x, x["u"].to_numpy() + 3 * shops + 0.1 * rng.normal(size=rows)


def fit_with_traffic(data):
    """The model, and the bytes that this rank sent."""
    with (
        mock.patch.object(dist, "all_gather_object", wraps=dist.all_gather_object) as gather,
        mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as reduce,
    ):
        model = torch_bls.fit(data, distributed=True, **SETTINGS)
    gathered = sum(len(pickle.dumps(call.args[1])) for call in gather.call_args_list)
    return model, gathered + sum(call.args[0].nbytes for call in reduce.call_args_list)


for is_read_once in (False, True):
    traffic = []
    for rows in (5000, 25_000):
        x, y = table(rows)
        shard = batches(x[own], y[own], 1000)
        model, sent = fit_with_traffic(iter(shard) if is_read_once else shard)
        traffic.append(sent)
        assert relative_error(model.weight, exact_weight(model, x, y)) < 2e-3
        assert np.abs(model.predict(x[-30:]).numpy() - y[-30:]).mean() < 0.2
        assert "Shop 5" in model._predictor.form.schema.columns[0].levels
    assert traffic[1] < 1.1 * traffic[0], traffic

# One shard after the other, each with more late rows than can wait, and with shops of its own.
x, y = table(12_000)
late = np.repeat([7, 6, 8, 9, 6, 10], [100, 100, 1800, 100, 100, 1800])
late[-1] = 7  # which only the first rank has often enough to notice
places = np.r_[4000:6000, 10_000:12_000]
x.loc[places, "shop"] = [f"Shop {shop}" for shop in late]
y[places] = x["u"][places] + 3 * late
half = slice(6000 * dist.get_rank(), 6000 * (dist.get_rank() + 1))
for precision, tolerance in (("double", 2e-3), ("mixed", 0.05)):
    solver = torch_bls.LocalRidgeSolver(precision)
    shard = iter(batches(x[half], y[half], 1000))
    model = torch_bls.fit(shard, distributed=True, solver=solver, ridge=10, **SETTINGS)
    assert relative_error(model.weight, exact_weight(model, x, y)) < tolerance
    assert np.abs(model.predict(x).numpy() - y).max() < 1

x, y = table(5000)
alone = torch_bls.fit((x, y), **SETTINGS)
shared = torch_bls.fit((x[own], y[own]), distributed=True, **SETTINGS)
assert (shared.recipe, shared.ridge) == (alone.recipe, alone.ridge)
torch.testing.assert_close(shared(x), alone(x), atol=2e-3, rtol=0)

# Among thousands of numbers that are written as text, one rank alone has a word.
x["u"] = x["u"].round(5).astype(str)
x.loc[4001, "u"] = "lost"
with pytest.warns(UserWarning, match="also has 'lost'"):
    shared = torch_bls.fit((x[own], y[own]), distributed=True, **SETTINGS)
assert shared.recipe["columns"]["u"] == "number"

dist.destroy_process_group()
print("passed")
