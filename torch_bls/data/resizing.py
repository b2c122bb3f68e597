"""Images of other sizes than a model's, stretched to its own."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bls.arrays import as_float_tensor
from torch_bls.data.shapes import shape_of, squeezed

Sides = tuple[int, int]  # the axes of a sample that are its height and its width

_MOST_CHANNELS = 4  # of an ordinary picture. A side is longer, or it might be the channels.
# The filters shrink an image to about 32 pixels a side, so twice that is all that need be held.
_READ_SIDE = 64
_SHORTEST_READ_SIDE = 16
_SHORTEST_GREY_SIDE = 12  # of bare matrices, which might otherwise be series of a few channels
_SHORTEST_PHOTOGRAPH_SIDE = 512  # of bare matrices of one size; a series has fewer channels


def sides_of(shapes: set[tuple[int, ...]], are_pictures: bool) -> Sides | None:
    """Of samples with these shapes, if they are plainly images."""
    axis_counts = {len(shape) for shape in shapes}
    lengths = np.array(list(shapes)) if len(axis_counts) == 1 else np.zeros((1, 0))
    if lengths.shape[1] == 2:
        vary_both_ways = np.ptp(lengths, axis=0).all() and lengths.min() >= _SHORTEST_GREY_SIDE
        are_photographs = lengths.min() >= _SHORTEST_PHOTOGRAPH_SIDE
        return (0, 1) if are_pictures or vary_both_ways or are_photographs else None
    if lengths.shape[1] != 3:
        return None
    for channel_axis, sides in ((2, (0, 1)), (0, (1, 2))):
        channels = lengths[:, channel_axis]
        has_channels = not np.ptp(channels) and channels[0] <= _MOST_CHANNELS
        if has_channels and (are_pictures or lengths[:, sides].min() > _MOST_CHANNELS):
            return sides
    return None


def usual_shape(shapes: list[tuple[int, ...]]) -> tuple[int, ...]:
    return tuple(int(length) for length in np.quantile(shapes, 0.5, axis=0, method="lower"))


def reduced(shape: tuple[int, ...], sides: Sides) -> tuple[int, ...]:
    """The shape at which a model of the library's own filters reads such images."""
    height, width = (shape[axis] for axis in sides)
    by_area = int(math.sqrt(height * width) / _READ_SIDE)
    factor = max(1, min(by_area, min(height, width) // _SHORTEST_READ_SIDE))
    return tuple(length // factor if axis in sides else length for axis, length in enumerate(shape))


def as_image(
    shape: tuple[int, ...], model: tuple[int, ...], sides: Sides, is_picture: bool = False
) -> tuple[int, ...] | None:
    """A sample's shape with the model's axes, if it is an image with the model's channels.

    A picture's axes are not in doubt, so its sides may have any length.
    """
    channels = math.prod(model) // (model[sides[0]] * model[sides[1]])
    if channels == 1:
        size = list(shape) if is_picture else squeezed(shape)
    elif len(shape) == len(model):
        size = [shape[axis] for axis in sides]
    else:
        return None
    if len(size) != 2:
        return None
    may_be_flattened_batch = size[1] == math.prod(model)
    if not is_picture and (min(size) <= _MOST_CHANNELS or may_be_flattened_batch):
        return None
    image = list(model)
    image[sides[0]], image[sides[1]] = size
    return tuple(image) if math.prod(image) == math.prod(shape) else None


def resized(
    x: Any, model: tuple[int, ...], sides: Sides, name: str, are_pictures: bool, is_reduced: bool
) -> Any:
    """A batch, or a list of images of any sizes. Anything else is left for the caller to refuse."""
    if isinstance(x, list | tuple) and len({shape_of(image) for image in x}) > 1:
        batches = [resized([image], model, sides, name, are_pictures, is_reduced) for image in x]
        for number, batch in enumerate(batches):
            if squeezed(shape_of(batch)[1:]) != squeezed(model):
                raise ValueError(
                    f"{name} has an image of the shape {shape_of(x[number])}, but the model's have "
                    f"the shape {model}. They may differ in size, but need the same channels."
                )
        return torch.cat([as_float_tensor(batch, name).reshape(1, *model) for batch in batches])
    shape = as_image(shape_of(x)[1:], model, sides, are_pictures)
    if shape is None or shape == model:
        return x
    return stretched(as_float_tensor(x, name).reshape(-1, *shape), model, sides, is_reduced)


def stretched(images: Tensor, model: tuple[int, ...], sides: Sides, is_reduced: bool) -> Tensor:
    """With `is_reduced`, whole squares are averaged first, which is quick and can be exported."""
    axes = (1 + sides[0], 1 + sides[1])
    planes = images.movedim(axes, (-2, -1))
    size = (model[sides[0]], model[sides[1]])
    flat = planes if planes.ndim == 4 else planes[:, None]
    factor = min(flat.shape[2] // size[0], flat.shape[3] // size[1])
    if is_reduced and factor > 1:
        flat = torch.nn.functional.avg_pool2d(flat, factor)
    if flat.shape[2:] != size:
        flat = flat.reshape(-1, 1, *flat.shape[2:])
        flat = torch.nn.functional.interpolate(flat, size, mode="bilinear", antialias=True)
    return flat.reshape(*planes.shape[:-2], *size).movedim((-2, -1), axes).contiguous()
