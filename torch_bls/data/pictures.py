"""Pillow's images as arrays that show what a viewer shows."""

import sys
from typing import Any

import numpy as np


def is_picture(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("PIL.Image"), "Image", ()))


def picture_shape(image: Any) -> tuple[int, ...]:
    bands = 3 if image.mode in ("P", "PA") else len(image.getbands())
    return (image.height, image.width, bands)[: 2 + (bands > 1)]


def with_pixels(x: Any) -> Any:
    """`x`; or if it is a list of pictures, their pixels, with any channels last."""
    if not (isinstance(x, list | tuple) and x and is_picture(x[0])):
        return x
    # Grey and plain colour keep their values, and RGBA its four channels, as NumPy gives them.
    return [np.asarray(i if i.mode not in ("P", "PA") else opaque(i).convert("RGB")) for i in x]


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
