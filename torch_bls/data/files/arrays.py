"""Inputs and targets in NumPy's files."""

import zipfile
import zlib
from pathlib import Path

import numpy as np


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """By lower-case name. An .npy file's one array is named x."""
    try:
        loaded = np.load(path, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return {"x": loaded}
        with loaded:
            return {name.lower(): loaded[name] for name in loaded.files}
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(
            f"{path} is damaged, or is not a NumPy file of numbers or strings. Write it with "
            "numpy.savez, from arrays whose dtype is not object."
        ) from error


def labelled_arrays(path: Path, train: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """x_train and y_train, or x and y; or for the test split, x_test and y_test if present."""
    arrays = read_arrays(path)
    for suffix in ("_train", "") if train else ("_test",):
        x, y = arrays.get(f"x{suffix}"), arrays.get(f"y{suffix}")
        if x is not None and y is not None:
            if x.ndim == 0 or x.shape[:1] != y.shape[:1]:
                raise ValueError(
                    f"{path}: x{suffix} of {x.shape} and y{suffix} of {y.shape} must match in rows."
                )
            return x, y
    if train:
        raise ValueError(
            f"{path} holds {', '.join(arrays)}, but needs x and y, or x_train and y_train."
        )
    return None


def input_array(path: Path) -> np.ndarray:
    arrays = read_arrays(path)
    for name in ("x_test", "x", *(arrays if len(arrays) == 1 else ())):
        if name in arrays:
            return arrays[name]
    raise ValueError(f"{path} holds {', '.join(arrays)}, but needs x or x_test.")
