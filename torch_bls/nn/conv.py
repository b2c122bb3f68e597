"""Convolutional feature nodes."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torch_bls import checks
from torch_bls.arrays import is_recording
from torch_bls.nn.deskew import deskewed
from torch_bls.nn.feature_map import Convolution
from torch_bls.nn.seeds import generator, resolve_seed

OPTIONS = ("kernel_size", "pool", "stride", "both_signs", "deskew", "contrast", "shrink")

_PATCHES, _MOST_IMAGES = 20_000, 4096
_WHITENING_FLOOR = 1.0  # in units of the patches' mean variance; full whitening amplifies noise
_CONTRAST_FLOOR = 0.3  # likewise, both for a patch's contrast and for whitening after that
_THRESHOLD = 0.5  # for responses of unit variance
_MOST_RESPONSES = 2**19  # values at a time


class ConvFeatureLayer(Convolution):
    """Fixed filters, ReLU, overlapping average pooling and a square root: filters x pool² nodes.

    The filters are random until `calibrate`, which `fit` calls on a copy of the layer, makes
    them whitened patches of the data. Images of any size give the same number of nodes.

    Args:
        pool: How many windows the image has along each side. Neighbours overlap by half.
        stride: The step between the places at which the filters are applied.
        both_signs: Also pool what each filter's negative finds, for twice the nodes at little cost.
        deskew: First centre each image's mass and shear it upright. For strokes on a plain ground.
        contrast: Take each patch's mean away and divide it by its contrast, keep only responses
            that stand out, and add each window's mean colours as nodes. Best for photographs.
        shrink: First average squares of this many pixels a side, for large images.
        seed: Fixes the filters. Without one they follow torch's generator.
    """

    weight: Tensor
    bias: Tensor
    least_variance: Tensor  # that a patch is divided by, so that flat ones stay faint

    # For pickles from before these options.
    stride, shrink, both_signs, deskew, contrast = 1, 1, False, False, False

    def __init__(
        self,
        in_channels: int,
        filters: int = 128,
        *,
        kernel_size: int = 7,
        pool: int = 5,
        stride: int = 1,
        both_signs: bool = False,
        deskew: bool = False,
        contrast: bool = False,
        shrink: int = 1,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        self.in_channels = checks.whole_number("in_channels", in_channels, minimum=1)
        self.filters = checks.whole_number("filters", filters, minimum=1)
        self.kernel_size = checks.whole_number("kernel_size", kernel_size, minimum=1)
        self.pool = checks.whole_number("pool", pool, minimum=1)
        self.stride = checks.whole_number("stride", stride, minimum=1)
        self.shrink = checks.whole_number("shrink", shrink, minimum=1)
        self.both_signs, self.deskew, self.contrast = bool(both_signs), bool(deskew), bool(contrast)
        maps = self.filters * (1 + self.both_signs) + self.in_channels * self.contrast
        self.nodes = maps * self.pool**2
        self._seed = resolve_seed(seed)
        shape = (self.filters, self.in_channels, self.kernel_size, self.kernel_size)
        weight = generator(self._seed).normal(0, np.prod(shape[1:]) ** -0.5, shape)
        self.register_buffer("weight", torch.tensor(weight, dtype=torch.float32))
        self.register_buffer("bias", torch.zeros(self.filters, dtype=torch.float32))
        self.register_buffer("calibrated", torch.tensor(False))
        if self.contrast:
            self.register_buffer("least_variance", torch.tensor(1.0, dtype=torch.float32))

    def options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in OPTIONS}

    def channel_axis(self, shape: tuple[int, ...]) -> int | None:
        return None if len(shape) == 2 else 0 if shape[0] == self.in_channels else 2

    def with_filters(self, filters: int) -> "ConvFeatureLayer":
        return ConvFeatureLayer(self.in_channels, filters, seed=self._seed, **self.options())

    @torch.no_grad()
    def calibrate(self, images: Tensor) -> Self:
        """Draw the filters from a sample of images, favouring patches with contrast."""
        rng = generator(self._seed)
        patches = self._random_patches(
            self._upright(self._images(images[:_MOST_IMAGES])).cpu(), rng
        )
        if self.contrast:
            variances, means = torch.var_mean(patches, dim=1, correction=0, keepdim=True)
            self.least_variance.fill_(_CONTRAST_FLOOR * float(variances.mean()) or 1.0)
            patches = (patches - means) * (variances + float(self.least_variance)).rsqrt()
        floor, mean = _CONTRAST_FLOOR if self.contrast else _WHITENING_FLOOR, patches.mean(dim=0)
        centred = patches - mean
        variances, axes = torch.linalg.eigh(centred.T @ centred / len(patches))
        if variances.mean() > 0:
            whitening = axes * (variances + floor * variances.mean()).rsqrt() @ axes.T
            contrast = patches.std(dim=1, correction=0) + 1e-6 * variances.mean().sqrt()
            chosen = rng.choice(len(patches), self.filters, p=(contrast / contrast.sum()).numpy())
            # Matching whitened patches against whitened filters is one convolution.
            filters = nn.functional.normalize(centred[chosen] @ whitening, dim=1) @ whitening
            if self.contrast:  # a filter of zero mean takes the patch's mean away by itself
                filters -= filters.mean(dim=1, keepdim=True)
                filters /= (centred @ filters.T).std(dim=0).clamp(min=1e-12)[:, None]
            self.weight.copy_(filters.reshape(self.weight.shape))
            self.bias.copy_(-filters @ mean)
        self.calibrated.fill_(True)
        return self

    def forward(self, x: Tensor) -> Tensor:
        """(rows, channels, height, width), or for one channel (rows, height, width), to nodes."""
        images = self._upright(self._images(x))
        down, across = (self._pooling(length) for length in images.shape[2:])
        padded = nn.functional.pad(images, (self.kernel_size // 2,) * 4, mode="replicate")
        gains = self._inverse_contrasts(padded) if self.contrast else padded
        if is_recording():  # a loop would fix the rows
            nodes = self._pooled(padded, gains, down, across)
        else:
            rows = max(1, _MOST_RESPONSES // (self.filters * down.shape[1] * across.shape[1]))
            blocks = zip(padded.split(rows), gains.split(rows), strict=True)
            nodes = torch.cat([self._pooled(*block, down, across) for block in blocks])
        if not self.contrast:
            return nodes
        centre, step = self.kernel_size // 2, self.stride
        at_places = padded[..., centre::step, centre::step][..., : down.shape[1], : across.shape[1]]
        colours = down @ at_places @ across.T
        return torch.cat([nodes, colours.flatten(1)], dim=1)

    def _inverse_contrasts(self, padded: Tensor) -> Tensor:
        """(rows, height, width, 1), for the patch at each of the filters' places."""
        down, across = (self._band(length) for length in padded.shape[2:])
        centred = padded - padded[:, :1, :1, :1]  # so that a high level costs no precision
        mean, square = (down @ p.mean(dim=1) @ across.T for p in (centred, centred.square()))
        return ((square - mean.square()).relu() + self.least_variance).rsqrt()[..., None]

    def _band(self, length: int) -> Tensor:
        """(places, length): the mean over each patch's side."""
        each = torch.arange(length, device=self.weight.device)
        offsets = each - each[: length - self.kernel_size + 1 : self.stride, None]
        return ((offsets >= 0) & (offsets < self.kernel_size)).to(self.weight) / self.kernel_size

    def _pooled(self, padded: Tensor, gains: Tensor, down: Tensor, across: Tensor) -> Tensor:
        def pooled(responses: Tensor) -> Tensor:
            """(rows, height, width, filters) to (rows, windows, filters)."""
            bands = (down @ responses.flatten(2)).unflatten(2, responses.shape[2:])
            return (across @ bands).flatten(1, 2)

        # With one channel either layout fits, and torch goes by the weights' strides.
        weight = self.weight.to(memory_format=torch.channels_last, copy=True)
        bias = None if self.contrast else self.bias
        responses = nn.functional.conv2d(padded, weight, bias, self.stride).permute(0, 2, 3, 1)
        if self.contrast:
            responses = nn.functional.softshrink(responses.mul_(gains).add_(self.bias), _THRESHOLD)
        if self.both_signs:
            means = pooled(responses)
            windows = pooled(responses.relu() if responses.requires_grad else responses.relu_())
            windows = torch.cat([windows, (windows - means).relu()], dim=2)
        else:
            windows = pooled(responses.relu())
        # The offset keeps the root's gradient finite at zero.
        return (windows + 1e-6).sqrt().mT.flatten(1)

    def _pooling(self, length: int) -> Tensor:
        """(pool, places): each window is the mean of two neighbouring cells of pool + 1."""
        pixels = length + self.kernel_size // 2 * 2 - self.kernel_size + 1
        each = torch.arange(pixels, dtype=self.weight.dtype, device=self.weight.device)
        # A stride leaves the windows where they are: a place stands for the pixels around it.
        shares = (1 - (each[:: self.stride, None] - each).abs() / self.stride).clamp(min=0)
        cells = nn.functional.adaptive_avg_pool1d(shares / shares.sum(dim=0), self.pool + 1).T
        return (cells[:-1] + cells[1:]) / 2

    def _upright(self, images: Tensor) -> Tensor:
        if self.shrink > 1:
            images = nn.functional.avg_pool2d(images, self.shrink, ceil_mode=True)
        return deskewed(images) if self.deskew else images

    def _images(self, x: Tensor) -> Tensor:
        images = x[:, None] if x.ndim == 3 else x
        if images.ndim == 4 and images.shape[1] != self.in_channels == images.shape[3]:
            images = images.permute(0, 3, 1, 2)
        if images.ndim != 4 or images.shape[1] != self.in_channels:
            raise ValueError(
                f"This ConvFeatureLayer takes images of shape (rows, {self.in_channels}, height, "
                f"width), not {tuple(x.shape)}. Reshape them, with the channels first."
            )
        return images.to(self.weight.dtype)

    def _random_patches(self, images: Tensor, rng: np.random.Generator) -> Tensor:
        size = self.kernel_size
        if min(images.shape[2:]) < size:
            images = nn.functional.pad(images, (size // 2,) * 4, mode="replicate")
        windows = images.unfold(2, size, 1).unfold(3, size, 1).permute(0, 2, 3, 1, 4, 5)
        count = max(self.filters, min(_PATCHES, 2**23 // self.weight[0].numel()))
        places = tuple(torch.from_numpy(rng.integers(n, size=count)) for n in windows.shape[:3])
        return windows[places].flatten(1).double()

    def extra_repr(self) -> str:
        options = (
            f"{name}={value}"
            for name, value in self.options().items()
            if value and (name, value) != ("shrink", 1)
        )
        return ", ".join([str(self.in_channels), str(self.filters), *options])
