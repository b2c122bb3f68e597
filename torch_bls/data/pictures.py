"""Pillow's images as arrays that show what a viewer shows."""

import struct
import sys
from typing import Any

import numpy as np

from torch_bls.errors import warn

_BILEVEL_MODE = "1"
_GREY_MODES = (_BILEVEL_MODE, "L", "I", "F", "I;16", "I;16L", "I;16B")
_PALETTE_MODES = ("P", "PA")
_ALPHA_MODES = ("RGBA", "LA", "PA", "RGBa", "La")
_KEPT_MODES = ("LA", "RGBA", "CMYK")  # keep their own bands, if all the pictures share the mode
_ORIENTATION_TAG = 274  # of Exif, with these values:
_UPRIGHT = 1
_TURNED = range(2, 9)
_ON_ITS_SIDE = range(5, 9)
_MOST_BANDS = 4  # of any mode
_LIGHT_INK = 224  # of 255: ink that is nowhere darker than this would hardly show on white


def is_picture(value: Any) -> bool:
    # This does not import Pillow: if nobody else has, there can be none of its images.
    image_class = getattr(sys.modules.get("PIL.Image"), "Image", None)
    return image_class is not None and isinstance(value, image_class)


def picture_shape(image: Any) -> tuple[int, ...]:
    """(height, width), and then the bands if there are several. A palette counts as RGB."""
    size = image.height, image.width
    if _orientation(image) in _ON_ITS_SIDE:
        size = size[::-1]
    if image.mode in _PALETTE_MODES:
        return *size, 3
    bands = len(image.getbands())
    if bands > 1:
        return *size, bands
    return size


def _orientation(image: Any) -> int:
    """As a camera notes it. Pillow turns a TIFF by itself as it loads it, and drops the note."""
    try:
        if image.getexif().get(_ORIENTATION_TAG) not in _TURNED:
            return _UPRIGHT
        image.load()
        return image.getexif().get(_ORIENTATION_TAG, _UPRIGHT)
    except (SyntaxError, struct.error):  # damaged notes, which viewers pass over too
        return _UPRIGHT


def _upright(image: Any) -> Any:
    if _orientation(image) == _UPRIGHT:
        return image
    from PIL import ImageOps

    return ImageOps.exif_transpose(image)


def are_pictures(x: Any) -> bool:
    return isinstance(x, list | tuple) and len(x) > 0 and is_picture(x[0])


def with_pixels(x: Any, shape: tuple[int, ...] | None = None, is_upright: bool = True) -> Any:
    """`x`; or if it is a list of pictures, their pixels in one mode.

    `shape` is that of the model's samples, if there is a model. The bands come last, unless it has
    them first.
    """
    if not are_pictures(x):
        return x
    if is_upright:
        x = [_upright(image) for image in x]
    modes = {image.mode for image in x}
    band_axis = None
    if shape is None:
        bands = _common_bands(x, modes)
    else:
        band_axis = _band_axis(shape, x[0])
        bands = 1 if band_axis is None else shape[band_axis]

    has_colour = not modes <= {*_GREY_MODES, "LA"}
    has_more_bands = shape is not None and len(shape) > 2 and band_axis is None
    if bands == 1 and has_colour and not has_more_bands:  # which is refused by its shape
        warn("The model reads grey images, so colour is dropped. To keep it, convert all to RGB.")
    if bands == 1 and modes == {_BILEVEL_MODE}:
        return [np.asarray(image) for image in x]
    pixels = [np.asarray(_in_bands(image, bands)) for image in x]
    if bands > 1 and band_axis == 0:
        return [np.moveaxis(image, 2, 0) for image in pixels]
    return pixels


def _common_bands(images: Any, modes: set[str]) -> int:
    """How many bands a new model reads of these pictures."""
    if modes.issubset(_GREY_MODES):
        return 1
    if len(modes) == 1 and modes.issubset(_KEPT_MODES):
        return len(images[0].getbands())
    return 3


def _band_axis(shape: tuple[int, ...], image: Any) -> int | None:
    """The axis of a model's samples that could hold this picture's bands, if there is one."""
    if len(shape) != 3:
        return None
    axes = [axis for axis in (2, 0) if shape[axis] <= _MOST_BANDS]
    if 0 in axes and shape[1:] == (image.height, image.width) != shape[:2]:
        return 0
    return next(iter(axes), None)


def _in_bands(image: Any, bands: int) -> Any:
    if bands == 1:
        # Among other grey pictures, a bilevel one needs 255 for white, and not 1.
        if image.mode in _GREY_MODES and image.mode != _BILEVEL_MODE:
            return image
        return opaque(image).convert("L")
    if bands == 2:
        return image.convert("LA")
    if bands == 3:
        return opaque(image).convert("RGB")
    if bands == 4 and image.mode == "CMYK":
        return image
    return image.convert("RGBA")


def opaque(image: Any) -> Any:
    """The image on a ground against which its ink shows: white, or black for light ink."""
    from PIL import Image

    if image.mode not in _ALPHA_MODES and "transparency" not in image.info:
        return image
    # Pillow cannot convert premultiplied grey straight to RGBA.
    mode = "LA" if image.mode == "La" else image.mode
    image = image.convert(mode).convert("RGBA")
    pixels = np.asarray(image)
    is_visible = pixels[..., 3] > 0
    ink = pixels[is_visible, :3]
    is_light = ink.size > 0 and ink.min() >= _LIGHT_INK
    ground = Image.new("RGBA", image.size, "black" if is_light else "white")
    return Image.alpha_composite(ground, image).convert("RGB")
