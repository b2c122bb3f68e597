"""A new kind of block needs only this file: it is fitted, grown, saved and exported like any."""

import pickle

import numpy as np
import onnxruntime
import pytest
import torch

import torch_bls
from tests.support.clouds import SOLVERS
from tests.support.data import exact_weight, relative_error
from torch_bls.auto.offers import OFFERS
from torch_bls.nn.blocks import SizedBlock

SMALL = {"enhancement_nodes": 20, "normalise": "column", "seed": 0}


class Waves(SizedBlock):
    """Sines and cosines of the first column."""

    kind = "waves"

    def __init__(self, rates, size):
        super().__init__(2 * len(rates), size)
        self.register_buffer("rates", rates)

    def forward(self, reading):
        angles = reading.normalised[:, :1].to(self.rates.dtype) * self.rates
        return torch.cat([angles.sin(), angles.cos()], dim=1) * self.size

    @classmethod
    def from_saved(cls, saved):
        return cls(saved.tensors.take("rates", None), saved.tensors.take("size"))


def offer_waves(recipe, bench):
    return bench.with_blocks(recipe, [Waves(torch.arange(1.0, 16.0), size=torch.ones(()))])


@pytest.fixture(autouse=True)
def offered():
    OFFERS.append(offer_waves)
    yield
    OFFERS.remove(offer_waves)


def ripples(rows, seed=0, height=1.0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2, 2, (rows, 2)).astype("f4")
    return x, height * np.sin(9 * x[:, 0]) + x[:, 1] + 0.1 * rng.normal(size=rows)


def waves_of(model):
    (block,) = (block for block in model.nodes.blocks if isinstance(block, Waves))
    return block


@pytest.mark.parametrize("solver", ["double", "rotation"])
def test_it_is_fitted_and_learns_what_the_other_nodes_cannot(solver):
    model = torch_bls.fit(ripples(600), solver=SOLVERS[solver](), **SMALL)
    x, y = ripples(500, seed=1)
    assert np.square(model.predict(x).numpy() - y).mean() < 0.03  # the ripples alone have 0.5


def test_the_trial_makes_it_small_where_it_is_of_no_use():
    shares = []
    for height in (1.0, 0.0):
        x, y = ripples(600, height=height)
        A = torch_bls.fit((x, y), **SMALL).transform(x)
        shares.append(A[:, -30:].square().sum() / A.square().sum())
    assert shares[1] < shares[0] / 10


def test_it_is_saved_and_grows_by_rows_and_nodes(tmp_path):
    x, y = ripples(900)
    model = torch_bls.fit((x[:600], y[:600]), **SMALL)
    model.save(tmp_path / "model", training_state=True)
    loaded = torch_bls.load(tmp_path / "model")
    from_state = torch_bls.BLS()
    from_state.load_state_dict(model.state_dict())
    for twin in (loaded, from_state, pickle.loads(pickle.dumps(model))):
        assert torch.equal(twin(x), model(x))

    loaded.partial_fit((x[600:], y[600:]))
    loaded.add_nodes((x, y), feature_nodes=3, enhancement_nodes=5)
    assert waves_of(loaded).size == waves_of(model).size
    assert relative_error(loaded.weight, exact_weight(loaded, x, y)) < 1e-3


def test_it_is_exported(tmp_path):
    x, y = ripples(600)
    model = torch_bls.fit((x, y), **SMALL)
    model.export_onnx(tmp_path / "model.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    (answer,) = session.run(None, {session.get_inputs()[0].name: x})
    assert waves_of(model).nodes == 30
    np.testing.assert_allclose(answer, model.predict(x), atol=1e-3)
