import pytest

import torch_bls
from tests.support.fleets import Parties
from tests.support.kinds import problem


@pytest.fixture(scope="session")
def public_model():
    x, y, options = problem("names")
    return torch_bls.fit((x[:120], y[:120]), **options)


@pytest.fixture(scope="session")
def shards():
    x, y, _ = problem("names")
    return [(x[low : low + 100], y[low : low + 100]) for low in (120, 220, 320)]


@pytest.fixture
def parties(public_model, tmp_path):
    return Parties(public_model, tmp_path, min_devices=2)
