"""Taking the slant and the offset out of strokes on a plain ground."""

import torch
from torch import Tensor, nn

from torch_bls.kernels import calls

_LEAST_INK = 1e-6  # in every pixel, so that a blank image has a centre too
_LEAST_VARIANCE = 1e-4  # added to that of the ink's height, which is zero for a level stroke
_MOST_SLANT = 1  # that is taken out: 45 degrees, in a square image


def deskewed(images: Tensor) -> Tensor:
    """Each image shifted and sheared so that its ink is centred, and leans to neither side."""
    if calls.can_take(images):
        out = images.new_empty(images.shape)
        calls.run("deskew", [images.contiguous(), out], [_LEAST_INK, _LEAST_VARIANCE, _MOST_SLANT])
        return out

    rows, _, height, width = images.shape
    # Not repeat_interleave, which only the newest onnxscript exports.
    y = _pixel_centres(height, images)[:, None].expand(height, width).flatten()
    x = _pixel_centres(width, images).repeat(height)
    one = torch.ones_like(x)
    zero = torch.zeros_like(x)

    moments = _ink(images) @ torch.stack([one, x, y, x * y, y * y], dim=1)
    means = moments[:, 1:] / moments[:, :1]
    mean_x, mean_y, mean_xy, mean_yy = means.unbind(dim=1)
    covariance = mean_xy - mean_x * mean_y
    variance = mean_yy - mean_y**2 + _LEAST_VARIANCE
    slant = (covariance / variance).clamp(-_MOST_SLANT, _MOST_SLANT)

    # The pixel at (x, y) is read from (x + slant · y + mean_x, y + mean_y). For all the images,
    # that is one matrix product.
    per_slant = torch.stack([y, zero], dim=1)
    per_mean_x = torch.stack([one, zero], dim=1)
    per_mean_y = torch.stack([zero, one], dim=1)
    moves = torch.stack([per_slant, per_mean_x, per_mean_y]).flatten(1)
    amounts = torch.stack([slant, mean_x, mean_y], dim=1)
    places = torch.stack([x, y], dim=1).flatten()
    grid = torch.addmm(places, amounts, moves).view(rows, height, width, 2)
    return nn.functional.grid_sample(images, grid, padding_mode="border", align_corners=False)


def _ink(images: Tensor) -> Tensor:
    """(rows, pixels): how far each pixel is from the ground, which is the mean of the corners."""
    corners = images[:, :, [0, 0, -1, -1], [0, -1, 0, -1]]
    ground = corners.mean(dim=2)[:, :, None, None]
    return (images - ground).abs().sum(dim=1).flatten(1) + _LEAST_INK


def _pixel_centres(count: int, images: Tensor) -> Tensor:
    """Along a side that runs from -1 to 1."""
    pixels = torch.arange(count, dtype=images.dtype, device=images.device)
    return (2 * pixels + 1) / count - 1
