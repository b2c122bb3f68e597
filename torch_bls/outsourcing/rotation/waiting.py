"""Rows whose columns are mixed already, waiting for enough company to be mixed with.

A worker compares the chunks' Gram matrices. A row that is in several chunks, or that is unlike any
in the other chunks, falls out of that comparison. So copies are merged here, and the rows that
stand out are held back, to travel together in one chunk.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_bls.memory import zeros
from torch_bls.outsourcing.rotation.copies import find_copies
from torch_bls.outsourcing.rotation.keys import Rotation
from torch_bls.ridge.gram import pad_columns, spans
from torch_bls.ridge.system import LIGHTEST

_COPY_UNITS = 32  # by which the nodes of equal inputs may differ, in epsilons of their dtype
_FIRST_ROWS = 16_384  # that are allocated, however far chunk_rows is above the data
_STRIP_ROWS = 128
_SKETCH_COLUMNS = 32  # any few mixed columns are a sketch of them all
_LEAST_FREED_SHARE = 1 / 16  # of the room, for which it is worth waiting on
_HEAVY_ROWS = 32  # so many outweigh a row that is dropped, so that one alone cannot drop the rest
_STANDS_OUT = 1.5  # times the median energy. `benchmarks.privacy` judges it.

# What is known of each waiting row.
_FACTS = np.dtype([("energy", "f8"), ("weight", "f8"), ("copies", "i8")])


class Chunk(NamedTuple):
    AQ: Tensor
    Y: Tensor
    given_rows: int  # that it stands for
    neglected: float  # the sum of squares of what merging and dropping have changed


class Waiting:
    """It holds a chunk and a half. The half is held back, so that the last chunk is never short."""

    def __init__(
        self, Q: Rotation, chunk_rows: int, given: torch.dtype, mixing: torch.dtype
    ) -> None:
        self._Q_transposed = Q.T.to(mixing)
        self._chunk_rows = chunk_rows
        self._held_back = math.ceil(chunk_rows / 2)
        self._capacity = self._held_back + chunk_rows
        self._tolerance = _COPY_UNITS * torch.finfo(given).eps
        self._AQ = zeros(0, len(Q), mixing)
        self._Y = zeros(0, 0, torch.float64)
        self._facts = np.zeros(0, _FACTS)
        self._neglected = 0.0

    def __len__(self) -> int:
        return len(self._facts)

    @property
    def room(self) -> int:
        return self._capacity - len(self)

    @property
    def is_nearly_full(self) -> bool:
        return self.room < _LEAST_FREED_SHARE * self._capacity

    @property
    def energies(self) -> np.ndarray:
        return self._facts["energy"]

    @property
    def copies(self) -> np.ndarray:
        """How many of the given rows each stands for."""
        return self._facts["copies"]

    def variety(self) -> float:
        """About the share of the rows' energy that lies outside their strongest direction."""
        sketch = self._AQ[: len(self), :_SKETCH_COLUMNS].double()
        energies = torch.linalg.eigvalsh(sketch.T @ sketch)
        total = float(energies.sum())
        if total == 0:
            return 0.0
        return 1 - float(energies[-1]) / total

    def add(self, A: Tensor, Y: Tensor, weight: np.ndarray) -> None:
        low = len(self)
        high = low + len(A)
        if high > len(self._AQ):
            earlier = self._AQ
            rows = min(self._capacity, max(2 * high, _FIRST_ROWS))
            self._AQ = zeros(rows, A.shape[1], earlier.dtype)
            self._AQ[:low] = earlier[:low]
        A = A.to(self._AQ.dtype)
        self._Q_transposed.multiply(A.T, self._AQ[low:high].T)
        self._Y = torch.cat([pad_columns(self._Y, Y.shape[1]), Y.double()])

        facts = np.ones(len(A), _FACTS)
        facts["energy"] = torch.linalg.vector_norm(A, dim=1).double().square().numpy()
        facts["weight"] = weight
        self._facts = np.concatenate([self._facts, facts])

    def tidy(self) -> None:
        """Make room, by dropping the rows that hide nothing and merging those that are equal."""
        self._drop_light_rows()
        self._merge_copies()

    def take_chunk(self) -> Chunk:
        """All but the rows that are held back. It is a view, which the next `add` overwrites."""
        self._hold_back()
        chunk = self._chunk(self._held_back, len(self))
        self._Y = self._Y[: self._held_back]
        self._facts = self._facts[: self._held_back]
        return chunk

    def last_chunks(self) -> list[Chunk]:
        """All the rows, in one chunk or in two of like size."""
        if not len(self):
            return []
        if len(self) <= self._chunk_rows:
            return [self._chunk(0, len(self))]
        self._hold_back()
        middle = math.ceil(len(self) / 2)
        return [self._chunk(0, middle), self._chunk(middle, len(self))]

    def _chunk(self, low: int, high: int) -> Chunk:
        given_rows = int(self.copies[low:high].sum())
        chunk = Chunk(self._AQ[low:high], self._Y[low:high], given_rows, self._neglected)
        self._neglected = 0.0
        return chunk

    def _drop_light_rows(self) -> None:
        weights = self._facts["weight"]
        heavy = np.sort(weights)[-_HEAVY_ROWS:][0]
        light = np.flatnonzero(weights <= LIGHTEST * heavy)
        dropped = self.energies[light].sum()
        if dropped:
            # An error of this size in the other rows would change the Gram matrix as much.
            self._neglected += dropped**2 / self.energies.sum()
        self._remove(light)

    def _merge_copies(self) -> None:
        """Multiples tᵢa of one row have the same sums as the single row √(Σtᵢ²) a."""
        lengths = np.sqrt(self.energies)
        copies = find_copies(self._AQ[: len(self)], lengths, self._tolerance)
        if not len(copies.places):
            return
        self._neglected += copies.mismatch
        for name in _FACTS.names or ():
            np.add.at(self._facts[name], copies.originals, self._facts[name][copies.places])

        merged_lengths = np.sqrt(self.energies)
        originals = np.unique(copies.originals)
        growth = torch.from_numpy(merged_lengths[originals] / lengths[originals])[:, None]
        for low, high in spans(len(originals), _STRIP_ROWS):
            self._AQ[originals[low:high]] *= growth[low:high].to(self._AQ)
        shares = torch.from_numpy(lengths[copies.places] / merged_lengths[copies.originals])
        self._Y[originals] /= growth
        targets = self._Y[copies.places] * shares[:, None]
        self._Y.index_add_(0, torch.from_numpy(copies.originals), targets)
        self._remove(copies.places)

    def _remove(self, places: np.ndarray) -> None:
        """The last rows fill the holes."""
        count = len(self) - len(places)
        fillers = np.setdiff1d(np.arange(count, len(self)), places)
        self._swap(np.sort(places[places < count]), fillers)
        self._Y = self._Y[:count]
        self._facts = self._facts[:count]

    def _hold_back(self) -> None:
        """Bring the merged rows and the large ones to the front, the largest first."""
        stands_out = (self.copies > 1) | (self.energies > _STANDS_OUT * np.median(self.energies))
        order = np.argsort(-self.energies * stands_out, kind="stable")
        chosen = order[: self._held_back]
        others = order[self._held_back :]
        self._swap(chosen[chosen >= self._held_back], others[others < self._held_back])

    def _swap(self, these: np.ndarray, those: np.ndarray) -> None:
        for low, high in spans(len(these), _STRIP_ROWS):
            targets = np.concatenate([these[low:high], those[low:high]])
            sources = np.concatenate([those[low:high], these[low:high]])
            self._AQ[targets] = self._AQ[sources]
            self._Y[targets] = self._Y[sources]
            self._facts[targets] = self._facts[sources]
