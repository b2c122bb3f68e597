"""A layer that a user passed as `features=` is saved and restored exactly as it was given."""

import json

import pytest
import safetensors.torch
import torch

from torch_bls import ConvFeatureLayer, FeatureLayer
from torch_bls.checkpoint.features import describe_given, rebuild_given
from torch_bls.nn.dilated import SeriesConvLayer

PHOTO = {"kernel_size": 4, "pool": 2, "stride": 2, "both_signs": True, "contrast": True}
# Each layer, with the shape of the samples that it reads.
LAYERS = {
    "sparse": (lambda: FeatureLayer(12, 7, activation="tanh"), (3, 4)),
    "orthogonal": (lambda: FeatureLayer(5, 9, method="orthogonal", seed=2**63), (5,)),
    "double": (lambda: FeatureLayer(5, 4, seed=1).double(), (5,)),
    "grey": (lambda: ConvFeatureLayer(1, 3, kernel_size=3, deskew=True, shrink=2), (10, 10)),
    "colour": (lambda: ConvFeatureLayer(3, 2, seed=5, **PHOTO), (9, 8, 3)),
    "series": (lambda: SeriesConvLayer(10, 20, 24, time_axis=1, seed=3), (10, 30)),
}


def saved(layer):
    described, tensors = describe_given(layer)
    content = safetensors.torch.save(tensors)
    return json.loads(json.dumps(described)), safetensors.torch.load(content)


def assert_same(layer, other, x):
    assert type(layer) is type(other)
    assert repr(layer) == repr(other)
    torch.testing.assert_close(layer.state_dict(), other.state_dict(), rtol=0, atol=0)
    assert torch.equal(layer(x), other(x))


@pytest.mark.parametrize("is_calibrated", [False, True])
@pytest.mark.parametrize("name", LAYERS)
def test_the_restored_layer_is_the_same_before_and_after_calibration(name, is_calibrated):
    make, shape = LAYERS[name]
    layer = make()
    x = torch.randn(40, *shape)
    if is_calibrated:
        layer.calibrate(x[:20])
    restored = rebuild_given(*saved(layer), shape)
    assert_same(layer, restored, x)
    assert_same(layer.calibrate(x), restored.calibrate(x), x)


@pytest.mark.parametrize("name", LAYERS)
def test_sizes_that_the_tensors_do_not_have_are_refused(name):
    make, shape = LAYERS[name]
    described, tensors = saved(make())
    with pytest.raises(ValueError):
        rebuild_given(described, tensors, (7, 7, 7))
    with pytest.raises(ValueError):
        rebuild_given({**described, "nodes": 10**9}, tensors, shape)
    with pytest.raises(ValueError):
        rebuild_given({**described, "layer": {"kind": "custom"}}, tensors, shape)
    empty = torch.zeros(300_000_000, *[0] * (tensors["weight"].ndim - 1))
    with pytest.raises(ValueError):
        rebuild_given(described, {**tensors, "weight": empty}, shape)
