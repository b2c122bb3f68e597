"""class_weight="balanced": every class gets the same total weight, through increments too."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from torch_bls.data.rows import Rows
from torch_bls.data.source import CALIBRATION_ROWS, Source
from torch_bls.data.targets import Label, labels_of

Totals = dict[Label, float]  # of the rows' weights, by class

# How far new rows may be from their even weight, so that a few cannot outweigh all the rest.
_MOST_CORRECTION = 4.0


@dataclass(frozen=True)
class Balance:
    counted: Totals = field(default_factory=dict)  # of the rows' own weights
    summed: Totals = field(default_factory=dict)  # of the weights that they were summed with
    passes: int = 0
    first_imbalance: float | None = None  # in the pass that set the layers

    @property
    def imbalance(self) -> float:
        """The rows over their effective number, as the classes' weights make it."""
        squares = sum(self.summed[label] ** 2 / count for label, count in self.counted.items())
        return sum(self.counted.values()) * squares / sum(self.summed.values()) ** 2

    @property
    def gained_imbalance(self) -> float:
        """By how much more a few rows weigh than they did when the layers were set."""
        return max(1.0, self.imbalance / (self.first_imbalance or self.imbalance))

    def weights_for(self, new: Totals) -> dict[Label, float]:
        """Summed rows keep their weight, so the new ones make up for it, within limits."""
        counts = added_totals([self.counted, new])
        goal = sum(counts.values()) / len(counts)
        if self.counted:
            largest = max(self.counted, key=lambda label: counts[label])
            goal = self.summed[largest] * counts[largest] / self.counted[largest]
        weights = {label: goal / count for label, count in counts.items()}
        for label in new.keys() & self.summed.keys():
            even = weights[label]
            needed = (goal - self.summed[label]) / new[label]
            weights[label] = min(max(needed, even / _MOST_CORRECTION), even * _MOST_CORRECTION)
        return weights

    def is_summed_with(self, weights: dict[Label, float]) -> bool:
        """Whether every row so far had its class's weight in `weights`."""
        return self.passes == 1 and all(
            math.isclose(self.summed[label], weights[label] * count)
            for label, count in self.counted.items()
        )

    def faded(self, decay: float) -> "Balance":
        tiny = float(np.finfo(np.float32).tiny)  # since the totals are divided by
        counted = {label: max(tiny, decay * total) for label, total in self.counted.items()}
        summed = {label: max(tiny, decay * total) for label, total in self.summed.items()}
        return replace(self, counted=counted, summed=summed)

    def after(self, new: Totals, weights: dict[Label, float]) -> "Balance":
        weighed = {label: count * weights.get(label, 1.0) for label, count in new.items()}
        later = Balance(
            counted=added_totals([self.counted, new]),
            summed=added_totals([self.summed, weighed]),
            passes=self.passes + 1,
        )
        return replace(later, first_imbalance=self.first_imbalance or later.imbalance)


def class_totals(source: Source, may_estimate: bool) -> Totals:
    """From a pass of its own; or where there can be none, from the first rows."""
    if source.feed.is_repeatable:
        return added_totals(totals_of(rows) for rows in source.chunks(CALIBRATION_ROWS))
    if may_estimate:
        return totals_of(source.head(CALIBRATION_ROWS))
    raise ValueError(
        "class_weight='balanced' has to count the classes first, but this data can be read "
        "only once. Pass the weights as a dict."
    )


def totals_of(rows: Rows) -> Totals:
    labels, inverse = np.unique(labels_of(rows.y), return_inverse=True)
    totals = np.bincount(inverse, rows.weight)
    return dict(zip(labels.tolist(), totals.tolist(), strict=True))


def added_totals(parts: Iterable[Totals]) -> Totals:
    totals: Totals = {}
    for part in parts:
        for label, weight in part.items():
            totals[label] = totals.get(label, 0.0) + weight
    return totals
