"""The accuracy that the README promises, on all of MNIST."""

import json

import pytest

import torch_bls
from tests.support.clouds import outsourced
from tests.support.workers import ROOT
from torch_bls.cli import main

pytestmark = [pytest.mark.full, pytest.mark.timeout(1200)]


@pytest.fixture(scope="module")
def local(mnist):
    return torch_bls.fit(mnist.train, seed=0).drop_training_state()


def test_the_default_model(local, mnist):
    assert mnist.accuracy(local) >= 0.993


def test_sixteen_bits_change_at_most_two_predictions(local, mnist):
    with torch_bls.spawn_cloud() as cloud:
        model = torch_bls.fit(mnist.train, solver=outsourced(cloud, wire_bits=16), seed=0)
    assert (model.predict(mnist.test_x) != local.predict(mnist.test_x)).sum() <= 2


def test_the_default_wire_is_narrow_and_harmless(local, mnist):
    with torch_bls.spawn_cloud() as cloud:
        model = torch_bls.fit(mnist.train, solver=outsourced(cloud), seed=0)
    assert model.report.bytes_sent < 330e6
    assert mnist.accuracy(model) >= mnist.accuracy(local) - 0.0005


@pytest.mark.parametrize(("protocol", "most"), [("paper", 2), ("sharing", 20)])
def test_the_costlier_protocols_on_a_narrower_model(mnist, protocol, most):
    local, remote = (
        torch_bls.fit(mnist.train, feature_nodes=100, enhancement_nodes=1000, solver=solver, seed=0)
        for solver in (None, outsourced(protocol=protocol))
    )
    assert (remote.predict(mnist.test_x) != local.predict(mnist.test_x)).sum() <= most


def test_the_most_accurate_config(mnist, capsys):
    assert main(["train", str(ROOT / "configs/mnist-best.toml"), "--no-download", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["test"]["accuracy"] >= 0.994
