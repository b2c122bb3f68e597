"""Each layer's kernel against its torch code."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_bls
from tests.kernels.paths import check, noise, on_each_set, on_path, with_margins
from torch_bls.kernels import choice
from torch_bls.nn.deskew import deskewed
from torch_bls.nn.dilated import SeriesConvLayer
from torch_bls.nn.remainder import LowRankLayer, RemainderLayer

seeds = st.integers(0, 1000)
image_shapes = st.tuples(
    st.integers(1, 3), st.integers(1, 5), st.integers(1, 23), st.integers(1, 37)
)
conv_options = st.fixed_dictionaries(
    {
        "filters": st.integers(1, 70),
        "kernel_size": st.integers(1, 8),
        "pool": st.integers(1, 6),
        "stride": st.integers(1, 4),
        "shrink": st.integers(1, 2),
        "both_signs": st.booleans(),
        "contrast": st.booleans(),
    }
)


@given(image_shapes, conv_options, seeds, st.booleans())
def test_image_nodes(shape, options, seed, is_transposed):
    x = noise(seed, *shape).mT if is_transposed else noise(seed, *shape)
    layer = torch_bls.ConvFeatureLayer(shape[1], **options, seed=seed)
    layer.bias.copy_(noise(seed, layer.filters))
    # Squared, since a root magnifies the rounding of a window that is almost empty.
    check(lambda: layer(x) * layer(x).abs(), "image_nodes", 1e-4)


@pytest.mark.parametrize("name", ["weight", "bias", "least_variance"])
def test_any_one_buffer_of_an_image_layer_gets_its_gradient(name):
    x = noise(0, 3, 1, 9, 9)
    layer = torch_bls.ConvFeatureLayer(1, 5, contrast=True, seed=0).calibrate(x)
    buffer = layer.get_buffer(name).requires_grad_()
    layer(x).sum().backward()
    assert buffer.grad.any()


@given(image_shapes.filter(lambda shape: shape[2] > 1), seeds)
def test_deskewing(shape, seed):
    x = noise(seed, *shape).relu() ** 3
    x /= x.max().clamp(min=1)
    check(lambda: deskewed(x), "deskew", 1e-3)


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_an_image_that_is_not_finite_gives_such_nodes_and_spoils_no_other(value):
    x = noise(0, 3, 1, 9, 9)
    layer = torch_bls.ConvFeatureLayer(1, 5, contrast=True, deskew=True).calibrate(x)
    x[1, 0, 4, 4] = value
    for nodes in on_each_set(lambda: layer(x), "deskew"):
        assert nodes.isfinite().all(dim=1).tolist() == [True, False, True]


@given(
    st.tuples(st.integers(1, 3), st.integers(1, 10), st.integers(1, 70)),
    st.integers(1, 24),
    st.integers(1, 300),
    st.sampled_from([0, 0.1, 0.9]),
    seeds,
)
def test_series_nodes(shape, filters, usual_steps, gaps, seed):
    # Every response is then exact, and so on the same side of each cut on any processor.
    x = (4 * noise(seed, *shape)).round()
    layer = SeriesConvLayer(shape[1], usual_steps, filters, time_axis=1, seed=seed)
    layer.weight.mul_(16).round_()
    layer.cut.copy_(noise(seed, *layer.cut.shape))
    is_padding = torch.arange(shape[2]) < gaps * shape[2]
    x[0, :, is_padding] = torch.nan
    x[-1, :, is_padding.flip(0)] = torch.nan
    check(lambda: layer(x), "series_statistics", 1e-5)


@pytest.mark.parametrize("value", [torch.inf, -torch.inf, 1e39])
@pytest.mark.parametrize("channels", [1, 3, 11])
def test_a_series_that_is_not_finite_gives_such_nodes_and_spoils_no_other(value, channels):
    x = noise(0, 3, channels, 40).double()
    layer = SeriesConvLayer(channels, 40, 32, time_axis=1, seed=0).calibrate(x)
    x[1, 0, 7] = value
    with on_path(choice.TORCH):
        reference = layer(x)
    for nodes in [reference, *on_each_set(lambda: layer(x), "series_statistics")]:
        assert nodes.isfinite().all(dim=1).tolist() == [True, False, True]


def test_a_series_layer_is_calibrated_in_bfloat16():
    x = noise(0, 4, 1, 20)
    layer = SeriesConvLayer(1, 20, 8, time_axis=1, seed=0).bfloat16().calibrate(x)
    assert layer.cut.any() and layer(x).isfinite().all()


def test_series_with_gaps_inside():
    x = noise(0, 20, 2, 200).cumsum(dim=2)
    x[noise(1, *x.shape) > 1] = torch.nan
    layer = SeriesConvLayer(2, 200, 64, time_axis=1, seed=0).calibrate(x)
    with on_path(choice.TORCH):
        reference = layer(x)
    for nodes in on_each_set(lambda: layer(x), "series_statistics"):
        assert ((nodes - reference).abs() > 1e-5).float().mean() < 1e-3


@given(st.integers(1, 70), st.integers(1, 50), st.integers(1, 40), st.integers(1, 70), seeds)
def test_low_rank_nodes(rows, columns, rank, nodes, seed):
    Z = noise(seed, rows, columns)
    projection = noise(seed + 1, columns, rank) / columns**0.5
    weight = noise(seed + 2, rank, nodes) / rank**0.5
    inner = RemainderLayer.fitted(weight, noise(seed, nodes), "relu", noise(seed, 50, rank))
    layer = LowRankLayer.behind(projection, inner)

    def filled():
        out = torch.zeros(rows, nodes + 5)
        layer.fill(with_margins(Z), out[:, 2:-3])
        return out

    check(filled, "relu_remainders", 1e-5)


@pytest.mark.parametrize("kernel", ["image_nodes", "series_statistics"])
def test_a_model_predicts_the_same_on_either_path(digits, kernel):
    x, y = digits.head(200)
    if kernel == "series_statistics":
        x = x.flatten(1)
    with on_path(choice.TORCH):
        model = torch_bls.fit((x[:150], y[:150]), features="conv", seed=0)
    check(lambda: model.predict_proba(x[150:]), kernel, 5e-3)
