"""`decay=` and `keep_rows=False`."""

import numpy as np
import pytest
import safetensors.torch
import torch

import torch_bls
from tests.support.clouds import Recorder, outsourced
from tests.support.data import relative_error
from tests.support.kinds import part, problem
from torch_bls.data.balance import Balance
from torch_bls.data.rows import effective_count, scrambled, unscrambled

SMALL = {"feature_nodes": 5, "enhancement_nodes": 40, "seed": 0}


def rows(count, seed, is_turned=False):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(count, 5)).astype("f4")
    y = (x[:, :3] + 0.3 * rng.normal(size=(count, 3))).argmax(axis=1)
    return x, (y + is_turned) % 3


def error_of(model, parts, weights):
    """Of its scores, against a weighted ridge regression on its nodes."""
    x, y = (np.concatenate(each) for each in zip(*parts, strict=True))
    weight = np.repeat(weights, [len(own) for _, own in parts])[:, None]
    A = model.transform(x).double().numpy()
    gram = A.T @ (A * weight) + model.ridge * np.eye(A.shape[1])
    W = np.linalg.solve(gram, A.T @ (np.eye(3)[y] * weight))
    return relative_error(A @ model.weight.numpy(), A @ W)


@pytest.mark.parametrize("way", ["double", "mixed", "rotation", "sharing", "paper"])
def test_decay_multiplies_the_weight_of_earlier_rows(way, tmp_path):
    if way in ("double", "mixed"):
        solver = torch_bls.LocalRidgeSolver(way)
    else:
        solver = outsourced(protocol=way, wire_bits=16 if way == "rotation" else None)
    parts = [rows(300, seed, seed % 2) for seed in range(4)]
    model = torch_bls.fit(parts[0], solver=solver, **SMALL)
    model.partial_fit(parts[1], decay=0.5).partial_fit(parts[2], decay=0.01)
    assert error_of(model, parts[:3], [0.005, 0.01, 1]) < 3e-3
    if way != "paper":
        model.save(tmp_path / "model", training_state=True)
        model = torch_bls.load(tmp_path / "model")
    model.partial_fit(parts[3])
    assert model.report.rows == 1200
    assert error_of(model, parts, [0.005, 0.01, 1, 1]) < 3e-3


@pytest.mark.parametrize("count", [10, 100])
def test_a_young_stream_fades_too(count):
    parts = [rows(count, 0), rows(2, 1), rows(count, 2)]
    model = torch_bls.BLS(ridge=0.1, **SMALL)
    for number, own in enumerate(parts):
        model.partial_fit(own, decay=0.5)
        assert error_of(model, parts[: number + 1], 0.5 ** np.arange(number, -1, -1)) < 1e-3


def test_a_workers_sums_stay_there_until_they_have_faded_far():
    cloud = Recorder()
    parts = [rows(300, seed, seed % 2) for seed in range(5)]
    model = torch_bls.fit(parts[0], solver=outsourced(cloud), **SMALL)
    operations = []
    for own in parts[1:]:
        seen = len(cloud.requests)
        model.partial_fit(own, decay=1e-5)
        operations.append({request.op for request in cloud.requests[seen:]})
        assert error_of(model, [own], [1]) < 0.03
    assert operations[0] == operations[1] != operations[2]


@pytest.mark.parametrize("options", [{}, {"class_weight": "balanced"}, {"gram_rows": 600}])
def test_the_estimate_and_the_probabilities_follow_the_rows_that_count(options):
    model = torch_bls.fit(rows(3000, 0), **SMALL, **options)
    model.partial_fit(rows(400, 1, is_turned=True), decay=0.001)
    x, y = rows(2000, 2, is_turned=True)
    accuracy = (model.predict(x).numpy() == y).mean()
    assert accuracy > 0.78
    assert model.report.estimated_score == pytest.approx(accuracy, abs=0.05)
    assert model.predict_proba(x).amax(dim=1).mean() == pytest.approx(accuracy, abs=0.05)


def test_tickets_can_be_turned_back_into_positions():
    words = np.random.default_rng(0).integers(2**64, size=100, dtype=np.uint64)
    assert (unscrambled(scrambled(words)) == words).all()


def test_wrong_decays_and_settings_are_refused():
    model = torch_bls.fit(rows(300, 0), **SMALL)
    for decay in (0, -1, 1.5, float("nan"), 1e-30):
        with pytest.raises(ValueError, match="decay"):
            model.partial_fit(rows(9, 1), decay=decay)
    with pytest.raises(ValueError, match="after fit_summary or a decay"):
        model.partial_fit(rows(9, 1), decay=0.9).add_nodes(rows(300, 0), feature_nodes=1)
    with pytest.raises(ValueError, match="paper's protocol"):
        torch_bls.BLS(keep_rows=False, solver=outsourced(protocol="paper"))


@pytest.mark.parametrize(
    "kind", ["names", "table", "text", pytest.param("series", marks=pytest.mark.full)]
)
def test_without_rows_a_file_has_only_sums(kind, tmp_path):
    x, y, options = problem(kind)
    model = torch_bls.BLS(keep_rows=False, **options)
    layers = []
    for places in np.split(np.arange(420), [30, 31, 200]):
        model.partial_fit((part(x, places), y[places]))
        model.save(tmp_path / "model", training_state=True)
        model = torch_bls.load(tmp_path / "model")
        names = safetensors.torch.load_file(tmp_path / "model")
        state = {name.removeprefix("training.") for name in names if name.startswith("training.")}
        assert state - {"sketch"} == {"gram", "rhs", "energy"}
        layers.append(model.nodes.matrix(torch.as_tensor(model.encode_table(x))))
    assert torch.equal(layers[0], layers[-1])
    assert (model.report.rows, model.report.estimated_score) == (420, None)


@pytest.mark.parametrize("protocol", [None, "rotation", "sharing"])
def test_without_rows_classes_in_turn_give_the_joint_weights(protocol):
    x, y = rows(1200, 0)
    parts = [(x[y < 2], y[y < 2]), (x[y == 2], y[y == 2])]
    solver = protocol and outsourced(protocol=protocol)
    model = torch_bls.BLS(keep_rows=False, solver=solver, **SMALL).partial_fit(parts[0])
    new_x, new_y = rows(500, 1)
    model.partial_fit(parts[1], validation=(new_x, new_y))
    assert error_of(model, parts, [1, 1]) < 0.02
    accuracy = (model.predict(new_x).numpy() == new_y).mean()
    assert model.report.estimated_score == pytest.approx(accuracy, abs=0.02)


def test_a_model_that_has_faded_away_is_not_the_one_that_is_judged():
    model = torch_bls.fit(rows(600, 0), time=True, **SMALL)
    model.partial_fit(rows(400, 1, is_turned=True), time=True, decay=0.001)
    assert model.report.estimated_score > 0.75


def test_probabilities_from_one_class_are_warned_of():
    x, y = rows(300, 0)
    model = torch_bls.BLS(keep_rows=False, **SMALL).partial_fit((x[y == 0], y[y == 0]))
    with pytest.warns(UserWarning, match="calibrated on one class"):
        model.partial_fit((x[y == 1], y[y == 1]))


def test_the_balance_shows_how_few_rows_have_come_to_weigh():
    even = Balance().after({0: 600.0, 1: 600.0}, {})
    weights = even.weights_for({2: 5.0})
    of_rows = np.repeat([1, weights[2]], [1200, 5])
    later = even.after({2: 5.0}, weights)
    assert even.gained_imbalance == 1
    assert later.gained_imbalance == pytest.approx(1205 / effective_count(of_rows))
