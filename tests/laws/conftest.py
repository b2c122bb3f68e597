import secrets

import pytest

from tests.laws.stories import KEY_SOURCE, input_kind, restart_keys
from torch_bls.auto import margins
from torch_bls.auto.rules import offer
from torch_bls.auto.search import pilot
from torch_bls.nn.dilated import SeriesConvLayer
from torch_bls.outsourcing import randomness
from torch_bls.training.corrections import sizes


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


@pytest.fixture(autouse=True)
def short_corrections(monkeypatch):
    monkeypatch.setattr(sizes, "_FEWEST_ROWS", 40)


@pytest.fixture(autouse=True)
def rules_on_few_rows(request, monkeypatch):
    """In their own stories, rules are grown from 60 rows on, whether or not they help."""
    if "seed" not in request.fixturenames or input_kind(request.getfixturevalue("seed")) != "rules":
        return
    monkeypatch.setattr(offer, "_FEWEST_ROWS", 60)
    monkeypatch.setattr(offer, "_FEWEST_HELD_OUT", 20)
    monkeypatch.setattr(offer, "_FEWEST_NODES", 8)
    always = margins.Margin(share=100.0, standard_errors=0.0, favours_rival=True)
    monkeypatch.setattr(offer, "FURTHER_BLOCK", always)
