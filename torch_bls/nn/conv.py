"""Convolutional feature nodes."""

from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from torch_bls import checks
from torch_bls.nn.seeds import generator, resolve_seed

_PATCHES = 50_000
_WHITENING_FLOOR = 1.0  # in units of the patches' mean variance; full whitening amplifies noise
_MOST_RESPONSES = 2**21  # values at a time


class ConvFeatureLayer(nn.Module):
    """Fixed filters, ReLU, overlapping average pooling and a square root: filters x pool² nodes.

    The filters are random until `calibrate`, which `fit` calls on a copy of the layer, makes
    them whitened patches of the data. Images of any size give the same number of nodes.

    Args:
        pool: How many windows the image has along each side. Neighbours overlap by half.
        seed: Fixes the filters. Without one they follow torch's generator.
    """

    weight: Tensor
    bias: Tensor
    calibrated: Tensor

    def __init__(
        self,
        in_channels: int,
        filters: int = 128,
        *,
        kernel_size: int = 7,
        pool: int = 5,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        self.in_channels = checks.whole_number("in_channels", in_channels, minimum=1)
        self.filters = checks.whole_number("filters", filters, minimum=1)
        self.kernel_size = checks.whole_number("kernel_size", kernel_size, minimum=1)
        self.pool = checks.whole_number("pool", pool, minimum=1)
        self.nodes = self.filters * self.pool**2
        self._seed = resolve_seed(seed)
        shape = (self.filters, self.in_channels, self.kernel_size, self.kernel_size)
        weight = generator(self._seed).normal(0, np.prod(shape[1:]) ** -0.5, shape)
        self.register_buffer("weight", torch.tensor(weight, dtype=torch.float32))
        self.register_buffer("bias", torch.zeros(self.filters, dtype=torch.float32))
        self.register_buffer("calibrated", torch.tensor(False))

    @torch.no_grad()
    def calibrate(self, images: Tensor) -> Self:
        """Draw the filters from a sample of images, favouring patches with contrast."""
        rng = generator(self._seed)
        patches = self._random_patches(self._images(images).cpu(), rng)
        mean = patches.mean(dim=0)
        centred = patches - mean
        variances, axes = torch.linalg.eigh(centred.T @ centred / len(patches))
        if variances.mean() > 0:
            whitening = axes * (variances + _WHITENING_FLOOR * variances.mean()).rsqrt() @ axes.T
            contrast = patches.std(dim=1, correction=0) + 1e-6 * variances.mean().sqrt()
            chosen = rng.choice(len(patches), self.filters, p=(contrast / contrast.sum()).numpy())
            # Matching whitened patches against whitened filters is one convolution.
            filters = nn.functional.normalize(centred[chosen] @ whitening, dim=1) @ whitening
            self.weight.copy_(filters.reshape(self.weight.shape))
            self.bias.copy_(-filters @ mean)
        self.calibrated.fill_(True)
        return self

    def forward(self, x: Tensor) -> Tensor:
        """(rows, channels, height, width), or for one channel (rows, height, width), to nodes."""
        images = self._images(x)
        if torch.compiler.is_compiling():  # a loop would fix the number of rows
            return self._pooled(images)
        rows = max(1, _MOST_RESPONSES // (self.filters * images.shape[2:].numel()))
        return torch.cat([self._pooled(block) for block in images.split(rows)])

    def _pooled(self, images: Tensor) -> Tensor:
        padded = nn.functional.pad(images, (self.kernel_size // 2,) * 4, mode="replicate")
        padded = padded.contiguous(memory_format=torch.channels_last)
        responses = nn.functional.conv2d(padded, self.weight, self.bias).relu_()
        cells = nn.functional.adaptive_avg_pool2d(responses, self.pool + 1)
        windows = nn.functional.avg_pool2d(cells, 2, stride=1)
        # The offset keeps the root's gradient finite at zero.
        return (windows + 1e-6).sqrt().flatten(1)

    def _images(self, x: Tensor) -> Tensor:
        images = x[:, None] if x.ndim == 3 else x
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
        return (
            f"{self.in_channels}, {self.filters}, kernel_size={self.kernel_size}, pool={self.pool}"
        )
