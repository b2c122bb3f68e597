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


def can_pick_from(x: Any) -> bool:
    if isinstance(x, Mapping):
        return all(map(can_pick_from, x.values()))
    if isinstance(x, Tensor):
        return x.layout == torch.strided
    return isinstance(x, np.ndarray | Frame | list | tuple) or getattr(x, "format", None) == "csr"


def picked(x: Any, places: np.ndarray) -> Any:
    if isinstance(x, Mapping):
        return {key: picked(values, places) for key, values in x.items()}
    if isinstance(x, list | tuple):
        return [x[place] for place in places.tolist()]
    if isinstance(x, Tensor):
        return x.index_select(0, torch.from_numpy(places).to(x.device))
    return x[places]
