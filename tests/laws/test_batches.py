"""How rows are cut into batches does not change what is learnt."""

import itertools

import numpy as np
import pytest
import torch
from PIL import Image

import torch_bls
from tests.laws.stories import outputs_of, seeds, story_of


def cut(story, rows, rng):
    """Into batches of any size. The first has one row."""
    inner = rng.integers(rows.start, rows.stop + 1, size=5)
    edges = sorted({rows.start, min(rows.start + 1, rows.stop), *inner.tolist(), rows.stop})
    return [story.data(slice(low, high)) for low, high in itertools.pairwise(edges)]


def assert_same_model(actual, expected, x):
    assert actual.recipe == expected.recipe
    assert torch.equal(actual.layout, expected.layout)  # which has each level's spelling
    assert torch.equal(outputs_of(actual, x), outputs_of(expected, x))


@seeds(quick=4, full=84)
def test_any_cuts_give_the_same_model(seed):
    story = story_of(seed + 3000)
    rng = np.random.default_rng(seed)
    solver = torch_bls.LocalRidgeSolver("mixed") if story.solver_name == "mixed" else None
    whole, in_batches = story.new_model(solver), story.new_model(solver)
    for step in story.steps:
        batches = cut(story, step.rows, rng)
        # With gram_rows, an array is read in an order of its own.
        story.take(step, whole, [story.data(step.rows)] if story.is_sampled else None)
        story.take(step, in_batches, batches if seed % 2 else iter(batches))
        assert_same_model(in_batches, whole, story.test_x)


def ragged_series(rng):
    return [rng.normal(size=length) for length in rng.integers(16, 30, size=40)]


def grey_then_colour(rng):
    pixels = rng.integers(256, size=(40, 8, 8, 3), dtype=np.uint8)
    pictures = [Image.fromarray(picture) for picture in pixels]
    return [pictures[0].convert("L"), *pictures[1:]]


@pytest.mark.parametrize("make", [ragged_series, grey_then_colour])
def test_the_first_batch_alone_does_not_decide_what_the_inputs_are(make):
    x = make(np.random.default_rng(0))
    y = np.arange(40) % 2
    settings = {"enhancement_nodes": 10, "seed": 0}
    one_by_one = ((x[row : row + 1], y[row : row + 1]) for row in range(40))
    assert_same_model(torch_bls.fit(one_by_one, **settings), torch_bls.fit((x, y), **settings), x)
