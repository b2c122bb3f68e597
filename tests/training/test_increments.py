import copy

import numpy as np
import pandas as pd
import pytest
import torch

import torch_bls
from tests.support.clouds import SOLVERS, Dishonest, Recorder, outsourced
from tests.support.data import batches, exact_weight, from_scratch, relative_error
from torch_bls.ridge import blas


def fit(data, **settings):
    return torch_bls.fit(data, **{"enhancement_nodes": 150, "ridge": 1.0, "seed": 0, **settings})


def assert_exact(model, x, y, tolerance=1e-3):
    assert relative_error(model.weight, from_scratch(model, x, y)) < tolerance
    assert model.report.rows == len(x)


@pytest.mark.parametrize("solver", SOLVERS)
def test_rows_classes_and_nodes_in_any_order_give_the_ridge_solution(digits, solver):
    order = (digits.y < 3).int().argsort(stable=True)  # the lowest classes come last
    x, y = digits.x[order], digits.y[order]
    model = fit((x[:400], y[:400]), solver=SOLVERS[solver]())
    assert_exact(model.add_nodes((x[:400], y[:400]), enhancement_nodes=40), x[:400], y[:400])
    assert_exact(model.partial_fit((x[400:700], y[400:700])), x[:700], y[:700])
    assert len(model.classes) == 7
    assert_exact(model.partial_fit(iter(batches(x[700:], y[700:], 64))), x, y)
    before = model.transform(x)
    assert_exact(model.add_nodes(digits.train, feature_nodes=15, enhancement_nodes=30), x, y)
    assert_exact(model.add_nodes(iter([digits.train]), feature_nodes=5), x, y)
    assert torch.equal(model.transform(x)[:, :291], before)
    assert (model.feature_nodes, model.enhancement_nodes, model.ridge) == (120, 220, 1.0)
    assert digits.accuracy(model) > 0.96


def test_single_rows_update_the_factor_without_drift(digits, monkeypatch):
    model = fit(digits.head(300), dtype=torch.float64)
    with monkeypatch.context() as patch:
        patch.delattr(blas, "potrf")
        for row in range(300, 340):
            model.partial_fit((digits.x[row : row + 1], digits.y[row : row + 1]))
    assert_exact(model, *digits.head(340), tolerance=1e-9)
    model.add_nodes(digits.head(340), enhancement_nodes=9)
    assert_exact(model, *digits.head(340), tolerance=1e-9)


def test_added_nodes_reuse_the_gram_matrix_and_its_factor(digits, monkeypatch):
    model, sizes = fit(digits.train), []
    for name in ("syrk", "potrf"):
        real = getattr(blas, name)
        spy = lambda C, *a, real=real, **k: sizes.append(len(C)) or real(C, *a, **k)  # noqa: E731
        monkeypatch.setattr(blas, name, spy)
    model.add_nodes(digits.train, enhancement_nodes=20)
    assert set(sizes) == {20}


def test_a_regression_grows_too():
    x = np.random.default_rng(0).uniform(-2, 2, (900, 2))
    y = 1000 + np.sin(2 * x[:, 0]) * x[:, 1]
    model = fit((x[:30], y[:30]), enhancement_nodes=5, ridge=1e-3)
    model.partial_fit((x[30:], y[30:])).add_nodes((x, y), enhancement_nodes=300, ridge="auto")
    assert np.abs(model.predict(x).numpy() - y).mean() < 0.05 and model.ridge != 1e-3


def test_partial_fit_on_an_unfitted_model_is_the_first_fit(digits):
    model = torch_bls.BLS(enhancement_nodes=100, seed=0)
    for batch in batches(*digits.train, 400):
        model.partial_fit(batch)
    assert_exact(model, *digits.train)


@pytest.mark.parametrize("protocol", ["rotation", "paper"])
def test_only_the_new_rows_are_sent(digits, protocol):
    model = fit(digits.head(900), solver=outsourced(cloud := Recorder(), protocol))
    cloud.requests.clear()
    model.partial_fit((digits.x[900:], digits.y[900:]))
    assert sum(map(len, cloud.sent("accumulate", "chunk"))) == 300


@pytest.mark.parametrize("chunk_rows", [16, 4096])
def test_an_increment_too_small_to_hide_is_refused_before_it_is_sent(digits, chunk_rows):
    model = fit(
        digits.head(300),
        solver=outsourced(cloud := Recorder(), chunk_rows=chunk_rows, wire_bits=16),
    )
    cloud.requests.clear()
    with pytest.raises(ValueError, match="min_increment_rows"):
        model.partial_fit(digits.head(255))
    assert not cloud.sent("accumulate", "chunk")
    bold = fit(digits.head(300), solver=outsourced(min_increment_rows=1, wire_bits=16))
    assert_exact(bold.partial_fit((digits.x[300:302], digits.y[300:302])), *digits.head(302))


