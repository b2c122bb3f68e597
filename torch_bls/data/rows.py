"""Checked rows of data, and ways to regroup, sample and recognise them."""

import functools
import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from torch_bls.arrays import integer_array
from torch_bls.data.series import joined, unpadded

_MOST_TIMES_MEDIAN_WEIGHT = 20.0  # a limit on how much one row counts when a fit is judged
_DIGEST_BLOCK_VALUES = 2**17  # digested at a time, so that the copy in float64 takes only 1 MiB


@dataclass(frozen=True)
class Sameness:
    """Differences between inputs that no node reads. Rows that differ only so are copies."""

    unread_columns: tuple[int, ...] = ()  # of a table
    mirror_axis: int | None = None  # of a batch of images

    def blanked(self, x: Tensor) -> Tensor:
        if not self.unread_columns:
            return x
        return x.index_fill(1, torch.tensor(self.unread_columns, device="cpu"), torch.nan)


@dataclass(frozen=True)
class Rows:
    """Inputs, targets and weights, for the same rows."""

    x: Tensor  # (rows, ...) on the CPU
    y: np.ndarray  # (rows,) or (rows, outputs): numbers, booleans or strings
    weight: np.ndarray  # (rows,), above zero
    are_series: bool = False  # then NaN at the end of a row is padding, and no part of it
    sameness: Sameness = Sameness()
    keys: np.ndarray | None = None  # each row's group or time, as a number; NaN where unknown

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, index: slice | np.ndarray) -> "Rows":
        x = torch.from_numpy(self.x.numpy()[index])  # NumPy copies whole rows, and torch values
        keys = None if self.keys is None else self.keys[index]
        return replace(self, x=x, y=self.y[index], weight=self.weight[index], keys=keys)

    def digests(self) -> np.ndarray:
        """64 bits per row that depend on its values and not on their dtypes. Not cryptographic."""
        targets = _text_digests(self.y) if self.y.dtype.kind == "U" else _digests(self.y)
        return scrambled(self.input_digests() + scrambled(targets))

    def input_digests(self) -> np.ndarray:
        digests = self._digests_of(self.sameness.blanked(self.x))
        if self.sameness.mirror_axis is None:
            return digests
        return digests + self._digests_of(self.x.flip(self.sameness.mirror_axis))

    def _digests_of(self, x: Tensor) -> np.ndarray:
        block_rows = max(1, _DIGEST_BLOCK_VALUES // x[0].numel())
        blocks = [block.numpy() for block in x.split(block_rows)]
        if self.are_series and bool(x.sum().isnan()):
            return np.concatenate([_series_digest(row) for row in chain.from_iterable(blocks)])
        return np.concatenate([_digests(block) for block in blocks])

    def are_among(self, share: float) -> np.ndarray:
        """Which are in a fixed random share of all inputs, wherever and however often they come."""
        if share >= 1:
            return np.ones(len(self), bool)
        return scrambled(self.input_digests()) < np.uint64(share * 2**64)

    def fingerprint(self, digests: np.ndarray) -> int:
        """A sum over rows: it ignores their order, and adds up over increments."""
        weighted_digests = scrambled(digests + _digests(self.weight))
        return int(weighted_digests.sum(dtype=np.uint64))

    def merged(self) -> "Rows":
        """Each distinct row once, where it first appears, with the weight of all its copies."""
        _, first_rows, inverse = np.unique(self.digests(), return_index=True, return_inverse=True)
        if len(first_rows) == len(self):
            return self
        total_weights = np.bincount(inverse, self.weight)
        order = first_rows.argsort()
        return replace(self[first_rows[order]], weight=total_weights[order])


def concatenate(parts: Sequence[Rows]) -> Rows:
    """The parts as one. Series are padded to the longest."""
    if len(parts) == 1:
        return parts[0]
    return Rows(
        joined([part.x for part in parts]),
        joined_targets([part.y for part in parts]),
        np.concatenate([part.weight for part in parts]),
        any(part.are_series for part in parts),
        parts[0].sameness,
        joined_keys([(part.keys, len(part)) for part in parts]),
    )


def joined_keys(parts: Sequence[tuple[np.ndarray | None, int]]) -> np.ndarray | None:
    """Each part is the keys of so many rows, if they have any."""
    if all(keys is None for keys, _ in parts):
        return None
    return np.concatenate([np.full(rows, np.nan) if keys is None else keys for keys, rows in parts])


def joined_targets(targets: list[np.ndarray]) -> np.ndarray:
    """In the shape of the first, since one target a row may come as a vector or as a column."""
    shape = targets[0].shape[1:]
    targets = [y.reshape(len(y), *shape) for y in targets]
    if {y.dtype.kind for y in targets} != {"i", "u"}:
        return np.concatenate(targets)
    # NumPy would join signed and unsigned integers as floats, and so round them.
    values = []
    for y in targets:
        values += y.ravel().tolist()
    return integer_array(values).reshape(-1, *shape)


def rechunk(batches: Iterable[Rows], size: int) -> Iterator[Rows]:
    """Chunks of `size` rows whatever the batches were, so the batch size changes nothing."""
    parts: list[Rows] = []
    held = 0
    for batch in batches:
        while held + len(batch) >= size:
            taken = size - held
            parts = [concatenate([*parts, batch[:taken]])]
            yield parts.pop()  # so that nothing here holds the rows meanwhile
            batch = batch[taken:]
            held = 0
        if len(batch):
            parts.append(batch)
            held += len(batch)
    if parts:
        yield concatenate(parts)


def effective_count(weights: np.ndarray) -> float:
    """Kish's effective number of rows, which is their count if the weights are equal."""
    return float(weights.sum() ** 2 / np.square(weights).sum())


def weight_caps(weights: np.ndarray) -> np.ndarray:
    """For each observation, the factor of at most 1 that caps it at a multiple of the median.

    A fit obeys a very heavy row, but how well it generalises cannot be judged from that row alone.
    """
    return np.minimum(1.0, _MOST_TIMES_MEDIAN_WEIGHT * np.median(weights) / weights)


def faded_weights(weights: np.ndarray, decay: float) -> np.ndarray:
    """They stay above zero, however often they fade."""
    return np.maximum(decay * weights, np.finfo(np.float32).tiny)


def random_signs(digests: np.ndarray, count: int) -> Tensor:
    """(rows, count) of ±1. Equal rows get equal signs, and nobody without the rows knows them."""
    shifts = np.arange(count, dtype=np.uint64)
    bits = (scrambled(digests)[:, None] >> shifts) & np.uint64(1)
    return torch.from_numpy(2 * bits.astype(np.float64) - 1)


def _digests(values: np.ndarray) -> np.ndarray:
    """64 bits for each row of numbers, from the bits that they have as float64."""
    floats = values.reshape(len(values), -1).astype(np.float64, order="C")
    bits = floats.view(np.uint64)
    # A round number has only high bits, which products would lose, so fold them into the low half.
    bits ^= bits >> np.uint64(32)
    return scrambled(bits @ _coefficients(bits.shape[1]))


def _text_digests(labels: np.ndarray) -> np.ndarray:
    distinct, inverse = np.unique(labels, return_inverse=True)
    hashes = [hashlib.blake2b(label.encode(), digest_size=8).digest() for label in distinct]
    return np.frombuffer(b"".join(hashes), "<u8")[inverse]


def _series_digest(series: np.ndarray) -> np.ndarray:
    """(1,). It depends neither on the padding, nor on which of NaN's bit patterns marks a gap."""
    series = unpadded(series)
    series = np.where(np.isnan(series), np.nan, series)
    return _digests(series[None])


@functools.lru_cache(maxsize=4)  # a fit needs three widths: of inputs, targets and weights
def _coefficients(count: int) -> np.ndarray:
    """Fixed random numbers. They are odd, so that multiplying by one modulo 2⁶⁴ loses nothing."""
    return scrambled(np.arange(count, dtype=np.uint64)) | np.uint64(1)


def scrambled(words: np.ndarray) -> np.ndarray:
    """The SplitMix64 function of Steele, Lea and Flood. Saved fingerprints depend on it."""
    words = words + np.uint64(0x9E3779B97F4A7C15)
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


def unscrambled(words: np.ndarray) -> np.ndarray:
    """The inverse of `scrambled`."""
    words = _unshifted(words, 31) * np.uint64(pow(0x94D049BB133111EB, -1, 2**64))
    words = _unshifted(words, 27) * np.uint64(pow(0xBF58476D1CE4E5B9, -1, 2**64))
    return _unshifted(words, 30) - np.uint64(0x9E3779B97F4A7C15)


def _unshifted(words: np.ndarray, shift: int) -> np.ndarray:
    """The inverse of x ^ (x >> shift), for a shift of at least a third of the bits."""
    return words ^ (words >> np.uint64(shift)) ^ (words >> np.uint64(2 * shift))
