"""A basis, summaries under it that add, and solving that needs nothing else."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torch_bls
from tests.support.clouds import SOLVERS, outsourced
from tests.support.data import reference, relative_error
from torch_bls.data.feed import Feed
from torch_bls.data.kept_rows import KeptRows
from torch_bls.data.ranks import ALONE
from torch_bls.data.source import Source
from torch_bls.nn.cache import FeatureCache
from torch_bls.ridge.report import Meter
from torch_bls.training.call import Call, RidgeRequest
from torch_bls.training.draft import Draft, Workspace
from torch_bls.training.one_pass import Pass
from torch_bls.training.solving import solve

SMALL = {"feature_nodes": 10, "enhancement_nodes": 50, "seed": 0}
RIDGE = RidgeRequest.of(3.0)


@pytest.fixture(scope="module")
def model(digits):
    return torch_bls.fit(digits.head(300), **SMALL)


def summary_of(model, x, y, solver=None):
    """Of those rows alone, with only their own classes."""
    basis = model._fitted.basis.with_labels([])
    workspace = Workspace(solver or torch_bls.LocalRidgeSolver(), Meter())
    workspace.open(basis.nodes.columns, basis.nodes.template)
    call = Call(Feed((x, y)), RIDGE, validation=None, progress=False)
    source = Source(call.feed, basis.form)
    draft = Draft(source=source, basis=basis, kept=KeptRows.empty(basis.form), cache=FeatureCache())
    return Pass(draft, workspace, call, ALONE).run()


def exact(model, x, y, ridge=3.0):
    return reference(model.transform(x), y[:, None] == torch.arange(10), ridge)


@pytest.mark.parametrize(
    "solvers", [("double",) * 3, ("mixed",) * 3, ("rotation", "mixed", "double")]
)
def test_parts_with_other_classes_add_up_to_the_whole(solvers, model, digits):
    x, y = digits.train
    is_first = torch.arange(len(y)) < 20  # fewer rows than nodes
    parts = [(y > 5) & ~is_first, (y <= 5) & ~is_first, is_first]
    a, b, c = (
        summary_of(model, x[rows], y[rows], SOLVERS[name]())
        for rows, name in zip(parts, solvers, strict=True)
    )
    whole = summary_of(model, x, y)
    for total in (a + b + c, c + (b + a)):
        assert (total.rows, total.fingerprint) == (whole.rows, whole.fingerprint)
        assert total.class_totals == dict(enumerate(y.bincount().tolist()))
        solution = solve(total, RIDGE)
        assert relative_error(solution.predictor.readout.weight, exact(model, x, y)) < 1e-3
        expected = solve(whole, RIDGE).report.estimated_score
        assert solution.report.estimated_score == pytest.approx(expected, abs=0.02)


def test_the_roundings_of_both_are_reported(model, digits):
    x, y = digits.train
    coarse = summary_of(model, x[:600], y[:600], outsourced(wire_bits=4))
    fine = summary_of(model, x[600:], y[600:], outsourced(wire_bits=16))
    solution = solve(fine + coarse, RIDGE)
    error = relative_error(solution.predictor.readout.weight, exact(model, x, y))
    assert 1e-2 < error < solution.report.rounding_error
    assert (fine + coarse).sums.rounding.fetches == 2


def test_sums_alone_give_the_ridge_and_the_weights_and_promise_no_score(model, digits):
    summary = summary_of(model, *digits.train)
    solution = solve(replace(summary, kept=None), RidgeRequest())
    ridge = solution.predictor.ridge
    assert ridge == solve(summary, RidgeRequest()).predictor.ridge
    assert (
        relative_error(solution.predictor.readout.weight, exact(model, *digits.train, ridge)) < 1e-3
    )
    assert solution.report.estimated_score is None


def test_a_saved_models_summary_adds_to_its_originals(model, tmp_path):
    model.save(tmp_path / "model", training_state=True)
    assert (torch_bls.load(tmp_path / "model")._fitted.summary + model._fitted.summary).rows == 600


def test_summaries_of_other_nodes_or_other_targets_are_refused():
    x = np.random.default_rng(0).normal(size=(20, 3))
    first, other_nodes, other_targets = (
        torch_bls.fit((x, y), enhancement_nodes=5, seed=seed)._fitted.summary
        for y, seed in ((x[:, 0], 0), (x[:, 0], 1), (x[:, 0] + 1, 0))
    )
    for other in (other_nodes, other_targets):
        with pytest.raises(ValueError, match="do not add"):
            first + other
