"""Pillow's images as arrays that show what a viewer shows."""

import sys
from typing import Any

import numpy as np

from torch_bls.errors import warn

_GREY_MODES = ("1", "L", "I", "F", "I;16", "I;16L", "I;16B")


def is_picture(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("PIL.Image"), "Image", ()))


def picture_shape(image: Any) -> tuple[int, ...]:
    bands = 3 if image.mode in ("P", "PA") else len(image.getbands())
    return (image.height, image.width, bands)[: 2 + (bands > 1)]


def are_pictures(x: Any) -> bool:
    return isinstance(x, list | tuple) and bool(x) and is_picture(x[0])


def with_pixels(x: Any, shape: tuple[int, ...] | None = None) -> Any:
    """`x`; or if it is a list of pictures, their pixels in one mode, with any channels last.

    `shape` is that of the model's samples, if there is a model.
    """
    if not are_pictures(x):
        return x
    if shape is None:
        modes = {image.mode for image in x}
        bands = len(x[0].getbands()) if len(modes) == 1 and modes <= {"LA", "RGBA", "CMYK"} else 3
        bands = 1 if all(image.mode in _GREY_MODES for image in x) else bands
    else:
        bands = shape[-1] if len(shape) == 3 and shape[-1] <= 4 else 1
    if bands == 1 and any(image.mode not in (*_GREY_MODES, "LA") for image in x):
        warn("The model reads grey images, so colour is dropped. To keep it, convert all to RGB.")
    is_bilevel = all(image.mode == "1" for image in x)
    return [
        np.asarray(image if is_bilevel and bands == 1 else _in_bands(image, bands)) for image in x
    ]


def _in_bands(image: Any, bands: int) -> Any:
    if bands == 1:
        return image if image.mode in _GREY_MODES[1:] else opaque(image).convert("L")
    if bands == 3:
        return opaque(image).convert("RGB")
    return (
        image
        if bands == 4 and image.mode == "CMYK"
        else image.convert("LA" if bands == 2 else "RGBA")
    )


def opaque(image: Any) -> Any:
    """The image on a ground against which its ink shows: white, or black for light ink."""
    from PIL import Image

    if image.mode not in ("RGBA", "LA", "PA", "RGBa", "La") and "transparency" not in image.info:
        return image
    image = image.convert("LA" if image.mode == "La" else image.mode).convert("RGBA")
    pixels = np.asarray(image)
    is_light = bool(pixels[..., 3].any()) and pixels[pixels[..., 3] > 0, :3].min() >= 224
    ground = Image.new("RGBA", image.size, "black" if is_light else "white")
    return Image.alpha_composite(ground, image).convert("RGB")
