"""Saving and loading between any two calls changes nothing that follows."""

from dataclasses import replace

import torch

import torch_bls
from tests.laws.stories import Step, assert_close_but_for_noise, outputs_of, seeds, story_of


def rows_seen_by(solver):
    """The shape and type of each chunk that has gone to a worker since the last look."""
    if solver is None or not solver.is_outsourced:
        return []
    chunks = [
        (request.op, tuple(tensor.shape), tensor.dtype)
        for request in solver.cloud.requests
        for name, tensor in request.tensors.items()
        if name in ("chunk", "share")
    ]
    solver.cloud.requests.clear()
    return chunks


def reloaded(model, story, solver, path, training_state=True):
    model.save(path, training_state=training_state)
    solver = solver if story.is_outsourced else None  # a file remembers a local one
    return torch_bls.load(path, features=story.backbone, solver=solver)


def assert_alike(loaded, model, story, first_row=0):
    assert loaded.recipe == model.recipe
    assert loaded.report.rows == model.report.rows
    assert loaded.report.wire_bits == model.report.wire_bits
    if story.is_outsourced:
        assert_close_but_for_noise(loaded, model, story, first_row)
        return
    assert loaded.ridge == model.ridge
    actual, expected = outputs_of(loaded, story.test_x), outputs_of(model, story.test_x)
    torch.testing.assert_close(actual, expected, atol=1e-3, rtol=0)


def widths_stay_alike(story, path):
    """All else is asserted, for as long as they do."""
    solver, other_solver = story.new_solver(), story.new_solver()
    model, loaded = story.new_model(solver), story.new_model(other_solver)
    for step in story.steps:
        expected_warnings = story.take(step, model)
        actual_warnings = story.take(step, loaded)
        if story.solver_name != "four bits":  # whose warning has a figure that the keys decide
            assert actual_warnings == expected_warnings
        actual, expected = rows_seen_by(other_solver), rows_seen_by(solver)
        assert [chunk[:2] for chunk in actual] == [chunk[:2] for chunk in expected]
        if actual != expected:
            return False
        assert_alike(loaded, model, story)
        if story.solver_name != "paper":  # which has no state to save
            loaded = reloaded(loaded, story, other_solver, path)
    return True


@seeds(quick=4, full=126)
def test_the_model_its_warnings_and_what_a_worker_sees(seed, tmp_path):
    # A file holds no key, and new ones can tip a chunk that is on the edge between two widths.
    # Right on the edge, twins agree under half of all keys, so twelve miss once in 4,096 stories.
    stories = (replace(story_of(seed), key_seed=key_seed) for key_seed in range(12))
    assert any(widths_stay_alike(story, tmp_path / "model") for story in stories)


@seeds(quick=4, full=42)
def test_the_settings(seed, tmp_path):
    story = story_of(seed)
    model = story.new_model(story.new_solver())
    story.take(story.steps[0], model)
    loaded = reloaded(model, story, story.new_solver(), tmp_path / "model", training_state=False)
    again = Step("fit", slice(300, 500))
    for each in (model, loaded):
        story.take(again, each)
    assert_alike(loaded, model, story, again.rows.start)
