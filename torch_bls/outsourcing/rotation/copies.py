"""Finding the rows that are multiples of one another, as equal rows are whatever their weights.

They are told by their nodes and not by their inputs, which may differ in a column that is not used.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_bls.ridge.gram import spans

_SORTING_COLUMNS = 8
_STRIP_ROWS = 128
_COLUMN_MARGIN = 8.0  # over the share of a difference that falls to one mixed column


class Copies(NamedTuple):
    places: np.ndarray
    originals: np.ndarray  # for each, the longest row that it is a multiple of
    mismatch: float  # the sum of squares by which they differ from those multiples


def find_copies(rows: Tensor, lengths: np.ndarray, tolerance: float) -> Copies:
    """Of rows whose columns are mixed, so that any few columns tell different rows apart.

    `tolerance` is the distance between two rows of unit length up to which they count as equal.
    """
    places = np.flatnonzero(lengths)
    beginnings = rows[:, :_SORTING_COLUMNS].double().numpy()[places] / lengths[places, None]
    groups = _near_groups(beginnings, tolerance * _COLUMN_MARGIN / math.sqrt(rows.shape[1]))
    by_length = np.lexsort((-lengths[places], groups))
    longest = by_length[np.unique(groups[by_length], return_index=True)[1]]
    originals = places[longest[groups]]

    is_suspect = originals != places
    places = places[is_suspect]
    originals = originals[is_suspect]
    differences = _differences(rows, places, originals, lengths[places] / lengths[originals])
    is_copy = differences <= tolerance * lengths[places]
    return Copies(places[is_copy], originals[is_copy], float(np.square(differences[is_copy]).sum()))


def _near_groups(points: np.ndarray, gap: float) -> np.ndarray:
    """Numbers for the groups that remain when each column in turn splits them at wider gaps."""
    groups = np.zeros(len(points), np.int64)
    for values in points.T:
        order = np.lexsort((values, groups))
        is_split = (np.diff(values[order]) > gap) | (np.diff(groups[order]) != 0)
        groups[order[1:]] = is_split.cumsum()
        groups[order[:1]] = 0
        if is_split.all():
            break
    return groups


def _differences(
    rows: Tensor, places: np.ndarray, originals: np.ndarray, factors: np.ndarray
) -> np.ndarray:
    """The distance of each row from that multiple of its original."""
    differences = np.zeros(len(places))
    for low, high in spans(len(places), _STRIP_ROWS):
        strip = rows[torch.from_numpy(originals[low:high])]
        strip *= torch.from_numpy(factors[low:high, None]).to(strip)
        strip -= rows[torch.from_numpy(places[low:high])]
        differences[low:high] = torch.linalg.vector_norm(strip, dim=1).numpy()
    return differences
