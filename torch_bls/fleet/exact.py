"""Sums in fixed point, without noise."""

import math

import numpy as np
import torch

from torch_bls.data.feed import Feed
from torch_bls.errors import listed, warn
from torch_bls.fleet.dates import DateBins
from torch_bls.fleet.masking.errors import FleetError
from torch_bls.fleet.tally import Tally, coded_rows
from torch_bls.summaries.contents import Contents
from torch_bls.summaries.fitting import ImpossibleSums
from torch_bls.training.fitted import Fitted
from torch_bls.training.one_pass import weighted

# Of a device's entries. The nodes and the targets are about 1, so this is about its most rows.
_CAPACITY = 2.0**30
_LARGEST_TOTAL = 2.0**62  # of the words
_LEAST_MEAN_STEPS = 2**10  # in an entry of the diagonal, below which rounding shows in the model


class ExactCoding:
    def __init__(self, fitted: Fitted, devices: int) -> None:
        self._fitted = fitted
        self._dates = DateBins(fitted)
        self._step = _CAPACITY * 2 ** (devices - 1).bit_length() / _LARGEST_TOTAL
        self.entries = Tally.entries(fitted) + self._dates.entries

    def vector_of(self, feed: Feed) -> np.ndarray:
        nodes = self._fitted.predictor.nodes
        tally = Tally.of_no_rows(self._fitted)
        date_counts = torch.zeros(self._dates.entries, dtype=torch.float64)
        for x, Y, weight in coded_rows(self._fitted, feed):
            tally.add(*weighted(nodes.matrix(x), Y, weight.numpy()))
            date_counts += self._dates.counts(x)
        vector = tally.vector(date_counts)

        largest = float(torch.stack(torch.aminmax(vector)).abs().max())
        if not largest <= _CAPACITY:
            raise FleetError(
                f"This device's sums would wrap: one is {largest:.3g}, and a plan has room for "
                f"{_CAPACITY:.3g}. Look for inputs or targets far outside the public rows' range, "
                "and keep the weights near 1."
            )
        if float(tally.gram.diagonal().mean()) < _LEAST_MEAN_STEPS * self._step:
            warn(
                f"This device's sums are rounded to steps of {self._step:.1g}, which loses much of "
                "them. Keep the weights near 1."
            )
        return vector.div_(self._step).round_().long().numpy()

    def contents_of(self, total: np.ndarray, devices: int) -> Contents:
        vector = torch.from_numpy(total * self._step)
        sums, date_counts = vector.split([Tally.entries(self._fitted), self._dates.entries])
        tally = Tally.of_vector(sums, self._fitted)
        if tally.rows < 1 or not tally.rows.is_integer():
            raise ImpossibleSums("The count of rows is no whole number above zero.")
        labels = self._fitted.basis.labels
        absent = [label for label, energy in zip(labels, tally.energy, strict=False) if not energy]
        if absent:
            warn(
                f"No device had a row of the class(es) {listed(absent)}, so the model has not "
                "learnt them. It learns from the devices' rows alone: to add the public rows, "
                "contribute them as one more device."
            )

        # Over three times the usual norm of a matrix of so many devices' rounding errors.
        rounding = 2 * self._step * math.sqrt(devices * len(tally.gram))
        return tally.contents(self._fitted, self._dates.extremes(date_counts)).off_by(rounding)
