"""The privacy benchmark in small. An attack counts only because it works on the paper's masks."""

import numpy as np
import pytest
import torch

import torch_bls
from benchmarks.support.attacks import independent_rows
from benchmarks.support.exposure import exposures, likeness
from torch_bls.outsourcing.rotation.keys import Rotation


@pytest.fixture(scope="module", params=["digits", pytest.param("mnist", marks=pytest.mark.full)])
def sample(request):
    x, y = request.getfixturevalue(request.param).head(1200)
    return torch_bls.fit((x, y), enhancement_nodes=300, seed=0).transform(x), x, y


def test_our_protocols_leak_no_more_than_random_rows_to_attacks_that_break_the_paper(sample):
    paper, *rotations, random, sharing = exposures(*sample, matched=200, sources=20).values()
    assert (
        paper.scales == 1
        and paper.agreement > 0.8
        and paper.reconstruction > random.reconstruction + 0.2
    )
    for hidden in (*rotations, sharing):
        # Chance is 0.1. The keys cannot be seeded, so this allows five standard deviations.
        assert hidden.scales is None and hidden.agreement < 0.155
        assert hidden.reconstruction < paper.reconstruction - 0.1
        assert paper.sent_row > 0.99 and hidden.sent_row < random.sent_row + 0.03 < 0.9
        assert hidden.ica_source < random.ica_source + 0.15
    # A share is noise, so the attack gives back the mean image, which random rows would blur.
    assert all(each.reconstruction < random.reconstruction + 0.06 for each in rotations)


def test_ica_undoes_the_mixing_of_independent_rows_unless_columns_are_mixed_too():
    rows = torch.tensor(np.random.default_rng(0).laplace(size=(32, 3000)))
    P, Q = Rotation.random(32), Rotation.random(3000)
    without_Q, with_Q = (
        likeness(independent_rows((P @ true).numpy(), 32), true.numpy())
        for true in (rows, (Q @ rows.T).T)
    )
    assert without_Q > 0.9 and with_Q < 0.6
