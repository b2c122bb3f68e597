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
_SPLIT_FOLDERS = {
    "train": "train|training|trn",
    "test": "test|testing|tst|eval|evaluation",
    "validation": "val|valid|validation|validate|dev",
}


class LabelledImages(Dataset[tuple[Tensor, str]]):
    """A folder with one subfolder per class, read as it is used. The labels are their names."""

    def __init__(self, folder: Path, shape: tuple[int, ...]) -> None:
        self.shape = shape
        places = [(path, path.relative_to(folder).parts) for path in image_files(folder)]
        self.samples = [(path, parts[0]) for path, parts in places if len(parts) > 1]
        if not self.samples:
            raise ValueError(f"{folder} must hold one subfolder of images for each class.")
        if loose := len(places) - len(self.samples):
            warn(f"Skipped {loose:,} image(s) in {folder} that are in no class's subfolder.")

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, index: int) -> tuple[Tensor, str]:
        path, label = self.samples[index]
        return read_image(path, self.shape), label


def folder_split(path: Path, split: str, shape: tuple[int, ...]) -> LabelledImages | None:
    folders = [folder for folder in visible(path) if folder.is_dir()]
    found = {
        name: [
            f
            for f in folders
            if re.fullmatch(rf"(\w+[-_ ])?({words})([-_ ]?(set|data|images))?", f.name, re.I)
        ]
        for name, words in _SPLIT_FOLDERS.items()
    }
    if not any(map(_has_classes, found["train"])):  # "train" can be a class, too
        return LabelledImages(path, shape) if split == "train" else None
    if len(found[split]) > 1:
        raise ValueError(f"{path} has several {split} splits, {listed(found[split])}. Keep one.")
    if split == "train" and (others := set(folders).difference(*found.values())):
        warn(f"Skipped the folder(s) {listed(sorted(others))}, which name no split.")
    if found[split] and not _has_classes(found[split][0]):
        warn(f"Skipped {found[split][0]}, which has no subfolders to give its images' classes.")
        return None
    return LabelledImages(found[split][0], shape) if found[split] else None


def _has_classes(folder: Path) -> bool:
    return any(inner.is_dir() for inner in visible(folder))


def image_files(folder: Path) -> list[Path]:
    """Every image below a folder, leaving out hidden files and folders."""
    files = _files(folder, frozenset())
    if others := [path.name for path in files if path.suffix.lower() not in _suffixes()]:
        warn(
            f"Skipped {len(others):,} file(s) in {folder} that are not images: {listed(others, 3)}."
        )
    return [path for path in files if path.suffix.lower() in _suffixes()]


def visible(folder: Path) -> list[Path]:
    paths = sorted(folder.iterdir())
    return [path for path in paths if not path.name.startswith(".") and path.name != "__MACOSX"]


def require_image_shape(shape: tuple[int, ...]) -> None:
    if len(shape) not in (2, 3) or shape[:-2] not in ((), (1,), (3,)):
        raise ValueError(
            f"The model's samples have the shape {shape}, which is not that of a grey or colour "
            "image. Pass them in an .npz file, or a table."
        )


def read_image(path: Path, shape: tuple[int, ...]) -> Tensor:
    from PIL import Image, ImageOps

    require_image_shape(shape)
    try:
        with Image.open(path, formats=sorted(set(_suffixes().values()))) as file:
            image, white = _comparable(ImageOps.exif_transpose(file), shape[:-2] == (3,))
            image = image.resize((shape[-1], shape[-2]), Image.Resampling.BILINEAR)
    except Exception as error:  # Pillow's decoders raise many kinds
        raise ValueError(f"Cannot read the image {path}: {error}. Remove or replace it.") from error
    pixels = torch.from_numpy(np.atleast_3d(np.array(image))).permute(2, 0, 1).float() / white
    return pixels.expand(3, -1, -1) if shape[:-2] == (3,) else pixels.reshape(shape)


def _comparable(image: Any, is_colour: bool) -> tuple[Any, float]:
    """The image in a mode that can be resized, and the value of white in it."""
    from PIL import Image

    if not image.mode.startswith(("I", "F")):
        return opaque(image).convert("RGB" if is_colour else "L"), 255.0
    # Deep grey, which converting would clip. Floats have no fixed white, so the brightest decides.
    pixels = np.nan_to_num(np.asarray(image).astype(np.float32), posinf=0, neginf=0)
    whites = (1.0, 255.0, 65535.0) if image.mode == "F" else (65535.0,)
    brightest = float(pixels.max())
    return Image.fromarray(pixels), next((w for w in whites if brightest <= w), brightest)


def _files(folder: Path, above: frozenset[Path]) -> list[Path]:
    if (real := folder.resolve()) in above:  # a link back up
        return []
    inner = (_files(path, above | {real}) if path.is_dir() else [path] for path in visible(folder))
    return [path for paths in inner for path in paths]


@functools.cache
def _suffixes() -> dict[str, str]:
    from PIL import Image

    known = Image.registered_extensions() | {".mpo": "JPEG"}
    return {
        s: kind for s, kind in known.items() if kind in Image.OPEN and kind not in _UNREAD_FORMATS
    }
