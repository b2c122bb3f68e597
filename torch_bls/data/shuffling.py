"""Reading rows that can be indexed in a fixed random order, a few at a time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from torch_bls.data.tables.frames import Frame


def random_order(count: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(count)


class Shuffled(Dataset[Any]):
    def __init__(self, data: Any, order: np.ndarray) -> None:
        self._data = data
        self._order = order

    def __len__(self) -> int:
        return len(self._order)

    def __getitem__(self, place: int) -> Any:
        return self._data[int(self._order[place])]


def indexable(x: Any) -> Any | None:
    """The inputs in a form that `picked` takes, if they have one."""
    if isinstance(x, Mapping):
        parts = {key: indexable(values) for key, values in x.items()}
        return None if any(part is None for part in parts.values()) else parts
    if isinstance(x, Tensor):
        return x if x.layout == torch.strided else None
    if hasattr(x, "tocsr"):  # a sparse matrix of SciPy
        return x.tocsr()
    if isinstance(x, np.ndarray | Frame | list | tuple) or hasattr(x, "iloc"):
        return x
    return None


def picked(x: Any, places: np.ndarray) -> Any:
    if isinstance(x, Mapping):
        return {key: picked(values, places) for key, values in x.items()}
    if isinstance(x, list | tuple):
        return [x[place] for place in places.tolist()]
    if isinstance(x, Tensor):
        return x.index_select(0, torch.from_numpy(places).to(x.device))
    return getattr(x, "iloc", x)[places]
