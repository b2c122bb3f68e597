"""Running a costly layer once for each row, however often the stages of a fit ask for it."""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

# As much as a stream keeps of its first rows. It fits on those again and again, so they are what is
# asked for most often.
_MOST_ROWS = 2**15
_MOST_VALUES = 2**25


class FeatureCache:
    """The latest rows' features, by the digest of their input. It serves one layer."""

    def __init__(self) -> None:
        self._rows: OrderedDict[bytes, Tensor] = OrderedDict()
        self._lock = threading.Lock()

    def features(self, layer: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        if not len(x):
            return layer(x)
        flat_rows = x.cpu().flatten(1).contiguous().numpy()
        keys = [hashlib.sha256(row).digest() for row in flat_rows]
        with self._lock:
            found = {key: self._rows[key] for key in keys if key in self._rows}
        missing = [number for number, key in enumerate(keys) if key not in found]
        if missing:
            computed = layer(x[missing])
            for number, row in zip(missing, computed, strict=True):
                found[keys[number]] = row.clone()  # a view would keep the whole block alive
        features = torch.stack([found[key] for key in keys])
        self._remember(found, width=features.shape[1])
        return features.to(x.device)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy starts empty, since a lock cannot be copied."""
        return FeatureCache, ()

    def _remember(self, rows: dict[bytes, Tensor], width: int) -> None:
        capacity = min(_MOST_ROWS, _MOST_VALUES // width)
        with self._lock:
            for key, row in rows.items():
                self._rows[key] = row
                self._rows.move_to_end(key)
            while len(self._rows) > capacity:
                self._rows.popitem(last=False)


def through(cache: FeatureCache | None, layer: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    if cache is None:
        return layer(x)
    return cache.features(layer, x)
