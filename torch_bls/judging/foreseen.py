"""The scores that rows got before they were learnt. They need no leverage."""

import numpy as np
import torch
from torch import Tensor

from torch_bls.judging.unseen import UnseenScores
from torch_bls.ridge.gram import pad_columns

_LATEST_SHARE = 1 / 2  # of the scores, since the first came from poorer weights
_MOST_VALUES = 2**17
_MOST_ROWS = 16_384
_FEWEST_ROWS = 2048  # that may be kept, however many outputs they have
_FEWEST_JUDGES = 256
_MOST_CHANGE = 1.2  # between the mean errors of the latest rows and of all
_SLOTS = 2**23  # of the table of digests


class ForeseenScores:
    def __init__(self) -> None:
        self._scores = torch.zeros(0, 0, dtype=torch.float64, device="cpu")
        self._count = 0
        self._total_weight = 0.0
        self._error = 0.0
        self._Y = self._scores
        self._weight = torch.zeros(0, dtype=torch.float64, device="cpu")

    def add(self, scores: Tensor, Y: Tensor, weight: np.ndarray) -> None:
        """Rows of no weight are left out."""
        outputs = Y.shape[1]
        places = torch.from_numpy(np.flatnonzero(weight))
        self._count += len(places)
        self._total_weight += weight.sum()
        self._error += _summed_error(scores, Y, torch.from_numpy(weight))
        most = min(_MOST_ROWS, max(_FEWEST_ROWS, _MOST_VALUES // outputs))
        kept = min(most, max(_FEWEST_JUDGES, int(_LATEST_SHARE * self._count)))
        self._scores = torch.cat([pad_columns(self._scores, outputs), scores[places]])[-kept:]
        self._Y = torch.cat([pad_columns(self._Y, outputs), Y[places].round(decimals=12)])[-kept:]
        self._weight = torch.cat([self._weight, torch.from_numpy(weight)[places]])[-kept:]

    def latest(self) -> UnseenScores | None:
        """None if they are too few to judge by, or their errors are unlike the earlier rows'."""
        if len(self._weight) < _FEWEST_JUDGES:
            return None
        error = _summed_error(self._scores, self._Y, self._weight) / float(self._weight.sum())
        overall = self._error / self._total_weight
        if max(error, overall) > _MOST_CHANGE * min(error, overall):
            return None
        return UnseenScores(self._scores, self._Y, self._weight, torch.ones_like(self._weight))


def _summed_error(scores: Tensor, Y: Tensor, weight: Tensor) -> float:
    return float((Y - scores).square().sum(dim=1) @ weight)


class FirstSightings:
    """Tells a row from its later copies, whose scores would flatter, in fixed memory.

    As the table fills, ever more new rows are taken for copies. That only leaves fewer to judge by.
    """

    def __init__(self) -> None:
        self._is_taken = np.zeros(_SLOTS, bool)

    def are_new(self, digests: np.ndarray) -> np.ndarray:
        slots = digests % np.uint64(_SLOTS)
        _, first_places = np.unique(slots, return_index=True)
        are_new = np.zeros(len(slots), bool)
        are_new[first_places] = ~self._is_taken[slots[first_places]]
        self._is_taken[slots] = True
        return are_new
