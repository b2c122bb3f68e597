"""A model's input as a small picture inside the page."""

import base64
import io

import numpy as np
from torch import Tensor

from torch_bls.auto.search.images import image_shape
from torch_bls.data.inputs import InputForm

_LEAST_SIDE = 4
_THUMBNAIL_SIDE = 112


def side_axes(form: InputForm) -> tuple[int, ...] | None:
    """The axes of a sample's height and width, if it is an image."""
    if form.time_axis is not None or len(form.shape) not in (2, 3):
        return None
    sides = form.sides
    if sides is None:
        has_channels_first = len(form.shape) == 3 and image_shape(form.shape) == form.shape
        sides = (1, 2) if has_channels_first else (0, 1)
    if min(form.shape[axis] for axis in sides) < _LEAST_SIDE:
        return None
    return sides


def picture_addresses(images: Tensor, sides: tuple[int, ...]) -> list[str]:
    """A `data:` address for each image. Any but a colour image shows its first channel."""
    from PIL import Image

    values = np.moveaxis(images.double().numpy(), [axis + 1 for axis in sides], (1, 2))
    values = values.reshape(*values.shape[:3], -1)
    values = values[..., :3] if values.shape[3] in (3, 4) else values[..., 0]
    if values.min() < 0 or values.max() > 1:  # arrays come on any scale
        values = (values - values.min()) / (np.ptp(values) or 1)
    addresses = []
    for pixels in (255 * values).round().astype(np.uint8):
        picture = Image.fromarray(pixels)
        picture.thumbnail((_THUMBNAIL_SIDE, _THUMBNAIL_SIDE))
        file = io.BytesIO()
        picture.save(file, "PNG")
        addresses.append("data:image/png;base64," + base64.b64encode(file.getvalue()).decode())
    return addresses
