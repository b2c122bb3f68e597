"""The groups, or the last rows, that wait and judge a fit on the others."""

from dataclasses import dataclass, field

import numpy as np

from torch_bls.data.judging_keys import JudgedBy
from torch_bls.data.rows import Rows
from torch_bls.data.targets import labels_of

_TIME_SHARE = 0.2  # of the rows
_GROUP_STRIDE = 3  # one group in so many
_FEWEST_GROUPS = 2  # that are held out, if as many remain


@dataclass(frozen=True)
class HeldOut:
    by: JudgedBy
    keys: np.ndarray  # of the groups; or the one time from which rows are held out
    search_keys: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def chosen(
        cls, keys: np.ndarray, by: JudgedBy, y: np.ndarray | None = None
    ) -> "HeldOut | None":
        """By an even sample, with any classes in `y`. None if it has one group, or one time."""
        is_known = ~np.isnan(keys)
        distinct = np.unique(keys[is_known])
        if len(distinct) + (by == "groups" and not is_known.all()) < 2:
            return None
        if by == "time":
            first = np.quantile(keys[is_known], 1 - _TIME_SHARE, method="higher")
            return cls(by, np.array([max(first, distinct[1])]))
        ordered = _by_class_and_size(keys[is_known], None if y is None else y[is_known])
        if len(ordered) < _FEWEST_GROUPS * _GROUP_STRIDE:
            return cls(by, ordered[min(1, len(ordered) - 1) :: 2])
        return cls(by, ordered[1::_GROUP_STRIDE], ordered[2::_GROUP_STRIDE])

    def has(self, rows: Rows) -> np.ndarray:
        if rows.keys is None:
            return np.zeros(len(rows), bool)
        if self.by == "time":
            return rows.keys >= self.keys[0]
        return np.isin(rows.keys, self.keys)

    def for_search(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Which rows judge the recipes, and which the search does without.

        The best of many recipes has been lucky with its judges. So where there are groups enough,
        others judge the search, and these still give a fair estimate.
        """
        is_held_out = self.has(rows)
        if not len(self.search_keys) or rows.keys is None:
            return is_held_out, np.zeros(len(rows), bool)
        return np.isin(rows.keys, self.search_keys), is_held_out


def _by_class_and_size(keys: np.ndarray, y: np.ndarray | None) -> np.ndarray:
    """The groups in an order of which every few make a fair part. Their keys are random."""
    groups, numbers, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    usual_classes = np.zeros(len(groups), np.int64)
    if y is not None:
        classes = np.unique(labels_of(y), return_inverse=True)[1]
        pairs, counts = np.unique(np.stack([numbers, classes], axis=1), axis=0, return_counts=True)
        rarest_first = pairs[counts.argsort(kind="stable")]
        usual_classes[rarest_first[:, 0]] = rarest_first[:, 1]  # the last assignment stays
    return groups[np.lexsort((groups, -sizes, usual_classes))]
