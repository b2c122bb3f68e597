"""The training, validation and test data that a config names."""

import contextlib
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils.data import Subset

from torch_bls import checks
from torch_bls.cli.array_files import labelled_arrays
from torch_bls.cli.config import Config, suggestion
from torch_bls.cli.images import LabelledImages

_TORCHVISION = {
    "mnist": "MNIST",
    "fashion-mnist": "FashionMNIST",
    "kmnist": "KMNIST",
    "qmnist": "QMNIST",
}
_EMNIST = [f"emnist-{s}" for s in ("balanced", "byclass", "bymerge", "digits", "letters", "mnist")]
_NAMES = [*_TORCHVISION, *_EMNIST, "smallnorb"]


def training_splits(config: Config) -> tuple[Any, Any | None]:
    """The rows to train on, and those held out for validation."""
    data = read_split(config, train=True)
    if not config.keys() & {"train_rows", "validation_rows"}:
        return data, None
    count = len(data[1]) if isinstance(data, tuple) else len(data)
    held_out = checks.whole_number("validation_rows", config.get("validation_rows", 0))
    wanted = config.get("train_rows", max(1, count - held_out))
    if checks.whole_number("train_rows", wanted, minimum=1) + held_out > count:
        raise ValueError(
            f"The data has {count:,} training rows: too few for train_rows and validation_rows."
        )
    # The named data sets are mixed already; the user's own are often sorted by class.
    order = np.arange(count) if _name(config) else np.random.default_rng(0).permutation(count)
    return _rows(data, order[:wanted]), _rows(data, order[-held_out:]) if held_out else None


def read_split(config: Config, *, train: bool, shape: tuple[int, ...] | None = None) -> Any:
    """An (X, y) pair or a Dataset; None if a test split is asked for and there is none."""
    if name := _name(config):
        root = Path(config.get("root") or os.environ.get("TORCH_BLS_DATA") or "data").expanduser()
        return _named(name, root, train, config.get("download", True))
    path = Path(config["dataset"]).expanduser()
    if path.is_file():
        return labelled_arrays(path, train)
    if not path.is_dir():
        hint = suggestion(config["dataset"], _NAMES)
        raise ValueError(f"The dataset {config['dataset']!r} is no file, folder or name. {hint}")
    side = checks.whole_number("image_size", config.get("image_size", 32), minimum=1)
    shape = shape or (1 if config.get("grayscale") else 3, side, side)
    if not any(part.is_dir() for part in (path / "train").glob("*/")):
        return LabelledImages(path, shape) if train else None  # "train" can be a class, too
    folders = [path / part for part in (["train"] if train else ["test", "val"])]
    return next((LabelledImages(folder, shape) for folder in folders if folder.is_dir()), None)


def _name(config: Config) -> str | None:
    name = config.get("dataset", "mnist").lower()
    return name if name in _NAMES else None


def _named(name: str, root: Path, train: bool, download: bool) -> tuple[Any, Any]:
    from torchvision import datasets

    from torch_bls.datasets import SmallNORB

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


def _rows(data: Any, indices: np.ndarray) -> Any:
    if isinstance(data, tuple):
        return tuple(part[indices] for part in data)
    return Subset(data, indices.tolist())
