"""Models on a device, beside the same on the CPU."""

import copy
import threading

import numpy as np
import pandas as pd
import pytest
import torch

import torch_bls
from tests.support.clouds import outsourced
from tests.support.kinds import KINDS, part, problem


def with_rules():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(3000, 4)), columns=list("abcd"))
    y = 3.0 * (table.a > 0.3) * (table.b > 0) + 2.0 * (table.c > 1) + 0.2 * rng.normal(size=3000)
    return table, y.to_numpy(), {"enhancement_nodes": 300, "seed": 0}


def assert_alike(model, other, x, tolerance=0.02):
    scores, others = (each.transform(x).cpu() @ each.weight.cpu() for each in (model, other))
    assert (scores - others).norm() < tolerance * others.norm()


@pytest.mark.parametrize("kind", [*KINDS, "rules"])
def test_a_fit_is_as_on_the_cpu(kind, device, tmp_path):
    x, y, options = with_rules() if kind == "rules" else problem(kind)
    first, rest = (
        (part(x, rows), y[rows]) for rows in (np.arange(len(y)) % 4 > 0, slice(0, None, 4))
    )
    here, there = (torch_bls.fit(first, device=each, **options) for each in ("cpu", device))
    assert there.weight.device == device and there.recipe == here.recipe
    assert kind != "rules" or there.recipe["rule_nodes"]
    assert_alike(there, here, x)
    for model in (here, there):
        model.partial_fit(rest).add_nodes((x, y), enhancement_nodes=10)
    assert_alike(there, here, x)
    assert len(there.predict(x)) == len(y)
    assert (there.unfamiliarity(x).cpu() - here.unfamiliarity(x)).abs().mean() < 0.05
    there.save(tmp_path / "model", training_state=True)
    assert_alike(
        torch_bls.load(tmp_path / "model", device=device).partial_fit(rest),
        here.partial_fit(rest),
        x,
    )


@pytest.mark.parametrize("precision", ["double", "mixed"])
def test_a_model_that_is_moved_learns_where_it_is(precision, device):
    x, y, options = problem("classes")
    solver = torch_bls.LocalRidgeSolver(precision)
    model = torch_bls.BLS(solver=solver, **options).to(device).fit((x[:300], y[:300]))
    assert model.weight.device == device
    unmoved = copy.deepcopy(model)
    for place, rows in ((torch.device("cpu"), slice(300, 360)), (device, slice(360, None))):
        model.to(place)
        assert model._fitted.state.sums.gram.device == place
        assert model.partial_fit((x[rows], y[rows])).weight.device == place
        unmoved.partial_fit((x[rows], y[rows]))
    assert_alike(model, unmoved, x)


@pytest.mark.parametrize("protocol", ["rotation", "sharing", "paper"])
def test_a_client_on_the_device(protocol, device):
    x, y, options = problem("classes")
    solver = outsourced(protocol=protocol)
    model = torch_bls.fit((x, y), device=device, solver=solver, ridge=1.0, **options)
    assert_alike(model, torch_bls.fit((x, y), ridge=1.0, **options), x)


def test_summaries_and_sampled_sums(device):
    x, y, options = problem("classes")
    here, there = (
        torch_bls.fit((x, y), device=each, gram_rows=200, **options) for each in ("cpu", device)
    )
    assert_alike(there, here, x)
    assert_alike(
        there.fit_summary(there.summarise((x, y))), here.fit_summary(here.summarise((x, y))), x
    )


@pytest.mark.usefixtures("tf32")
@pytest.mark.parametrize("kind", ["values", "images", "series"])
def test_a_fit_with_tf32(kind, device):
    x, y, options = problem(kind)
    here, there = (torch_bls.fit((x, y), device=each, **options) for each in ("cpu", device))
    assert_alike(there, here, x, tolerance=0.05)


def test_work_stays_on_the_callers_thread(simulation, digits):
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        data = digits.x, digits.y
        model = torch_bls.fit(
            data, device=simulation.DEVICE, enhancement_nodes=1100, features="random"
        )
        model.predict(digits.x)
        torch_bls.fit(data, device=simulation.DEVICE, enhancement_nodes=50, solver=outsourced())
    finally:
        torch.set_num_threads(threads)
    assert set(simulation.operations_by_thread) == {threading.current_thread()}


def test_blocks_are_large(simulation):
    x = torch.rand(1024, 1, 28, 28)
    layer = torch_bls.ConvFeatureLayer(1, 32)
    model = torch_bls.fit((x[:64], torch.arange(64) % 2), features=layer, enhancement_nodes=20)
    model.to(simulation.DEVICE)
    simulation.operations_by_thread.clear()
    model.predict(x[:256])
    assert simulation.operations_by_thread.total() < 200


def test_a_backbone_follows_its_model(device):
    x, y, _ = problem("classes")
    model = torch_bls.BLS(features=torch.nn.Linear(5, 8), enhancement_nodes=10).to(device)
    assert {each.device for each in model.fit((x, y)).parameters()} == {device}
