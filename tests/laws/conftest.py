import secrets

import pytest

from tests.laws.stories import KEY_SOURCE, restart_keys
from torch_bls.nn.dilated import SeriesConvLayer
from torch_bls.outsourcing import randomness
from torch_bls.selection import pilot


@pytest.fixture(autouse=True)
def seeded_keys(monkeypatch):
    """Keys decide how a wire rounds, so a law could otherwise fail once and never again."""
    rng = KEY_SOURCE
    restart_keys(0)
    monkeypatch.setattr(randomness, "_words", lambda count: rng.bit_generator.random_raw(count))
    monkeypatch.setattr(secrets, "randbits", lambda bits: int(rng.integers(2**62)))


@pytest.fixture(autouse=True)
def small_searches(monkeypatch):
    """The laws hold at any size, and no option sets these two, which take most of the time."""
    monkeypatch.setattr(SeriesConvLayer.__init__, "__defaults__", (16,))  # filters
    monkeypatch.setattr(pilot, "_NODES", 32)
