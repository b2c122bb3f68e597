"""Inputs and targets in NumPy's files."""

import contextlib
import zipfile
import zlib
from pathlib import Path

import numpy as np

from torch_bls.memory import available_bytes, format_bytes


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """The file's arrays by lower-case name. An .npy file's one array is named x."""
    _require_memory(path)
    try:
        loaded = np.load(path, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return {"x": loaded}
        with loaded:
            return {name.lower(): loaded[name] for name in loaded.files}
    except MemoryError as error:  # an array's own header gives its size
        raise ValueError(f"{path} is damaged, or does not fit in memory: {error}") from error
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(
            f"{path} is damaged, or is not a NumPy file of numbers or strings. Write it with "
            "numpy.savez, from arrays whose dtype is not object."
        ) from error


def _require_memory(path: Path) -> None:
    """Arrays are the way to pass more than a table may hold, so their limit is the memory."""
    needed = path.stat().st_size
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        needed = sum(member.file_size for member in archive.infolist())
    available = available_bytes()
    if needed > available:
        raise ValueError(
            f"{path} unpacks to {format_bytes(needed)}, over the limit of the "
            f"{format_bytes(available)} of free memory. Stream it to fit, in Python."
        )


def labelled_arrays(path: Path, train: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """x_train and y_train, or x and y; or for the test split, x_test and y_test if present."""
    arrays = read_arrays(path)
    if not train:
        return _pair(arrays, "_test", path)
    for suffix in ("_train", ""):
        pair = _pair(arrays, suffix, path)
        if pair is not None:
            return pair
    raise ValueError(
        f"{path} holds {', '.join(arrays)}, but needs x and y, or x_train and y_train."
    )


def named_array(path: Path, name: str) -> np.ndarray:
    """One that goes with the training rows."""
    arrays = read_arrays(path)
    for key in (f"{name.lower()}_train", name.lower()):
        if key in arrays:
            return arrays[key]
    raise ValueError(f"{path} has no array {name!r}, only {', '.join(arrays)}.")


def input_array(path: Path) -> np.ndarray:
    """The inputs to predict for: x_test, or x, or else the file's only array."""
    arrays = read_arrays(path)
    for name in ("x_test", "x"):
        if name in arrays:
            return arrays[name]
    if len(arrays) == 1:
        return next(iter(arrays.values()))
    raise ValueError(f"{path} holds {', '.join(arrays)}, but needs x or x_test.")


def _pair(
    arrays: dict[str, np.ndarray], suffix: str, path: Path
) -> tuple[np.ndarray, np.ndarray] | None:
    """The x and y whose names end in `suffix`, if both are there."""
    x = arrays.get(f"x{suffix}")
    y = arrays.get(f"y{suffix}")
    if x is None or y is None:
        return None
    if x.ndim == 0 or x.shape[:1] != y.shape[:1]:
        raise ValueError(
            f"{path}: x{suffix} of {x.shape} and y{suffix} of {y.shape} must match in rows."
        )
    return x, y