def test_a_lost_job_is_reported_and_add_nodes_still_works(digits):
    model = fit(digits.train, solver=outsourced(cloud := Recorder(), wire_bits=16))
    cloud.inner.close()
    with pytest.raises(torch_bls.CloudError, match="no longer holds this model's job"):
        model.partial_fit(digits.train)
    assert_exact(model.add_nodes(digits.train, enhancement_nodes=10), *digits.train)


def test_the_worker_holds_one_job_per_model_until_the_state_is_dropped(digits):
    model = fit(digits.head(300), solver=outsourced(cloud := Recorder(), wire_bits=16))
    model.partial_fit(digits.head(300)).fit(digits.train).add_nodes(digits.train, feature_nodes=2)
    assert len(cloud.inner._worker.jobs) == 1
    model.drop_training_state()
    assert len(cloud.inner._worker.jobs) == 0


@pytest.mark.parametrize("solver", SOLVERS)
def test_add_nodes_notices_other_data(digits, solver):
    (x, y), model = digits.train, fit(digits.train, solver=SOLVERS[solver]())
    pixel = x.clone()
    pixel[700, 3, 3] += 1
    for other in ((x[1:], y[1:]), (pixel, y), (x, y.roll(1))):
        with pytest.raises(ValueError, match="other data"):
            model.add_nodes(other, enhancement_nodes=10)
    assert model.enhancement_nodes == 150
    assert_exact(model.add_nodes((x.flip(0).byte(), y.flip(0)), enhancement_nodes=10), x, y)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_failed_increment_leaves_the_model_and_its_state_as_they_were(digits, solver):
    model = fit(digits.head(600), solver=SOLVERS[solver]())
    before = model(digits.test_x)
    poisoned = [(digits.x, digits.y + 5)] * 6 + [(digits.x / 0, digits.y)]
    with pytest.raises(ValueError, match="batch 6"):
        model.partial_fit(poisoned)
    assert torch.equal(model(digits.test_x), before)
    assert_exact(model.partial_fit((digits.x[600:], digits.y[600:])), *digits.train)


def test_nothing_unverified_reaches_a_model(digits):
    model = fit(
        digits.head(600),
        solver=outsourced(cloud := Dishonest(None, lambda W, _: 2 * W), wire_bits=16),
    )
    before, cloud.op = model.weight.clone(), "solve"
    for call in (model.partial_fit, model.fit):
        with pytest.raises(torch_bls.VerificationError):
            call(digits.train)
    assert torch.equal(model.weight, before)


def test_the_training_state_can_be_dropped_and_is_never_in_the_state_dict(digits):
    model = fit(digits.train)
    assert max(tensor.numel() for tensor in model.state_dict().values()) < 251**2 / 4
    with pytest.raises(ValueError, match="training state"):
        model.drop_training_state().partial_fit(digits.train)
    model.add_nodes(digits.train, enhancement_nodes=5, solver=outsourced(wire_bits=16))
    assert model.report.protocol == "rotation"
    assert_exact(model, *digits.train)


def test_a_copy_learns_apart_from_its_original(digits):
    model = fit(digits.head(600))
    twin = copy.deepcopy(model)
    assert_exact(twin.partial_fit((digits.x[600:], digits.y[600:])), *digits.train)
    assert_exact(model.partial_fit((digits.x[600:605], digits.y[600:605])), *digits.head(605))


@pytest.mark.filterwarnings("ignore:The column 'shop' has levels")
@pytest.mark.parametrize("solver", ["double", "mixed", "rotation", "sharing"])
def test_a_late_level_gets_the_rows_that_came_before_its_column(solver):
    rng = np.random.default_rng(0)
    shops = [f"s{shop}" for shop in rng.integers(80, size=900)]
    shops[:2] = ["north"] * 2
    shops[300] = "south"
    shops[600:660] = ["north", "south"] * 30
    x = pd.DataFrame({"shop": shops, "z": rng.normal(size=900)})
    y = x["z"].to_numpy() + 5 * (x["shop"] == "south").to_numpy()
    y = y + rng.normal(size=900)
    solver = outsourced(protocol="sharing") if solver == "sharing" else SOLVERS[solver]()
    model = fit((x[:600], y[:600]), solver=solver, ridge="auto", normalise="column")
    model.partial_fit((x[600:], y[600:]))
    assert relative_error(model.weight, exact_weight(model, x, y)) < 2e-3


@pytest.mark.filterwarnings("ignore:Rounding the rows")
def test_nodes_are_not_added_to_rounded_sums(tmp_path):
    x = np.random.default_rng(0).normal(size=(800, 4)).astype("f4")
    y = x[:, 0] * x[:, 1] > 0
    model = fit((x, y), solver=outsourced(wire_bits=4), ridge=100.0)
    model.save(tmp_path / "model", training_state=True)
    grown = torch_bls.load(tmp_path / "model").add_nodes((x, y), enhancement_nodes=30, ridge=0.1)
    assert_exact(grown, x, y)
