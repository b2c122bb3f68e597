"""Taking the slant and the offset out of strokes on a plain ground."""

import torch
from torch import Tensor, nn


def deskewed(images: Tensor) -> Tensor:
    """Each image shifted and sheared so that its ink is centred, and leans to neither side."""
    rows, (height, width) = images.shape[0], images.shape[2:]
    ground = images[:, :, [0, 0, -1, -1], [0, -1, 0, -1]].mean(dim=2)[:, :, None, None]
    ink = (images - ground).abs().sum(dim=1).flatten(1) + 1e-6
    y, x = (
        (2 * torch.arange(n, dtype=images.dtype, device=images.device) + 1) / n - 1
        for n in (height, width)
    )
    y, x = y.repeat_interleave(width), x.repeat(height)
    one, zero = torch.ones_like(x), torch.zeros_like(x)
    moments = ink @ torch.stack([one, x, y, x * y, y * y], dim=1)
    mean_x, mean_y, xy, yy = (moments[:, 1:] / moments[:, :1]).unbind(dim=1)
    slant = ((xy - mean_x * mean_y) / (yy - mean_y**2 + 1e-4)).clamp(-1, 1)
    # The place that each pixel is read from is linear in these three.
    terms = torch.stack([torch.stack(pair, 1) for pair in ((y, zero), (one, zero), (zero, one))])
    shifts = torch.stack([slant, mean_x, mean_y], dim=1)
    grid = torch.addmm(torch.stack([x, y], 1).flatten(), shifts, terms.flatten(1))
    return nn.functional.grid_sample(
        images, grid.view(rows, height, width, 2), padding_mode="border", align_corners=False
    )
