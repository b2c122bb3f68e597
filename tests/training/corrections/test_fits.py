"""A fit with gram_rows, beside the exact fit and beside its summed rows alone."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from torch.utils.data import DataLoader, TensorDataset

import torch_bls
from tests.support.clouds import outsourced
from tests.support.data import batches, exact_weight, relative_error
from tests.training.corrections.conftest import ROWS, SMALL, SUMMED, error_of
from torch_bls.ridge.corrected import CorrectedSystem
from torch_bls.sklearn import BLSClassifier, BLSRegressor

SOLVERS = {
    "double": torch_bls.LocalRidgeSolver,
    "mixed": lambda: torch_bls.LocalRidgeSolver("mixed"),
    "rotation": outsourced,
    "sharing": lambda: outsourced(protocol="sharing"),
}

NEARLY = 1.03  # the error over the exact fit's


def slow(*cases):
    return [pytest.param(case, marks=pytest.mark.full) for case in cases]


@pytest.fixture(scope="module")
def exact_errors(curves, new):
    return {
        task: error_of(torch_bls.fit((curves.x, getattr(curves, task)), **SMALL), new)
        for task in ("classes", "values")
    }


@pytest.mark.parametrize("task", ["classes", "values"])
@pytest.mark.parametrize("solver", ["mixed", "rotation", *slow("double", "sharing")])
def test_it_comes_near_the_exact_fit(solver, task, curves, new, exact_errors):
    data = (curves.x, getattr(curves, task))
    model = torch_bls.fit(data, gram_rows=SUMMED, solver=SOLVERS[solver](), **SMALL)
    assert (model.report.rows, model.report.summed_rows) == (ROWS, SUMMED)
    assert "1,000 rows; the others corrected the weights" in str(model.report)
    assert error_of(model, new) < NEARLY * exact_errors[task]


def test_the_summed_rows_alone_do_not(curves, new, exact_errors):
    model = torch_bls.fit((curves.x, curves.values), gram_rows=SUMMED, **SMALL)
    W = exact_weight(model, curves.x[:SUMMED], curves.values[:SUMMED])
    misses = (model.transform(new.x).numpy() @ W).ravel() - new.values
    assert np.square(misses).mean() > NEARLY**2 * exact_errors["values"]


def test_the_steps_are_those_of_the_method_written_out(curves):
    """For a stream, whose order is known."""
    x, y = curves.x[:2024], curves.classes[:2024]
    options = {"gram_rows": SUMMED, "dtype": torch.float64, **SMALL}
    model = torch_bls.fit(iter([(x, y)]), **options)
    A = model.transform(x).numpy()
    Y = np.eye(4)[y]
    H = A[:SUMMED].T @ A[:SUMMED] + model.ridge * np.eye(A.shape[1])
    W = np.linalg.solve(H, A[:SUMMED].T @ Y[:SUMMED])
    for before in (1000, 1512):
        B = A[before : before + 512]
        g = B.T @ (Y[before : before + 512] - B @ W)
        d = np.linalg.solve(H, g)
        slope = (g * d).sum(axis=0)
        W += d * slope / (slope * before / SUMMED + np.square(B @ d).sum(axis=0))
    assert relative_error(model.weight, W) < 1e-6


@pytest.mark.parametrize(("gram_rows", "rows"), [("auto", 4000), (5000, 4000), (3900, 4000)])
@pytest.mark.parametrize("is_stream", [False, True])
def test_where_little_would_be_saved_every_row_is_summed(gram_rows, rows, is_stream, curves):
    x, y = curves.x[: rows - 1400 * is_stream], curves.classes[: rows - 1400 * is_stream]
    data = iter(batches(x, y, 700)) if is_stream else (x, y)
    model = torch_bls.fit(data, gram_rows=gram_rows, solver=SOLVERS["double"](), **SMALL)
    assert model.report.summed_rows == len(x) and "summed" not in str(model.report)
    assert relative_error(model.weight, exact_weight(model, x, y)) < 1e-3


def test_weights_count(curves, new):
    """The rows that weigh little or nothing are wrong. They fill a whole batch."""
    rng = np.random.default_rng(0)
    weights = rng.choice([0, 0.001, 1, 3], ROWS)
    weights[4096:8192] = 0
    data = batches(curves.x, np.where(weights < 1, 5.0, curves.values), 4096)
    exact, model = (
        torch_bls.fit(data, sample_weight=weights, gram_rows=rows, **SMALL) for rows in (None, 2000)
    )
    assert model.report.summed_rows < np.count_nonzero(weights) / 2
    assert error_of(model, new) < 1.06 * error_of(exact, new)


def test_rows_of_little_weight_do_not_fill_an_automatic_sample(curves):
    weights = np.where(np.arange(ROWS) % 3, 1e-3, 1)
    data = (curves.x, curves.classes)
    model = torch_bls.fit(data, sample_weight=weights, gram_rows="auto", **SMALL)
    assert 2.5 * 2048 < model.report.summed_rows < ROWS


def test_a_given_ridge_means_what_it_does_in_an_exact_fit_and_can_be_taken_back(curves, new):
    data = (curves.x[:-500], curves.values[:-500])
    exact, model = (torch_bls.fit(data, ridge=300.0, gram_rows=n, **SMALL) for n in (None, SUMMED))
    error = error_of(model, new)
    assert error == pytest.approx(error_of(exact, new), rel=0.1)
    model.partial_fit((curves.x[-500:], curves.values[-500:]), ridge="auto")
    assert error_of(model, new) < 0.8 * error


def test_noise_that_fades_along_a_stream_does_not_flatter_the_estimate(curves):
    y = curves.values + np.random.default_rng(0).normal(size=ROWS) * np.linspace(3, 0, ROWS)
    model = torch_bls.fit(iter([(curves.x, y)]), gram_rows=SUMMED, **SMALL)
    assert 3 < model.report.estimated_score < 4.2


def test_labels_with_a_column_that_is_never_set(curves, new):
    labels = np.stack([curves.values > 1, curves.classes == 2, np.zeros(ROWS, bool)], axis=1)
    exact, model = (
        torch_bls.fit((curves.x, labels), task="multilabel", gram_rows=rows, **SMALL)
        for rows in (None, SUMMED)
    )
    assert model.report.summed_rows < ROWS / 2
    assert (model.predict(new.x) == exact.predict(new.x)).double().mean() > 0.98


def containers(x, y):
    samples = TensorDataset(torch.from_numpy(x), torch.from_numpy(y))
    return {
        "array": (x, y),
        "frame": (pd.DataFrame(x, columns=list("abcdef")), y),
        "dataset": samples,
        "loader": DataLoader(samples, batch_size=2000),
        "stream": iter(batches(x, y, 500)),
    }


@pytest.mark.filterwarnings("ignore:.*(sorted|drift|unlike)")
@pytest.mark.parametrize("container", ["array", "stream", *slow("frame", "dataset", "loader")])
@pytest.mark.parametrize("order", ["class", "input"])
def test_no_order_spoils_it(order, container, curves, new):
    key = curves.classes if order == "class" else curves.x[:, 0]
    rows = curves[key[:6000].argsort(kind="stable")]
    exact, model = (
        torch_bls.fit(containers(rows.x, rows.classes)[container], gram_rows=summed, **SMALL)
        for summed in (None, SUMMED)
    )
    if container == "frame":
        new = type(new)(pd.DataFrame(new.x, columns=list("abcdef")), new.values, new.classes)
    assert (model.report.summed_rows == SUMMED) == (container not in ("loader", "stream"))
    assert error_of(model, new) < NEARLY * error_of(exact, new)


@pytest.mark.parametrize("solver", ["mixed", *slow("rotation")])
def test_a_class_that_comes_late_in_a_stream_is_learnt(solver, curves, new):
    is_late = (curves.classes == 2) & (np.arange(ROWS) > 9000)
    rows = curves[np.flatnonzero((curves.classes != 2) | is_late)]
    exact, model = (
        torch_bls.fit(iter(batches(rows.x, rows.classes, 500)), **options, **SMALL)
        for options in ({}, {"gram_rows": SUMMED, "solver": SOLVERS[solver]()})
    )
    assert SUMMED < model.report.summed_rows < model.report.rows
    assert error_of(model, new) < NEARLY * error_of(exact, new)


@pytest.mark.parametrize("solver", ["rotation", *slow("mixed")])
@pytest.mark.parametrize("late_share", [0.02, 0.3])
def test_a_level_that_comes_late_in_a_stream_is_learnt(late_share, solver, curves):
    rng = np.random.default_rng(0)
    is_late = (np.arange(ROWS) > 9000) & (rng.random(ROWS) < late_share)
    x = pd.DataFrame(curves.x[:, :2], columns=["a", "b"])
    x["shop"] = np.where(is_late, "new", rng.choice(["old", "older"], ROWS))
    y = np.sin(x.a.to_numpy()) + 3 * is_late + 0.1 * rng.normal(size=ROWS)
    options = {"enhancement_nodes": 60, "seed": 0, "solver": SOLVERS[solver]()}
    model = torch_bls.fit(iter(batches(x, y, 1000)), gram_rows=SUMMED, **options)
    assert model.report.rows == ROWS > model.report.summed_rows
    misses = model.predict(x).numpy() - y
    assert np.square(misses[is_late]).mean() < 0.05
    assert np.square(misses[~is_late]).mean() < 0.02


def test_the_estimate_the_probabilities_and_the_intervals_hold_for_new_rows(curves, new):
    options = {**SMALL, "enhancement_nodes": 300, "gram_rows": SUMMED}
    model = torch_bls.fit((curves.x, curves.classes), **options)
    accuracy = (model.predict(new.x).numpy() == new.classes).mean()
    assert abs(model.report.estimated_score - accuracy) < 0.02
    assert abs(float(model.predict_proba(new.x).amax(dim=1).mean()) - accuracy) < 0.02

    model = torch_bls.fit((curves.x, curves.values), **options)
    report = model.report
    assert abs(report.estimated_score - error_of(model, new)) < 3 * report.standard_error
    assert report.standard_error < 0.15 * report.estimated_score
    low, high = (bound.numpy() for bound in model.predict_interval(new.x, coverage=0.9))
    assert abs(((low <= new.values) & (new.values <= high)).mean() - 0.9) < 0.025


def test_copies_do_not_flatter_the_estimate(curves):
    x = np.tile(curves.x[:2000], (3, 1))
    y = np.tile(np.random.default_rng(0).integers(2, size=2000), 3)
    model = torch_bls.fit(iter([(x, y)]), gram_rows=SUMMED, **{**SMALL, "ridge": 1e-3})
    assert model.report.estimated_score < 0.55


def test_each_row_is_scored_before_it_is_learnt(curves, monkeypatch):
    """So weights that know the noise by heart would not show."""
    scored = []
    scores = CorrectedSystem.scores

    def noted(system, A, outputs):
        scored.append((system.rows, len(A)))
        return scores(system, A, outputs)

    monkeypatch.setattr(CorrectedSystem, "scores", noted)
    torch_bls.fit((curves.x, curves.values), gram_rows=SUMMED, **SMALL)
    before, counts = np.transpose(scored)
    assert (before + counts).tolist() == [*before[1:], ROWS]
    assert counts.min() >= 512


@pytest.mark.parametrize("solver", ["rotation", "sharing", *slow("double", "mixed")])
def test_it_saves_and_grows(solver, curves, new, exact_errors, tmp_path):
    is_first = (curves.classes != 2) & (np.arange(ROWS) < 10_000)
    first, later = curves[is_first], curves[~is_first]
    model = torch_bls.fit(
        (first.x, first.classes), gram_rows=SUMMED, solver=SOLVERS[solver](), **SMALL
    )
    model.save(tmp_path / "model.safetensors", training_state=True)
    loaded = torch_bls.load(tmp_path / "model.safetensors", solver=SOLVERS[solver]())
    assert torch.equal(loaded(new.x), model(new.x))
    assert loaded.report.summed_rows == SUMMED

    for each in (model, loaded):
        each.partial_fit((later.x, later.classes))
        assert (each.report.rows, each.report.summed_rows) == (ROWS, SUMMED + len(later.x))
        assert error_of(each, new) < 1.06 * exact_errors["classes"]
    assert relative_error(loaded(new.x), model(new.x)) < 0.03

    loaded.add_nodes((curves.x, curves.classes), enhancement_nodes=150)
    assert (loaded.report.rows, loaded.report.summed_rows) == (ROWS, SUMMED)
    assert error_of(loaded, new) < error_of(model, new)


def test_the_estimators_take_it(curves, new):
    for estimator, task in ((BLSClassifier, "classes"), (BLSRegressor, "values")):
        fitted = estimator(enhancement_nodes=100, gram_rows=SUMMED, random_state=0)
        fitted.fit(curves.x, getattr(curves, task))
        assert fitted.model_.report.summed_rows == SUMMED
        assert fitted.score(new.x, getattr(new, task)) > 0.6
        assert fitted.partial_fit(new.x, getattr(new, task)).model_.report.summed_rows == 9000


def test_the_command_line_and_configs_take_it(curves, command, tmp_path):
    table = tmp_path / "table.csv"
    pd.DataFrame({"a": curves.x[:, 3], "target": curves.values}).to_csv(table, index=False)
    config = tmp_path / "config.toml"
    config.write_text("[model]\ngram_rows = 700\n")
    flags = ("--dataset", table, "--target", "target", "--enhancement-nodes", 20)
    assert command("train", config, *flags)["report"]["summed_rows"] == 700
    report = command("train", *flags, "--gram-rows", "auto")["report"]
    assert report["summed_rows"] == report["columns"] + 2048


@pytest.mark.parametrize("wrong", [0, -5, 0.5, True, "all", [100]])
def test_a_wrong_value_is_refused(wrong):
    with pytest.raises((TypeError, ValueError), match="gram_rows"):
        torch_bls.BLS(gram_rows=wrong)


def test_the_papers_protocol_refuses_it(curves):
    solver = outsourced(protocol="paper")
    with pytest.raises(ValueError, match="needs every row.*Leave gram_rows out"):
        torch_bls.fit((curves.x, curves.values), gram_rows="auto", solver=solver)


@pytest.mark.parametrize("form", [pd.Series, scipy.sparse.csc_array, torch.Tensor.to_sparse])
def test_each_row_is_learnt_once_from_any_container(form, curves):
    x = curves.x[:6000, 3] if form is pd.Series else torch.from_numpy(curves.x[:6000])
    options = {"enhancement_nodes": 20, "gram_rows": SUMMED}
    assert torch_bls.fit((form(x), curves.values[:6000]), **options).report.rows == 6000


def test_a_bad_row_is_named_by_its_own_number(curves):
    x = curves.x.copy()
    x[7777, 1] = np.inf
    with pytest.raises(ValueError, match="7,?777"):
        torch_bls.fit((x, curves.values), gram_rows=SUMMED, **SMALL)
