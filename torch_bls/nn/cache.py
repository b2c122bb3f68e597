"""Running a costly layer once for each row, however often the stages of a fit ask for it."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable

import torch
from torch import Tensor

_MOST_ROWS, _MOST_VALUES = 2**15, 2**25


class FeatureCache:
    """The latest rows' features, by the digest of their input. It serves one layer."""

    def __init__(self) -> None:
        self._rows: OrderedDict[bytes, Tensor] = OrderedDict()

    def features(self, layer: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        if not len(x):
            return layer(x)
        keys = [hashlib.sha256(row).digest() for row in x.cpu().flatten(1).contiguous().numpy()]
        if new := [number for number, key in enumerate(keys) if key not in self._rows]:
            for number, row in zip(new, layer(x[new]), strict=True):
                self._rows[keys[number]] = row.clone()
        features = torch.stack([self._rows[key] for key in keys])
        for key in keys:
            self._rows.move_to_end(key)
        while len(self._rows) > min(_MOST_ROWS, _MOST_VALUES // features.shape[1]):
            self._rows.popitem(last=False)
        return features.to(x.device)


def through(cache: FeatureCache | None, layer: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    return layer(x) if cache is None else cache.features(layer, x)
