"""Image files as tensors of one shape, with values from 0 to 1."""

import functools
import re
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from torch_bls.data.pictures import opaque
from torch_bls.errors import listed, warn

# Pillow runs Ghostscript for the first, and only recognises the others.
_UNREAD_FORMATS = ("EPS", "BUFR", "GRIB", "HDF5", "MPEG", "WMF")
_SPLIT_WORDS = {
    "train": "train|training|trn",
    "test": "test|testing|tst|eval|evaluation",
    "validation": "val|valid|validation|validate|dev",
}
_WHITE_8_BIT = 255.0
_WHITE_16_BIT = 65535.0


class LabelledImages(Dataset[tuple[Tensor, str]]):
    """A folder with one subfolder per class, read as it is used. The labels are their names."""

    def __init__(self, folder: Path, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.samples: list[tuple[Path, str]] = []
        loose = 0
        for path in image_files(folder):
            parts = path.relative_to(folder).parts
            if len(parts) > 1:
                self.samples.append((path, parts[0]))
            else:
                loose += 1
        if not self.samples:
            raise ValueError(f"{folder} must hold one subfolder of images for each class.")
        if loose:
            warn(f"Skipped {loose:,} image(s) in {folder} that are in no class's subfolder.")

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, index: int) -> tuple[Tensor, str]:
        path, label = self.samples[index]
        return read_image(path, self.shape), label


def folder_split(path: Path, split: str, shape: tuple[int, ...]) -> LabelledImages | None:
    """The images of one split, if there are any. A folder without splits is all for training."""
    folders = [folder for folder in visible(path) if folder.is_dir()]
    by_split = {name: _folders_of_split(folders, name) for name in _SPLIT_WORDS}

    # A folder named "train" that has no subfolders is a class, and not a split.
    has_splits = any(map(_has_classes, by_split["train"]))
    if not has_splits:
        if split == "train":
            return LabelledImages(path, shape)
        return None

    found = by_split[split]
    if len(found) > 1:
        raise ValueError(f"{path} has several {split} splits, {listed(found)}. Keep one.")
    others = set(folders).difference(*by_split.values())
    if split == "train" and others:
        warn(f"Skipped the folder(s) {listed(sorted(others))}, which name no split.")
    if not found:
        return None
    if not _has_classes(found[0]):
        warn(f"Skipped {found[0]}, which has no subfolders to give its images' classes.")
        return None
    return LabelledImages(found[0], shape)


def _folders_of_split(folders: list[Path], split: str) -> list[Path]:
    """Those with a name such as "train", "seg_train" or "Training Set"."""
    pattern = rf"(\w+[-_ ])?({_SPLIT_WORDS[split]})([-_ ]?(set|data|images))?"
    return [folder for folder in folders if re.fullmatch(pattern, folder.name, re.IGNORECASE)]


def _has_classes(folder: Path) -> bool:
    return any(inner.is_dir() for inner in visible(folder))


def image_files(folder: Path) -> list[Path]:
    """Every image below a folder, leaving out hidden files and folders."""
    images = []
    others = []
    for path in _files_below(folder, frozenset()):
        if is_image_name(path):
            images.append(path)
        else:
            others.append(path.name)
    if others:
        warn(
            f"Skipped {len(others):,} file(s) in {folder} that are not images: {listed(others, 3)}."
        )
    return images


def is_image_name(path: Path) -> bool:
    return path.suffix.lower() in _formats_by_suffix()


def visible(folder: Path) -> list[Path]:
    """A folder's entries in order, without hidden ones and what macOS adds to an archive."""
    paths = sorted(folder.iterdir())
    return [path for path in paths if not path.name.startswith(".") and path.name != "__MACOSX"]


def require_image_shape(shape: tuple[int, ...]) -> None:
    """An image is (height, width), or that after one or three channels."""
    is_image = len(shape) == 2 or (len(shape) == 3 and shape[0] in (1, 3))
    if not is_image:
        raise ValueError(
            f"The model's samples have the shape {shape}, which is not that of a grey or colour "
            "image. Pass them in an .npz file, or a table."
        )


def read_image(path: Path, shape: tuple[int, ...]) -> Tensor:
    """The image upright and resized to `shape`, with values from 0 to 1."""
    from PIL import Image, ImageOps

    require_image_shape(shape)
    height, width = shape[-2:]
    is_colour = shape[:-2] == (3,)
    try:
        formats = sorted(set(_formats_by_suffix().values()))
        with Image.open(path, formats=formats) as file:
            upright = ImageOps.exif_transpose(file)
            image, white = _resizable(upright, is_colour)
            image = image.resize((width, height), Image.Resampling.BILINEAR)
    except Exception as error:  # Pillow's decoders raise many kinds
        raise ValueError(f"Cannot read the image {path}: {error}. Remove or replace it.") from error
    channels_last = torch.from_numpy(np.atleast_3d(np.array(image)))
    pixels = channels_last.permute(2, 0, 1).float() / white
    if is_colour:
        return pixels.expand(3, -1, -1)  # deep grey still has one channel
    return pixels.reshape(shape)


def _resizable(image: Any, is_colour: bool) -> tuple[Any, float]:
    """The image in a mode that can be resized, and the value of white in it."""
    from PIL import Image

    is_deep_grey = image.mode.startswith(("I", "F"))
    if not is_deep_grey:
        mode = "RGB" if is_colour else "L"
        return opaque(image).convert(mode), _WHITE_8_BIT
    # Pillow's own conversion would clip these values to 8 bits.
    pixels = np.nan_to_num(np.asarray(image).astype(np.float32), posinf=0, neginf=0)
    return Image.fromarray(pixels), _deep_white(image.mode, float(pixels.max()))


def _deep_white(mode: str, brightest: float) -> float:
    """Floats have no fixed white, so theirs is the lowest usual one that no pixel exceeds."""
    if mode == "F":
        for white in (1.0, _WHITE_8_BIT):
            if brightest <= white:
                return white
    return max(_WHITE_16_BIT, brightest)


def _files_below(folder: Path, ancestors: frozenset[Path]) -> list[Path]:
    resolved = folder.resolve()
    if resolved in ancestors:  # a link back up, which would be followed for ever
        return []
    files = []
    for path in visible(folder):
        if path.is_dir():
            files += _files_below(path, ancestors | {resolved})
        else:
            files.append(path)
    return files


@functools.cache
def _formats_by_suffix() -> dict[str, str]:
    """Pillow's name for each format that is read."""
    from PIL import Image

    registered = Image.registered_extensions() | {".mpo": "JPEG"}
    readable = set(Image.OPEN).difference(_UNREAD_FORMATS)
    return {suffix: name for suffix, name in registered.items() if name in readable}
