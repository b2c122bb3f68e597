"""Public data sets by name, as images with pixels from 0 to 1."""

import contextlib
import sys
from pathlib import Path
from typing import Any

_TORCHVISION = {
    "mnist": "MNIST",
    "fashion-mnist": "FashionMNIST",
    "kmnist": "KMNIST",
    "qmnist": "QMNIST",
}
_EMNIST = [f"emnist-{s}" for s in ("balanced", "byclass", "bymerge", "digits", "letters", "mnist")]
NAMES = [*_TORCHVISION, *_EMNIST, "smallnorb"]


def named_split(name: str, root: Path, train: bool, download: bool) -> tuple[Any, Any]:
    from torchvision import datasets

    from torch_bls.datasets.small_norb import SmallNORB

    try:
        with contextlib.redirect_stdout(sys.stderr):  # stdout is for the result
            if name == "smallnorb":
                found = SmallNORB(root, train=train, download=download)
            elif name in _EMNIST:
                split = name.removeprefix("emnist-")
                found = datasets.EMNIST(root, split, train=train, download=download)
            else:
                found = getattr(datasets, _TORCHVISION[name])(root, train=train, download=download)
    except (RuntimeError, OSError) as error:
        raise OSError(
            f"Cannot get {name} in {root}. Point --root or TORCH_BLS_DATA at a copy, or allow a "
            f"download. ({error})"
        ) from error
    images = found.data if found.data.ndim == 4 else found.data[:, None]
    labels = found.targets if found.targets.ndim == 1 else found.targets[:, 0]  # QMNIST has more
    return images.float().div_(255), labels
