import numpy as np
import pytest
import torch
from torch import nn

import torch_bls
from torch_bls import ConvFeatureLayer, EnhancementLayer, FeatureLayer
from torch_bls.nn.activations import ACTIVATIONS

LAYERS = {
    "sparse": lambda seed: FeatureLayer(64, 25, seed=seed),
    "random": lambda seed: FeatureLayer(64, 25, method="random", activation="tanh", seed=seed),
    "orthogonal": lambda seed: FeatureLayer(64, 25, method="orthogonal", seed=seed),
    "enhancement": lambda seed: EnhancementLayer(64, 25, seed=seed),
    "conv": lambda seed: ConvFeatureLayer(1, 1, kernel_size=3, seed=seed),
}


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_is_an_ordinary_module_with_fixed_weights(name, digits):
    layer, other, x = LAYERS[name](0), LAYERS[name](1), digits.x[:50]
    assert torch.equal(layer(x), LAYERS[name](0)(x)) and not torch.equal(layer(x), other(x))
    if name != "enhancement":
        layer.calibrate(digits.x)
    assert layer(x).shape == (50, 25) and not list(layer.parameters())
    other.load_state_dict(layer.state_dict())
    assert torch.equal(layer(x), other(x))
    noise = torch.randn(1, 8, 8, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    assert torch.autograd.gradcheck(layer.double(), noise.requires_grad_())
    assert layer.to("meta")(x.to("meta")).device.type == "meta"


@pytest.mark.parametrize("name", ["sparse", "enhancement", "conv"])
def test_a_wrong_input_shape_is_named(name):
    with pytest.raises(ValueError, match=r"\(2, 3, 8, 8\)"):
        LAYERS[name](0)(torch.zeros(2, 3, 8, 8))


def test_sparse_nodes_keep_more_of_the_input_than_random_ones(digits):
    X = digits.x.flatten(1) - digits.x.flatten(1).mean(dim=0)

    def lost(method):
        Z = FeatureLayer(64, 10, method=method, seed=0).calibrate(X)(X).numpy()
        return np.linalg.lstsq(Z - Z.mean(axis=0), X.numpy(), rcond=None)[1].sum()

    assert lost("sparse") < 0.85 * lost("random")


@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_every_activation_learns(activation, digits):
    activations = {"feature_activation": activation, "enhancement_activation": activation}
    model = torch_bls.fit(
        digits.head(400), enhancement_nodes=200, normalise="sample", seed=0, **activations
    )
    assert digits.accuracy(model) > 0.88
    assert f"activation={activation!r}" in repr(model)


@pytest.mark.parametrize("shape", [(1, 28, 28), (3, 17, 40), (2, 3, 3), (5, 1, 30)])
def test_conv_takes_any_size_and_channel_count(shape):
    images = torch.rand(6, *shape)
    layer = ConvFeatureLayer(shape[0], 4, pool=3, seed=0).calibrate(images)
    assert layer(images).shape == (6, 36) and layer(images).std(dim=0).max() > 0
    torch.testing.assert_close(layer(images)[2:3], layer(images[2:3]))


def test_conv_survives_blank_images():
    blank = torch.zeros(4, 1, 9, 9)
    assert ConvFeatureLayer(1, 4).calibrate(blank)(blank).isfinite().all()


def test_conv_nodes_beat_dense_ones_and_fit_leaves_the_layer_alone(mnist):
    layer = ConvFeatureLayer(1, 20, seed=0)
    conv = torch_bls.fit(mnist.head(2000), features=layer, enhancement_nodes=0)
    dense = torch_bls.fit(mnist.head(2000), feature_nodes=100, enhancement_nodes=400, seed=0)
    assert mnist.accuracy(conv) > max(0.96, mnist.accuracy(dense) + 0.02)
    assert not layer.calibrated


def test_a_custom_module_runs_frozen_and_is_left_as_it_was(digits):
    torch.manual_seed(0)
    module = nn.Sequential(nn.Flatten(), nn.Linear(64, 50), nn.BatchNorm1d(50), nn.Dropout(0.9))
    before = {name: tensor.clone() for name, tensor in module.state_dict().items()}
    model = torch_bls.fit(digits.train, features=module, enhancement_nodes=200)
    assert module.training and all(p.requires_grad for p in module.parameters())
    torch.testing.assert_close(module.state_dict(), before)
    assert digits.accuracy(model.train()) > 0.93 and not model(digits.x).requires_grad


def test_a_torchvision_backbone_is_a_feature_layer():
    from torchvision.models import resnet18

    torch.manual_seed(0)
    backbone, y = resnet18(), torch.arange(60) % 2
    backbone.fc = nn.Identity()
    x = torch.rand(60, 3, 32, 32) + y.view(-1, 1, 1, 1)
    model = torch_bls.fit((x[:40], y[:40]), features=backbone, enhancement_nodes=10)
    assert model.feature_nodes == 512 and torch.equal(model.predict(x[40:]), y[40:])
