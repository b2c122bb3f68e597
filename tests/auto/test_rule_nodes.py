"""Rule nodes: what they compute, when a table gets them, and that they do not flatter it."""

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from sklearn.tree import DecisionTreeRegressor

import torch_bls
from tests.support.clouds import outsourced
from tests.support.data import exact_weight, relative_error
from torch_bls.auto.rules import trees
from torch_bls.auto.rules.branches import best_as_block

ROWS = 2400
SMALL = {"enhancement_nodes": 300, "seed": 0}


def steps(rows, seed=0, noise=0.5):
    """A target that jumps, which smooth nodes follow poorly."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (rows, 6)).astype("f4")
    y = 3.0 * (x[:, :3] > -0.4).all(axis=1) - 2.0 * ((x[:, 3] > 0.3) & (x[:, 0] < 0.5))
    return x, y + noise * rng.normal(size=rows)


@pytest.fixture(scope="module")
def model():
    return torch_bls.fit(steps(ROWS), **SMALL)


@pytest.mark.parametrize("seed", range(3))
def test_each_node_marks_the_rows_of_one_branch(seed):
    x, y = steps(300, seed)
    cuts = {column: trees._cuts(x[:, column]) for column in (0, 1, 3, 5)}
    ranks = np.stack([cuts[column].searchsorted(x[:, column]) for column in cuts], axis=1)
    grown = [
        DecisionTreeRegressor(max_leaf_nodes=leaves, random_state=seed).fit(ranks, y)
        for leaves in (2, 120, 40)
    ]
    branches = [each for tree in grown for each in trees._smaller_branches(tree.tree_, cuts)]
    layer = best_as_block(branches, 1000)
    reached = (layer.nodes_of(torch.from_numpy(x)) + layer.shares).round().numpy()

    paths = np.hstack([tree.decision_path(ranks).toarray()[:, 1:] for tree in grown])
    assert layer.nodes == 1 + 119 + 39
    assert len(layer.columns) > 1
    assert (reached[:, :, None] == paths[:, None]).all(axis=0).any(axis=1).all()
    assert np.linalg.matrix_rank(np.c_[reached, np.ones(300)]) == np.linalg.matrix_rank(paths)
    np.testing.assert_allclose(reached.mean(axis=0), layer.shares, atol=1e-6)
    best = best_as_block(branches, 30)
    assert torch.equal(
        best.nodes_of(torch.from_numpy(x)), layer.nodes_of(torch.from_numpy(x))[:, :30]
    )


def test_no_threshold_lies_where_rounding_would_decide():
    values = np.float32([1, 3, 3, np.nextafter(np.float32(3), np.float32(4)), 7])
    cuts = trees._cuts(values)
    assert cuts.searchsorted(values).tolist() == [0, 1, 1, 1, 2]
    assert np.abs(cuts - cuts.round()).min() > 0.1


def test_values_that_a_far_code_crowds_together_still_get_rules():
    x, y = steps(ROWS)
    x[x > 0.5] = 9999
    cuts = trees._cuts((x[:, 0] - x[:, 0].mean()) / x[:, 0].std())
    assert len(cuts) > 30
    model = torch_bls.fit((x, y), **SMALL)
    assert np.square(model.predict(x).numpy() - y).mean() < 0.4


@pytest.mark.parametrize(("unit", "others_unit"), [(1, 1), (1e-9, 1), (1, 1e50), (1, 0)])
def test_the_trees_of_a_wide_table_read_the_columns_that_matter(unit, others_unit):
    x, y = steps(1000)
    x = np.c_[others_unit * np.random.default_rng(1).normal(size=(1000, 150)), unit * x]
    examples = trees.Examples(torch.tensor(x), torch.tensor(y[:, None]), torch.ones(1000))
    columns = set(trees.Forest(examples, seed=0).rules(100).columns.flatten().tolist())
    assert columns >= {150, 151, 152, 153}
    assert len(columns - {0}) <= 64  # a bundle is padded with the first column


def test_rules_share_a_given_width_and_beat_smooth_nodes_on_jumps(model):
    smooth = torch_bls.fit(steps(ROWS), enhancement_activation="tanh", **SMALL)
    assert model.recipe["rule_nodes"] > 0 == smooth.recipe["rule_nodes"]
    assert model.report.columns == smooth.report.columns
    x, y = steps(2000, seed=1, noise=0)
    errors = [np.square(each.predict(x).numpy() - y).mean() for each in (model, smooth)]
    assert errors[0] < 0.8 * errors[1]


@pytest.mark.parametrize("protocol", [None, "rotation"])
@pytest.mark.full
def test_the_score_and_the_intervals_hold_on_new_rows(protocol):
    x, y = steps(20_000, seed=1)
    standard_errors_off = []
    for seed in (0, 2, 3):
        solver = outsourced() if protocol else None
        model = torch_bls.fit(steps(ROWS, seed), solver=solver, **SMALL)
        report = model.report
        error = np.square(model.predict(x).numpy() - y).mean()
        standard_errors_off.append((report.estimated_score - error) / report.standard_error)
        low, high = (bound.numpy() for bound in model.predict_interval(x))
        assert model.recipe["rule_nodes"]
        assert 0.86 < ((low <= y) & (y <= high)).mean() < 0.94
    assert abs(np.mean(standard_errors_off)) < 3 / 3**0.5


def test_a_common_input_leaves_the_rules_and_the_score_as_they_are():
    x, y = steps(20_000, seed=1)
    x[::25] = 0
    y[::25] = 3 + 0.5 * np.random.default_rng(0).normal(size=800)
    model = torch_bls.fit((x[:3000], y[:3000]), **SMALL)
    error = np.square(model.predict(x[3000:]).numpy() - y[3000:]).mean()
    assert model.recipe["rule_nodes"]
    assert abs(model.report.estimated_score - error) < 3 * model.report.standard_error


def test_no_row_that_a_tree_saw_judges_the_model_though_every_row_is_doubled(monkeypatch):
    seen = []
    begin = trees.Forest.__init__
    monkeypatch.setattr(
        trees.Forest, "__init__", lambda *args: seen.append(args[1].x) or begin(*args)
    )
    x, y = steps(ROWS)
    model = torch_bls.fit((np.repeat(x, 2, axis=0), np.repeat(y > 1, 2)), **SMALL)
    model.partial_fit((x, y > 1))
    kept = model._fitted.state.kept
    judges = torch.cat([each.rows.x for each in (kept.sample, *kept.by_class.values())])
    distances = torch.cdist(model.nodes.normalised(judges), torch.cat(seen))
    assert model.recipe["rule_nodes"]
    assert distances.min() > 0.01


def test_a_class_of_one_row_is_saved_and_grows_whether_or_not_it_was_held_out(tmp_path):
    x, y = steps(ROWS)
    labels = (y > 1).astype(int)
    labels[:4] = [2, 3, 4, 5]
    model = torch_bls.fit((x, labels), **SMALL)
    assert any(each.is_empty for each in model._fitted.state.kept.by_class.values())
    model.save(tmp_path / "model", training_state=True)
    loaded = torch_bls.load(tmp_path / "model")
    new_x, new_y = steps(400, seed=2)
    for each in (model, loaded):
        each.partial_fit((new_x, (new_y > 1).astype(int)))
    assert torch.equal(model.predict_proba(new_x), loaded.predict_proba(new_x))


def test_the_weights_stay_exact_as_rows_and_nodes_are_added(model, tmp_path):
    model.save(tmp_path / "model", training_state=True)
    grown = torch_bls.load(tmp_path / "model").partial_fit(steps(300, seed=2))
    x, y = (np.concatenate(parts) for parts in zip(steps(ROWS), steps(300, seed=2), strict=True))
    grown.add_nodes((x, y), enhancement_nodes=20, feature_nodes=3)
    assert relative_error(grown.weight, exact_weight(grown, x, y, np.ones(len(y)))) < 1e-3


@pytest.mark.full
def test_rules_are_exported(model, tmp_path):
    model.export_onnx(tmp_path / "model.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    x, _ = steps(50, seed=1)
    answer = session.run(None, {session.get_inputs()[0].name: x})[0]
    np.testing.assert_allclose(answer, model.predict(x), atol=1e-3)


def test_a_rule_on_a_column_that_is_not_there_is_refused(model):
    state = {name: tensor.clone() for name, tensor in model.state_dict().items()}
    state["nodes.blocks.2.columns"][0, 0] = 6
    with pytest.raises((ValueError, RuntimeError), match="rules do not fit"):
        torch_bls.BLS().load_state_dict(state)


def test_a_line_gets_neither_rules_nor_the_full_width():
    x, _ = steps(ROWS)
    y = x @ np.arange(6) + np.random.default_rng(1).normal(size=ROWS)
    recipe = torch_bls.fit((x, y), seed=0).recipe
    assert (recipe["rule_nodes"], recipe["enhancement_nodes"]) == (0, 1000)


def test_a_trend_goes_on_beside_rules():
    x, y = steps(ROWS + 600)
    days = pd.date_range("2010-01-01", periods=len(y))
    frame = pd.DataFrame(x, columns=list("abcdef")).assign(day=days)
    y += np.arange(len(y)) / 200
    model = torch_bls.fit((frame[:ROWS], y[:ROWS]), **SMALL)
    assert model.recipe["rule_nodes"]
    assert abs((model.predict(frame[-200:]).numpy() - y[-200:]).mean()) < 0.5
