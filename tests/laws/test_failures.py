"""A call that fails or is interrupted changes nothing."""

import contextlib
import sys
from pathlib import Path
from traceback import walk_stack

import numpy as np
import pytest
import torch

import torch_bls
from tests.laws.stories import assert_close_but_for_noise, outputs_of, seeds, story_of

PACKAGE = Path(torch_bls.__file__).parent
FOLDERS = ("training", "judging", "auto", "ridge", "outsourcing")
WATCHED = tuple(str(PACKAGE / folder) for folder in FOLDERS)


def is_in_search(frame):
    """The tests remember a search, so a twin's fit would not make those calls again."""
    return any(caller.f_code.co_name == "choose_recipe" for caller, _ in walk_stack(frame))


@contextlib.contextmanager
def interrupted_at(last_call):
    """Ctrl-C, as the library enters its so-manieth function. Yields a count of those entered."""
    count = [0]

    def trace(frame, event, argument):
        name = frame.f_code.co_name
        is_clean_up = "close" in name or frame.f_code.co_flags & 0x20  # generators are closed too
        if frame.f_code.co_filename.startswith(WATCHED) and not is_clean_up:
            if is_in_search(frame):
                return
            count[0] += 1
            if count[0] == last_call:
                raise KeyboardInterrupt

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        yield count
    finally:
        sys.settrace(before)


def snapshot(model, story):
    if model.report is None:
        return None
    return model.report, model.recipe, outputs_of(model, story.test_x).tolist()


def failing_loader(story, step):
    yield story.data(step.rows)
    raise OSError("The disk is gone.")


@seeds(quick=4, full=84)
def test_the_model_goes_on_as_if_nothing_had_happened(seed):
    story = story_of(seed + 4000)
    rng = np.random.default_rng(seed)
    calm, troubled = (story.new_model(story.new_solver()) for _ in range(2))
    for step in story.steps:
        with interrupted_at(last_call=0) as calls:
            story.take(step, calm)
        before = snapshot(troubled, story)
        with pytest.raises(OSError, match="disk"):
            story.take(step, troubled, failing_loader(story, step))
        # An outsourced fit's own noise can make it a little shorter than its twin's.
        latest = calls[0] // 2 if story.is_outsourced else calls[0]
        with pytest.raises(KeyboardInterrupt), interrupted_at(rng.integers(1, latest + 1)):
            story.take(step, troubled)
        assert snapshot(troubled, story) == before

        story.take(step, troubled)
        assert troubled.report.rows == calm.report.rows
        if story.is_outsourced:
            assert_close_but_for_noise(troubled, calm, story)
        else:
            assert torch.equal(outputs_of(troubled, story.test_x), outputs_of(calm, story.test_x))


def test_a_failed_first_increment_leaves_an_estimator_unfitted():
    from torch_bls.sklearn import BLSRegressor

    estimator = BLSRegressor()
    with pytest.raises(ValueError, match="sample_weight"):
        estimator.partial_fit(np.eye(3), np.arange(3.0), sample_weight=[1, 2])
    assert vars(estimator) == vars(BLSRegressor())
