"""The privacy benchmark in small. An attack counts only because it works on the paper's masks."""

import pytest

import torch_bls
from benchmarks.support.exposure import exposures, small_chunk_separation


@pytest.fixture(scope="module", params=["digits", "mnist"])
def sample(request):
    x, y = request.getfixturevalue(request.param).head(1200)
    return torch_bls.fit((x, y), enhancement_nodes=600, seed=0).transform(x), x, y


def test_rotation_leaks_no_more_than_random_rows_to_attacks_that_break_the_paper(sample):
    paper, rotation, random = exposures(*sample, matched=200, sources=20).values()
    assert paper.scales == 1 and paper.agreement > 0.8 and paper.reconstruction > 0.85
    # Chance is 0.1. The keys cannot be seeded, so this allows five standard deviations.
    assert rotation.scales is None and rotation.agreement < 0.155
    assert rotation.reconstruction < random.reconstruction + 0.05 < paper.reconstruction - 0.1


def test_ica_finds_single_rows_under_the_papers_masks_only(sample):
    A, _, y = sample
    paper, rotation, random = small_chunk_separation(A, y, chunks=20).values()
    print(paper, rotation, random)
    assert rotation < random + 0.06 and paper > rotation + 0.06
