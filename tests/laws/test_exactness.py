"""After any increments, the weights are an independent solve's, and validation is predict's."""

import warnings

import numpy as np
import pytest

from tests.laws.stories import RULES_SEED, TEST_ROWS, TEXT_SEED, seeds, story_of
from tests.support.data import exact_weight, relative_error

# What a report leaves out: float32 nodes, and in mixed precision the limit that it documents.
UNREPORTED = {"mixed": 0.05}
FLOAT32 = 2e-3
# A coarse wire can report an error above 1 for the weights, which weights of zero would meet. So
# the scores have fixed tolerances too.
OF_SCORES = {"four bits": 0.3}
USUAL_OF_SCORES = 0.05
OF_CORRECTED_SCORES = 0.3  # of the targets' spread


def row_weights(story, rows):
    weights = np.ones(rows) if story.weights is None else story.weights[:rows]
    class_weight = story.settings.get("class_weight")
    if class_weight is None:
        return weights
    return weights * [class_weight[label] for label in story.y[:rows]]


def assert_scores_close(model, x, exact, tolerance):
    """Relative to the exact scores, less a regression's centre. Weights of zero are off by 1."""
    A = model.transform(x).double().numpy()
    centre = 0 if model.classes is not None else model.readout.offset.numpy()
    error = np.linalg.norm(A @ (model.weight.double().numpy() - exact))
    assert error <= tolerance * np.linalg.norm(A @ exact - centre)


def assert_fits_about_as_well(model, story, rows, exact):
    """Corrected weights are not the exact ones, and 60 summed rows are very few."""
    x, y = story.data(slice(0, rows))
    Y = y.reshape(rows, -1) if model.classes is None else y[:, None] == np.asarray(model.classes)
    A = model.transform(x).double().numpy()
    distance = np.linalg.norm(A @ (model.weight.double().numpy() - exact))
    assert distance < OF_CORRECTED_SCORES * np.linalg.norm(Y - Y.mean(axis=0))


@seeds(quick=4, full=168)
def test_the_weights_are_exact_within_the_reported_error(seed):
    story = story_of(seed + 1000)
    model = story.new_model(story.new_solver())
    for step in story.steps:
        story.take(step, model)
        rows = step.rows.stop
        assert model.report.rows == rows
        exact = exact_weight(model, *story.data(slice(0, rows)), row_weights(story, rows))
        reported = (model.report.error_bound or 0.0) + (model.report.rounding_error or 0.0)
        allowed = reported + UNREPORTED.get(story.solver_name, FLOAT32)
        if model.report.summed_rows < rows:
            assert_fits_about_as_well(model, story, rows, exact)
        elif np.any(exact):
            assert relative_error(model.weight, exact) <= allowed
            tolerance = OF_SCORES.get(story.solver_name, USUAL_OF_SCORES)
            assert_scores_close(model, story.x[:rows], exact, tolerance)


@pytest.mark.parametrize(("seed", "nodes"), [(RULES_SEED, "rule_nodes"), (TEXT_SEED, "term_nodes")])
def test_the_quick_stories_of_rules_and_text_have_such_nodes(seed, nodes):
    for offset in range(0, 5000, 1000):  # each law has stories of its own
        story = story_of(seed + offset)
        model = story.new_model(None)
        for step in story.steps:
            story.take(step, model)
        assert model.recipe[nodes] > 0, offset


def as_others_write(x):
    """The same table, in another order and letter case."""
    if not hasattr(x, "columns"):
        return x
    return x.assign(shop=x["shop"].str.upper())[x.columns[::-1]].rename(columns=str.title)


@seeds(quick=4, full=84)
def test_validation_scores_are_those_of_predict(seed):
    story = story_of(seed + 2000)
    x, y = story.data(TEST_ROWS)
    x = as_others_write(x)
    model = story.new_model(story.new_solver())
    for step in story.steps:
        options = {} if step.method == "fit" else {"ridge": [1.0, 30.0]}
        story.take(step, model, validation=(x, y), **options)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            predicted = np.asarray(model.predict(x))
        if model.classes is None:
            expected = np.square(predicted - y).mean()
        else:
            expected = (predicted == y).mean()
        assert model.report.validation[model.ridge] == pytest.approx(expected, rel=1e-4)
