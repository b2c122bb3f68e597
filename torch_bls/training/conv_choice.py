"""features="conv": the layers that suit an input's shape, the likeliest first."""

import math

from torch import Tensor, nn

from torch_bls.nn.conv import ConvFeatureLayer
from torch_bls.nn.seeds import derived_seed
from torch_bls.nn.series import SeriesFeatureLayer

_MOST_COLOURS, _FEW_CHANNELS = 4, 16
_SHORTEST_SERIES = 4
_PILOT_NODES = 400
_PLACES = 28  # along a side, at which the filters are applied
_GREY_FILTERS, _COLOUR_FILTERS = 32, 64


def conv_layers(x: Tensor, seed: int) -> list[nn.Module]:
    shape, seed = tuple(x.shape[1:]), derived_seed(seed, 0, 0)
    if len(shape) > 3 or max(shape) < _SHORTEST_SERIES:
        raise ValueError(
            "features='conv' takes images of (channels, height, width) or (height, width), and "
            f"series of (channels, steps), not samples of the shape {shape}."
        )
    if len(shape) == 3:
        if shape[2] <= _MOST_COLOURS < shape[0]:
            return _for_images(shape[2], shape[0], shape[1], seed)
        return _for_images(shape[0], shape[1], shape[2], seed)
    series: list[nn.Module] = [SeriesFeatureLayer(math.prod(shape[:-1]), shape[-1], seed=seed)]
    if len(shape) == 1 or (shape[0] <= _FEW_CHANNELS and shape[1] >= 2 * shape[0]):
        return series
    # A grey image, or many channels? The shape suggests, and the evidence decides.
    images = _for_images(1, shape[0], shape[1], seed)
    if shape[0] == shape[1]:
        return images
    return images + series if max(shape) < 2 * min(shape) else series + images[:1]


def small_version(features: str | nn.Module) -> str | nn.Module:
    """Of a convolution that is yet to be calibrated, one with few enough filters for a pilot."""
    if not isinstance(features, ConvFeatureLayer | SeriesFeatureLayer) or features.calibrated:
        return features
    return features.with_filters(
        -(-features.filters * min(_PILOT_NODES, features.nodes) // features.nodes)
    )


def _for_images(channels: int, height: int, width: int, seed: int) -> list[nn.Module]:
    side = math.sqrt(height * width)
    stride = max(1, round(side / _PLACES))
    return [
        ConvFeatureLayer(
            channels,
            _GREY_FILTERS if channels == 1 else _COLOUR_FILTERS,
            kernel_size=min(4 * stride + 3, 15, max(3, int(side / 4) | 1)),
            pool=min(5, 2 + int(side / 8)),
            stride=stride,
            both_signs=True,
            deskew=deskew,
            seed=seed,
        )
        for deskew in (False, True)
    ]
