"""Choosing the rows on which the layers are calibrated, and the weights of balanced classes."""

from collections import Counter

import numpy as np

from torch_bls.data.rows import Reservoir, Rows, concatenate
from torch_bls.data.source import Source
from torch_bls.data.targets import Label, labels_of
from torch_bls.errors import warn
from torch_bls.training.team import Team

CALIBRATION_ROWS = 4096


def calibration_sample(source: Source, team: Team) -> Rows:
    """The first rows; or, where those stand for only a part of the data, an even sample."""
    size = source.fitting(CALIBRATION_ROWS)
    heads = team.gather(lambda: (source.peek(size), source.repeatable))
    rows = [head for head, _ in heads if head is not None]
    if any(len(head) == size and _looks_sorted(head.y) for head in rows):
        if all(repeatable for _, repeatable in heads):
            return pooled(team.gather(lambda: _even_sample(source, size, team))).merged()
        warn(
            "The data looks sorted by its targets and can be read only once, so the layers are "
            f"calibrated on its first {size:,} rows, which can cost accuracy. Shuffle it, or pass "
            "a DataLoader or a list."
        )
    if len(rows) == 1:
        return rows[0].merged()
    # Dealt in turn, as a DistributedSampler deals them, the shards give back the data's own head.
    turns = np.concatenate([np.arange(len(head)) for head in rows])
    return concatenate(rows)[turns.argsort(kind="stable")[:size]].merged()


def pooled(reservoirs: list[Reservoir]) -> Rows:
    for other in reservoirs[1:]:
        reservoirs[0].absorb(other)
    return reservoirs[0].rows


def balanced_class_weights(source: Source, team: Team) -> dict[Label, float]:
    """Weights that give every class the same total, from a pass of its own."""
    totals = sum(team.gather(lambda: _class_totals(source)), Counter[Label]())
    return {label: totals.total() / (len(totals) * total) for label, total in totals.items()}


def _class_totals(source: Source) -> Counter[Label]:
    if not source.repeatable:
        raise ValueError(
            "class_weight='balanced' has to count the classes first, but this data can be read "
            "only once. Pass the weights as a dict."
        )
    totals = Counter[Label]()
    for rows in source.chunks(CALIBRATION_ROWS):
        labels, inverse = np.unique(labels_of(rows.y), return_inverse=True)
        totals.update(
            dict(zip(labels.tolist(), np.bincount(inverse, rows.weight).tolist(), strict=True))
        )
    return totals


def _even_sample(source: Source, size: int, team: Team) -> Reservoir:
    reservoir = Reservoir(size, team.rank, team.size)
    for rows in source.chunks(size):
        reservoir.add(rows)
    return reservoir


def _looks_sorted(y: np.ndarray) -> bool:
    """Whether neighbouring targets are far closer in rank than those of shuffled rows would be."""
    ranks = np.unique(y, axis=0, return_inverse=True)[1].ravel().astype(np.float64)
    return bool(np.square(np.diff(ranks)).mean() <= 0.2 * ranks.var())
