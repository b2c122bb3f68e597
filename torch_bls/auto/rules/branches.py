"""Branches of trees, and packing some of them into a block of rule nodes."""

from typing import NamedTuple

import numpy as np
import torch

from torch_bls.nn.rules import RuleBlock

MOST_SPLITS = 128  # of a bundle, whose cost grows with their square


class Split(NamedTuple):
    column: int
    threshold: float


class Branch(NamedTuple):
    turns: tuple[tuple[Split, int], ...]  # from the root: 1 above a threshold, and else -1
    share: float  # of the rows, that reach it
    gain: float  # the squared error that its split removed


def best_as_block(branches: list[Branch], nodes: int) -> RuleBlock:
    """Those that gained most, the best first. Those of one tree must lie side by side."""
    by_gain = np.argsort([-branch.gain for branch in branches], kind="stable")[:nodes]
    bundles = _bundles([branches[number] for number in sorted(by_gain)])
    splits_by_bundle = [_splits_of(bundle) for bundle in bundles]
    size = max(map(len, [*bundles, *splits_by_bundle]))

    columns = np.zeros((len(bundles), size), np.int64)
    thresholds = np.zeros((len(bundles), size), np.float32)
    paths = np.zeros((len(bundles), size, size), np.int8)
    places = []
    for row, (bundle, splits) in enumerate(zip(bundles, splits_by_bundle, strict=True)):
        columns[row, : len(splits)] = [split.column for split in splits]
        thresholds[row, : len(splits)] = [split.threshold for split in splits]
        for place, branch in enumerate(bundle):
            places.append(row * size + place)
            for split, turn in branch.turns:
                paths[row, splits[split], place] = turn

    shares = np.array([branches[number].share for number in by_gain], np.float32)
    places_by_gain = np.array(places, np.int64)[by_gain.argsort().argsort()]
    return RuleBlock(
        columns=torch.from_numpy(columns),
        thresholds=torch.from_numpy(thresholds),
        paths=torch.from_numpy(paths),
        branches=torch.from_numpy(places_by_gain),
        shares=torch.from_numpy(shares),
        size=torch.from_numpy(np.ones((), np.float32)),
    )


def _bundles(branches: list[Branch]) -> list[list[Branch]]:
    """Runs of neighbours, which share most of their splits."""
    bundles: list[list[Branch]] = [[]]
    splits: set[Split] = set()
    for branch in branches:
        own = {split for split, _ in branch.turns}
        splits |= own
        if len(splits) > MOST_SPLITS or len(bundles[-1]) == MOST_SPLITS:
            bundles.append([])
            splits = own
        bundles[-1].append(branch)
    return bundles


def _splits_of(bundle: list[Branch]) -> dict[Split, int]:
    """Each with its place."""
    places: dict[Split, int] = {}
    for branch in bundle:
        for split, _ in branch.turns:
            places.setdefault(split, len(places))
    return places
