"""class_weight="balanced": every class gets the same total weight, through increments too."""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from torch_bls.data.rows import Rows
from torch_bls.data.source import Source
from torch_bls.data.targets import Label, labels_of
from torch_bls.training.sampling import CALIBRATION_ROWS, head_of

_MOST_CORRECTION = 4.0


@dataclass(frozen=True)
class Balance:
    """Each class's total so far: of its rows' own weights, and of those they were summed with."""

    counted: dict[Label, float] = field(default_factory=dict)
    summed: dict[Label, float] = field(default_factory=dict)
    batches: int = 0

    def weights_for(self, new: Counter[Label]) -> dict[Label, float]:
        """Summed rows keep their weight, so the new ones make up for it, within limits."""
        counts = Counter(self.counted) + new  # type: ignore[arg-type]
        goal = counts.total() / len(counts)
        if self.counted:
            largest = max(self.counted, key=counts.__getitem__)
            goal = self.summed[largest] * counts[largest] / self.counted[largest]
        weights = {label: goal / count for label, count in counts.items()}
        for label in new.keys() & self.summed.keys():
            even, needed = weights[label], (goal - self.summed[label]) / new[label]
            weights[label] = min(max(needed, even / _MOST_CORRECTION), even * _MOST_CORRECTION)
        return weights

    def is_summed_with(self, weights: dict[Label, float]) -> bool:
        """Whether every row so far had its class's weight in `weights`."""
        return self.batches == 1 and all(
            math.isclose(self.summed[label], weights[label] * count)
            for label, count in self.counted.items()
        )

    def after(self, new: Counter[Label], weights: dict[Label, float]) -> "Balance":
        counted, summed = dict(self.counted), dict(self.summed)
        for label, count in new.items():
            counted[label] = counted.get(label, 0.0) + count
            summed[label] = summed.get(label, 0.0) + count * weights.get(label, 1.0)
        return Balance(counted, summed, self.batches + 1)


def class_totals(source: Source, may_estimate: bool) -> Counter[Label]:
    """From a pass of its own; or where there can be none, from the first rows."""
    if not source.repeatable:
        if may_estimate:
            return totals_of(head_of(source))
        raise ValueError(
            "class_weight='balanced' has to count the classes first, but this data can be read "
            "only once. Pass the weights as a dict."
        )
    return sum(map(totals_of, source.chunks(CALIBRATION_ROWS)), Counter[Label]())


def totals_of(rows: Rows) -> Counter[Label]:
    labels, inverse = np.unique(labels_of(rows.y), return_inverse=True)
    totals = np.bincount(inverse, rows.weight)
    return Counter(dict(zip(labels.tolist(), totals.tolist(), strict=True)))
