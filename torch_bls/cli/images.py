"""Image files as tensors of one shape, with values from 0 to 1."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

_SUFFIXES = {".bmp", ".gif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}


class LabelledImages(Dataset[tuple[Tensor, str]]):
    """A folder with one subfolder per class, read as it is used. The labels are their names."""

    def __init__(self, folder: Path, shape: tuple[int, ...]) -> None:
        self.shape = shape
        places = ((path, path.relative_to(folder).parts) for path in image_files(folder))
        self.samples = [(path, parts[0]) for path, parts in places if len(parts) > 1]
        if not self.samples:
            raise ValueError(f"{folder} must hold one subfolder of images for each class.")

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, index: int) -> tuple[Tensor, str]:
        path, label = self.samples[index]
        return read_image(path, self.shape), label


def image_files(folder: Path) -> list[Path]:
    """Every image below a folder, leaving out hidden files and folders."""
    found: list[Path] = []
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path.name == "__MACOSX":
            continue
        if path.is_dir():
            found += image_files(path)
        elif path.suffix.lower() in _SUFFIXES:
            found.append(path)
    return found


def read_image(path: Path, shape: tuple[int, ...]) -> Tensor:
    from PIL import Image, ImageOps

    if len(shape) not in (2, 3) or shape[:-2] not in ((), (1,), (3,)):
        raise ValueError(
            f"The model's samples have the shape {shape}, which is not that of a grey or colour "
            "image. Pass them in an .npz file."
        )
    try:
        with Image.open(path) as file:
            image = ImageOps.exif_transpose(file)
            if image.mode.startswith("I"):  # 16 bits, which converting would clip
                image = Image.fromarray((np.asarray(image) // 257).astype(np.uint8))
            image = image.convert("RGB" if shape[:-2] == (3,) else "L")
            image = image.resize((shape[-1], shape[-2]), Image.Resampling.BILINEAR)
    except (OSError, Image.DecompressionBombError) as error:
        raise ValueError(f"Cannot read the image {path}: {error}. Remove or replace it.") from error
    pixels = torch.from_numpy(np.atleast_3d(np.array(image)))
    return pixels.permute(2, 0, 1).reshape(shape).float() / 255
