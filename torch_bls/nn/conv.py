"""Convolutional feature nodes."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torch_bls import checks
from torch_bls.arrays import is_recording
from torch_bls.kernels import calls
from torch_bls.memory import sized_for
from torch_bls.nn.deskew import deskewed
from torch_bls.nn.feature_map import Convolution
from torch_bls.nn.seeds import generator, resolve_seed

OPTIONS = ("kernel_size", "pool", "stride", "both_signs", "deskew", "contrast", "shrink")
LATER_OPTIONS = ("channels_last", "mirror")

# The patches from which the filters are drawn. These bound a calibration's time and memory.
_MOST_IMAGES = 4096
_MOST_PATCHES = 20_000
_MOST_PATCH_VALUES = 2**23
_MOST_BAND_PATCH_VALUES = 2**21  # with more channels than colours, whose patches cost far more
_LARGEST_WHITENED_PATCH = 1024  # values; larger ones are whitened only along their main axes
_AXIS_PATCHES = 256  # from which those axes are found

# `benchmarks.time_to_accuracy` judges these, on MNIST and CIFAR-10. A floor is added to each
# variance that is divided by, so that noise is not amplified. Its unit is their mean.
_WHITENING_FLOOR = 1.0
_CONTRAST_WHITENING_FLOOR = 0.3  # with `contrast`
_CONTRAST_FLOOR = 0.3  # for the variance within a patch
_THRESHOLD = 0.5  # with `contrast`, the standard deviations by which a response must stand out

MOST_COLOURS = 4  # channels of an ordinary picture

# A patch's variance counts up to this many times that quantile of all, so that a faulty pixel does
# not set the floor of the contrast.
_MOST_VARIANCE_RATIO = 100
_USUAL_VARIANCE_QUANTILE = 0.9

_MOST_RESPONSES = 2**19  # at a time, so that they stay in the cache
_FLAT_PATCH_CHANCE = 1e-6  # of becoming a filter, against that of a usual patch
_LEAST_SPREAD = 1e-12  # of a filter's responses, that it is divided by
_ROOT_OFFSET = 1e-6  # keeps a square root's gradient finite at zero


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
        mirror: Average the nodes with those of the mirrored image. For photographs, and not for
            writing or arrows.
        channels_last: Read the last axis as the channels even if the first has as many.
        seed: Fixes the filters. Without one they follow torch's generator.
    """

    kind = "conv"
    weight: Tensor
    bias: Tensor
    least_variance: Tensor  # added to a patch's own, so that flat ones stay faint

    # For pickles from before these options.
    stride = 1
    shrink = 1
    both_signs = False
    deskew = False
    contrast = False
    channels_last = False
    mirror = False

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
        mirror: bool = False,
        channels_last: bool = False,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        self.in_channels = checks.whole_number("in_channels", in_channels, minimum=1)
        self.filters = checks.whole_number("filters", filters, minimum=1)
        self.kernel_size = checks.whole_number("kernel_size", kernel_size, minimum=1)
        self.pool = checks.whole_number("pool", pool, minimum=1)
        self.stride = checks.whole_number("stride", stride, minimum=1)
        self.shrink = checks.whole_number("shrink", shrink, minimum=1)
        self.both_signs = bool(both_signs)
        self.deskew = bool(deskew)
        self.contrast = bool(contrast)
        self.mirror = bool(mirror)
        self.channels_last = bool(channels_last)
        self._seed = resolve_seed(seed)

        nodes_per_window = self.filters
        if self.both_signs:
            nodes_per_window += self.filters
        if self.contrast:
            nodes_per_window += self.in_channels
        self.nodes = nodes_per_window * self.pool**2

        patch_shape = (self.in_channels, self.kernel_size, self.kernel_size)
        spread = np.prod(patch_shape) ** -0.5
        weight = generator(self._seed).normal(0, spread, (self.filters, *patch_shape))
        self.register_buffer("weight", torch.tensor(weight, dtype=torch.float32))
        self.register_buffer("bias", torch.zeros(self.filters, dtype=torch.float32))
        self.register_buffer("calibrated", torch.tensor(False))
        if self.contrast:
            self.register_buffer("least_variance", torch.tensor(1.0, dtype=torch.float32))

    def options(self) -> dict[str, Any]:
        options = {name: getattr(self, name) for name in OPTIONS}
        for name in LATER_OPTIONS:
            if getattr(self, name):  # other layers are saved as they always were
                options[name] = True
        return options

    def channel_axis(self, shape: tuple[int, ...]) -> int | None:
        if len(shape) == 2:
            return None
        if self.channels_last and shape[2] == self.in_channels:
            return 2
        if shape[0] == self.in_channels:
            return 0
        return 2

    def with_filters(self, filters: int, **changes: Any) -> "ConvFeatureLayer":
        options = self.options() | changes
        return ConvFeatureLayer(self.in_channels, filters, seed=self._seed, **options)

    @torch.no_grad()
    def calibrate(self, images: Tensor) -> Self:
        """Draw the filters from a sample of images, favouring patches with contrast."""
        rng = generator(self._seed)
        sample = self._prepared(images[:_MOST_IMAGES]).cpu()
        patches = self._random_patches(sample, rng)
        if self.contrast:
            variances, means = torch.var_mean(patches, dim=1, correction=0, keepdim=True)
            floor = _CONTRAST_FLOOR * _mean_without_faults(variances)
            self.least_variance.fill_(floor or 1.0)  # blank images have no variance to go by
            patches = (patches - means) * (variances + float(self.least_variance)).rsqrt()
        self._draw_filters(patches, rng)
        self.calibrated.fill_(True)
        return self

    def forward(self, x: Tensor) -> Tensor:
        """(rows, channels, height, width), or for one channel (rows, height, width), to nodes."""
        nodes = self._nodes(self._prepared(x))
        if not self.mirror:
            return nodes
        mirrored = self._channels_first(x).flip(3)
        return (nodes + self._nodes(self._shrunk_and_deskewed(mirrored))) / 2

    def _nodes(self, images: Tensor) -> Tensor:
        inputs = [images, self.weight, self.bias]
        if self.contrast:
            inputs.append(self.least_variance)
        if calls.can_take(*inputs):
            return self._compiled_nodes(images)
        down = self._pooling(images.shape[2])
        across = self._pooling(images.shape[3])
        padded = self._padded(images)
        if not self.contrast:
            return self._filter_nodes(padded, None, down, across)
        gains = self._inverse_contrasts(padded)
        filter_nodes = self._filter_nodes(padded, gains, down, across)
        return torch.cat([filter_nodes, self._colour_nodes(padded, down, across)], dim=1)

    def extra_repr(self) -> str:
        parts = [str(self.in_channels), str(self.filters)]
        for name, value in self.options().items():
            is_off = value is False or (name == "shrink" and value == 1)
            if not is_off:
                parts.append(f"{name}={value}")
        return ", ".join(parts)

    def _prepared(self, x: Tensor) -> Tensor:
        """The images as the filters see them, but for the padding."""
        return self._shrunk_and_deskewed(self._channels_first(x))

    def _shrunk_and_deskewed(self, images: Tensor) -> Tensor:
        images = images.to(self.weight.dtype)
        if self.shrink > 1:
            images = nn.functional.avg_pool2d(images, self.shrink, ceil_mode=True)
        if self.deskew:
            images = deskewed(images)
        return images

    def _channels_first(self, x: Tensor) -> Tensor:
        images = x[:, None] if x.ndim == 3 else x
        if images.ndim == 4 and self.channel_axis(images.shape[1:]) == 2:
            images = images.permute(0, 3, 1, 2)
        if images.ndim == 4 and images.shape[1] == self.in_channels:
            return images
        raise ValueError(
            f"This ConvFeatureLayer takes images of shape (rows, {self.in_channels}, height, "
            f"width), not {tuple(x.shape)}. Reshape them, with the channels first."
        )

    def _padded(self, images: Tensor) -> Tensor:
        reach = self.kernel_size // 2
        return nn.functional.pad(images, (reach, reach, reach, reach), mode="replicate")

    def _random_patches(self, images: Tensor, rng: np.random.Generator) -> Tensor:
        """(patches, values of a patch), in float64."""
        size = self.kernel_size
        if min(images.shape[2:]) < size:
            images = self._padded(images)
        # (images, top, left, channels, size, size)
        patches = images.unfold(2, size, 1).unfold(3, size, 1).permute(0, 2, 3, 1, 4, 5)

        most_values = _MOST_PATCH_VALUES
        if self.in_channels > MOST_COLOURS:
            most_values = _MOST_BAND_PATCH_VALUES
        affordable = min(_MOST_PATCHES, most_values // self.weight[0].numel())
        count = max(self.filters, affordable)
        rows = torch.from_numpy(rng.integers(patches.shape[0], size=count))
        tops = torch.from_numpy(rng.integers(patches.shape[1], size=count))
        lefts = torch.from_numpy(rng.integers(patches.shape[2], size=count))
        return patches[rows, tops, lefts].flatten(1).double()

    def _draw_filters(self, patches: Tensor, rng: np.random.Generator) -> None:
        """Make the filters of some of the patches, whitened."""
        mean = patches.mean(dim=0)
        centred = patches - mean
        variances, axes = _principal_axes(centred)
        mean_variance = variances.sum() / len(mean)
        patches_differ = mean_variance > 0
        if not patches_differ:
            return  # the random filters stay
        floor = _CONTRAST_WHITENING_FLOOR if self.contrast else _WHITENING_FLOOR
        if self.in_channels > MOST_COLOURS:
            # Each band adds axes of noise, which whitening would raise above what the bands share.
            floor *= self.in_channels
        whitened = _whitening(variances, axes, floor * mean_variance)

        chances = patches.std(dim=1, correction=0) + _FLAT_PATCH_CHANCE * mean_variance.sqrt()
        chosen = rng.choice(len(patches), self.filters, p=(chances / chances.sum()).numpy())
        filters = nn.functional.normalize(whitened(centred[chosen]), dim=1)
        # Whitening the filters once more spares whitening the patches that they will meet.
        filters = whitened(filters)

        if self.contrast:
            # A filter of zero mean takes the patch's mean away by itself.
            filters -= filters.mean(dim=1, keepdim=True)
            spreads = (centred @ filters.T).std(dim=0).clamp(min=_LEAST_SPREAD)
            filters /= spreads[:, None]
        self.weight.copy_(filters.reshape(self.weight.shape))
        self.bias.copy_(-filters @ mean)

    def _compiled_nodes(self, images: Tensor) -> Tensor:
        nodes = images.new_empty(len(images), self.nodes)
        cells = [self._cells(length) for length in images.shape[2:]]
        inputs = [part.contiguous() for part in (images, self.weight, self.bias, *cells)]
        least_variance = float(self.least_variance) if self.contrast else 0.0
        threshold = _THRESHOLD if self.contrast else 0.0
        options = [self.stride, self.both_signs, self.contrast, least_variance, threshold]
        calls.run("image_nodes", [*inputs, nodes], [*options, _ROOT_OFFSET])
        return nodes

    def _pooling(self, length: int) -> Tensor:
        """(pool, places): a window is the mean of two neighbouring cells."""
        cells = self._cells(length)
        return (cells[:-1] + cells[1:]) / 2

    def _cells(self, length: int) -> Tensor:
        """(pool + 1, places), for a side of that length: each cell's weight on each place."""
        padded_length = length + 2 * (self.kernel_size // 2)
        count = padded_length - self.kernel_size + 1
        pixels = torch.arange(count, dtype=self.weight.dtype, device=self.weight.device)

        # A stride leaves the windows where they are: a place stands for the pixels around it.
        places = pixels[:: self.stride, None]
        shares = (1 - (places - pixels).abs() / self.stride).clamp(min=0)
        shares = shares / shares.sum(dim=0)

        return nn.functional.adaptive_avg_pool1d(shares, self.pool + 1).T

    def _inverse_contrasts(self, padded: Tensor) -> Tensor:
        """(rows, height, width, 1), for the patch at each of the filters' places."""
        down = self._patch_averaging(padded.shape[2])
        across = self._patch_averaging(padded.shape[3])
        shifted = padded - padded[:, :1, :1, :1]  # so that a high level costs no precision
        means = down @ shifted.mean(dim=1) @ across.T
        mean_squares = down @ shifted.square().mean(dim=1) @ across.T
        variances = (mean_squares - means.square()).relu()
        return (variances + self.least_variance).rsqrt()[..., None]

    def _patch_averaging(self, length: int) -> Tensor:
        """(places, length): weights that take the mean along one side of each patch."""
        pixels = torch.arange(length, device=self.weight.device)
        starts = pixels[: length - self.kernel_size + 1 : self.stride, None]
        offsets = pixels - starts
        is_in_patch = (offsets >= 0) & (offsets < self.kernel_size)
        return is_in_patch.to(self.weight) / self.kernel_size

    def _filter_nodes(
        self, padded: Tensor, gains: Tensor | None, down: Tensor, across: Tensor
    ) -> Tensor:
        """The pooled responses, a few images at a time. `gains` are the inverse contrasts."""
        if is_recording():  # a loop would fix the number of rows
            return self._pooled(self._responses(padded, gains), down, across)
        responses_per_row = self.filters * down.shape[1] * across.shape[1]
        height = max(1, sized_for(padded.device, _MOST_RESPONSES) // responses_per_row)
        blocks = []
        for start in range(0, max(1, len(padded)), height):
            rows = slice(start, start + height)
            block_gains = None if gains is None else gains[rows]
            responses = self._responses(padded[rows], block_gains)
            blocks.append(self._pooled(responses, down, across))
            del responses  # so that the next block can reuse its memory, which is in the cache
        return torch.cat(blocks)

    def _responses(self, padded: Tensor, gains: Tensor | None) -> Tensor:
        """(rows, height, width, filters)."""
        # With one channel either layout fits, and torch goes by the weights' strides.
        weight = self.weight.to(memory_format=torch.channels_last, copy=True)
        if gains is None:
            return nn.functional.conv2d(padded, weight, self.bias, self.stride).permute(0, 2, 3, 1)
        responses = nn.functional.conv2d(padded, weight, None, self.stride).permute(0, 2, 3, 1)
        responses *= gains
        responses += self.bias
        return nn.functional.softshrink(responses, _THRESHOLD)

    def _pooled(self, responses: Tensor, down: Tensor, across: Tensor) -> Tensor:
        """The nodes of these responses, which it may overwrite."""
        if self.both_signs:
            signed = _window_means(responses, down, across)
            rectified = responses.relu() if responses.requires_grad else responses.relu_()
            positive = _window_means(rectified, down, across)
            # relu(-r) = relu(r) - r, which spares a second ReLU of all the responses.
            negative = (positive - signed).relu()
            windows = torch.cat([positive, negative], dim=2)
        else:
            windows = _window_means(responses.relu(), down, across)
        return (windows + _ROOT_OFFSET).sqrt().mT.flatten(1)

    def _colour_nodes(self, padded: Tensor, down: Tensor, across: Tensor) -> Tensor:
        """Each window's mean of each channel, over the pixels at the patches' centres."""
        first = self.kernel_size // 2
        centres = padded[..., first :: self.stride, first :: self.stride]
        centres = centres[..., : down.shape[1], : across.shape[1]]
        return (down @ centres @ across.T).flatten(1)


def _mean_without_faults(variances: Tensor) -> float:
    positive = variances[variances > 0]
    if not len(positive):
        return 0.0
    limit = _MOST_VARIANCE_RATIO * positive.quantile(_USUAL_VARIANCE_QUANTILE)
    return float(variances.clamp(max=limit).mean())


def _principal_axes(centred: Tensor) -> tuple[Tensor, Tensor]:
    """The patches' variance along each axis, and the axes as columns."""
    if centred.shape[1] <= _LARGEST_WHITENED_PATCH:
        return torch.linalg.eigh(centred.T @ centred / len(centred))
    few = centred[:_AXIS_PATCHES]
    axes, lengths, _ = torch.linalg.svd(few.T, full_matrices=False)
    return lengths.square() / len(few), axes


def _whitening(variances: Tensor, axes: Tensor, floor: Tensor) -> Callable[[Tensor], Tensor]:
    """A function that divides rows by the spread along each axis, with `floor` added to it."""
    gains = (variances + floor).rsqrt()
    if axes.shape[0] == axes.shape[1]:
        matrix = axes * gains @ axes.T
        return lambda rows: rows @ matrix
    # Off the given axes, the floor is the only variance.
    other_gain = floor.rsqrt()
    return lambda rows: other_gain * rows + (rows @ axes) * (gains - other_gain) @ axes.T


def _window_means(responses: Tensor, down: Tensor, across: Tensor) -> Tensor:
    """(rows, height, width, filters) to (rows, windows, filters)."""
    bands = (down @ responses.flatten(2)).unflatten(2, responses.shape[2:])
    return (across @ bands).flatten(1, 2)
