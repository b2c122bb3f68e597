"""Which rows of one file are held out for the test."""

import hashlib
from typing import Any

import numpy as np
import torch

from torch_bls.arrays import as_float_tensor
from torch_bls.auto.screening import row_number_columns
from torch_bls.cli.readers.images import LabelledImages
from torch_bls.data.repeats import repeat_by_chance
from torch_bls.data.rows import Rows, Sameness
from torch_bls.data.source import CALIBRATION_ROWS
from torch_bls.data.tables.frames import Frame
from torch_bls.nn.table import TableEncoder


def last_share(times: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows to train on and to test on. Those of one time stay together."""
    known = np.sort(times[~np.isnan(times)])
    count = int(share * len(known))
    starts = np.flatnonzero(np.diff(known)) + 1
    is_test = np.zeros(len(times), bool)
    if count and len(starts):
        start = starts[np.abs(len(known) - starts - count).argmin()]
        is_test = times >= known[start]
    return np.flatnonzero(~is_test), np.flatnonzero(is_test)


def random_share(
    keys: np.ndarray, share: float, labels: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Likewise. Rows with one key make a unit, which stays together.

    Each class keeps a unit to train on, and gives one to the test if it has another.
    """
    _, first_rows, units = np.unique(keys, return_index=True, return_inverse=True)
    units = first_rows.argsort().argsort()[units]  # numbered as they first come
    turns = np.random.default_rng(0).permutation(len(first_rows)).argsort()[units]
    order = turns.argsort(kind="stable")
    wanted = int(share * len(keys))
    if not wanted:
        return order, order[:0]

    classes = np.zeros(len(keys)) if labels is None else labels.ravel()
    must_train = np.isin(turns, _first_turn_of_each(classes, turns, order))
    candidates = order[~must_train[order]][::-1]
    is_too_large = np.bincount(turns)[turns] > wanted
    candidates = candidates[is_too_large[candidates].argsort(kind="stable")]
    must_test = np.isin(turns, _first_turn_of_each(classes, turns, candidates))
    free = order[~(must_train | must_test)[order]]
    missing = min(len(free), wanted - int(must_test.sum()))
    is_test = must_test.copy()
    if missing > 0:
        # A unit goes where its middle row would.
        free_turns = turns[free]
        ends = free_turns.searchsorted(free_turns) + free_turns.searchsorted(free_turns, "right")
        is_test[free[ends / 2 > len(free) - missing]] = True
    order = order[np.argsort(~must_train[order], kind="stable")]
    return order[~is_test[order]], order[is_test[order]]


def _first_turn_of_each(classes: np.ndarray, turns: np.ndarray, order: np.ndarray) -> np.ndarray:
    return turns[order[np.unique(classes[order], return_index=True)[1]]]


def keys_of_copies(data: Any, y: np.ndarray, has_classes: bool) -> np.ndarray:
    """Equal for copies of one input. Rows that are equal by chance get keys of their own."""
    if isinstance(data, LabelledImages):
        return np.array([hashlib.sha256(file.read_bytes()).hexdigest() for file, _ in data.samples])
    x = data[0]
    sample = _rows(x, y, np.random.default_rng(0).permutation(len(y))[:CALIBRATION_ROWS])
    sameness = Sameness()
    levels = {}
    if isinstance(x, Frame):
        encoder = TableEncoder.learnt(sample.x, [column.kind for column in x.schema.columns])
        sameness = Sameness((*encoder.unread_columns, *row_number_columns(sample, x.schema)))
        levels = encoder.levels
    blanked = Rows(sameness.blanked(sample.x), sample.y, sample.weight)
    if repeat_by_chance(blanked, levels, has_classes):
        return np.arange(len(y))
    parts = np.array_split(np.arange(len(y)), -(-len(y) // CALIBRATION_ROWS))
    return np.concatenate([_rows(x, y, places, sameness).input_digests() for places in parts])


def _rows(x: Any, y: np.ndarray, places: np.ndarray, sameness: Sameness | None = None) -> Rows:
    if isinstance(x, Frame):
        values = torch.from_numpy(x.schema.coded(x[places], "The table"))
    else:
        values = as_float_tensor(x[places], "The input").reshape(len(places), -1)
    return Rows(values, y[places], np.ones(len(places)), sameness=sameness or Sameness())
