"""The small NORB data set of LeCun, Huang and Bottou (2004)."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torchvision.datasets import VisionDataset
from torchvision.datasets.utils import download_url

from torch_bls import checks
from torch_bls.datasets.norb_format import read_matrix

_TRAIN = "smallnorb-5x46789x9x18x6x2x96x96-training"
_TEST = "smallnorb-5x01235x9x18x6x2x96x96-testing"


class SmallNORB(VisionDataset):
    """Stereo pairs of toys in five classes: 24,300 for training and as many for testing.

    An item is a uint8 array of (size, size, 2), which `ToTensor` makes (2, size, size), and a
    class number. `data` holds all the pairs as (rows, 2, size, size), and `targets` the classes.

    Args:
        root: The official files, plain or gzipped, are in it or in its folder "SmallNORB".
        download: Fetch the files that are missing, and check their MD5 sums.
        size: 32, the form used for BLS, averages blocks of 3 x 3 pixels; 96 is the original.
    """

    classes: ClassVar = ["animal", "human", "airplane", "truck", "car"]
    mirror = "https://cs.nyu.edu/~ylclab/data/norb-v1.0-small/"
    checksums: ClassVar = {
        f"{_TRAIN}-dat.mat.gz": "66054832f9accfe74a0f4c36a75bc0a2",
        f"{_TRAIN}-cat.mat.gz": "23c8b86101fbf0904a000b43d3ed2fd9",
        f"{_TEST}-dat.mat.gz": "e4ad715691ed5a3a5f138751a4ceb071",
        f"{_TEST}-cat.mat.gz": "5aa791cd7e6016cf957ce9bdb93b8603",
    }

    def __init__(
        self,
        root: str | os.PathLike[str],
        train: bool = True,
        transform: Callable[[Any], Any] | None = None,
        target_transform: Callable[[Any], Any] | None = None,
        download: bool = False,
        *,
        size: int = 32,
    ) -> None:
        super().__init__(os.fspath(root), transform=transform, target_transform=target_transform)
        size = checks.whole_number("size", size, minimum=1)
        self.train = train
        stem = _TRAIN if train else _TEST
        images, labels = (
            read_matrix(self._find(f"{stem}-{part}.mat", download)) for part in ("dat", "cat")
        )
        is_stereo = images.ndim == 4 and images.shape[1] == 2 and images.dtype == np.uint8
        if not is_stereo or labels.shape != images.shape[:1] or not np.isin(labels, range(5)).all():
            raise ValueError(
                f"The files {stem}-* hold images of {images.shape} and labels of {labels.shape}, "
                "not stereo pairs with a class from 0 to 4 each. Download them again."
            )
        self.data = torch.cat(
            [_resized(images[i : i + 256], size) for i in range(0, len(images), 256)]
        )
        self.targets = torch.from_numpy(labels.astype(np.int64))

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, index: int) -> tuple[Any, Any]:
        pair, target = self.data[index].permute(1, 2, 0).numpy().copy(), int(self.targets[index])
        return (pair, target) if self.transforms is None else self.transforms(pair, target)

    def _find(self, name: str, download: bool) -> Path:
        root, zipped = Path(self.root), f"{name}.gz"
        home = root / "SmallNORB"
        for folder in (home, home / "raw", root):
            for path in (folder / name, folder / zipped):
                if path.is_file():
                    return path
        if not download:
            raise FileNotFoundError(
                f"{name} is not in {home}. Pass download=True, or put it there from {self.mirror}"
            )
        home.mkdir(parents=True, exist_ok=True)
        # Out of sight until it is whole and checked.
        with tempfile.TemporaryDirectory(dir=home) as staging:
            try:
                download_url(self.mirror + zipped, staging, zipped, self.checksums[zipped])
            except (OSError, RuntimeError) as error:
                raise OSError(
                    f"Cannot download {self.mirror}{zipped} with the right checksum ({error}). "
                    f"Try again, or put the file in {home}."
                ) from error
            return Path(staging, zipped).replace(home / zipped)


def _resized(images: np.ndarray, size: int) -> torch.Tensor:
    pixels = torch.from_numpy(images.astype(np.float32))
    return torch.nn.functional.adaptive_avg_pool2d(pixels, size).round().to(torch.uint8)
