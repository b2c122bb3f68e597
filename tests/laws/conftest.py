import secrets

import numpy as np
import pytest

from torch_bls.nn.dilated import SeriesConvLayer
from torch_bls.outsourcing import randomness


@pytest.fixture(autouse=True)
def seeded_keys(monkeypatch):
    """Keys decide how a wire rounds, so a law could otherwise fail once and never again."""
    rng = np.random.default_rng(0)
    monkeypatch.setattr(randomness, "_words", lambda count: rng.bit_generator.random_raw(count))
    monkeypatch.setattr(secrets, "randbits", lambda bits: int(rng.integers(2**62)))


@pytest.fixture(autouse=True)
def few_series_filters(monkeypatch):
    """No option sets their number, and the usual 4,608 nodes would take most of the time."""
    monkeypatch.setattr(SeriesConvLayer.__init__, "__defaults__", (16,))
