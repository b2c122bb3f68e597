"""Levels of a table's categories that calibration left out get columns when their rows come."""

import copy
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from torch_bls.data.inputs import InputForm
from torch_bls.data.rows import Rows, concatenate
from torch_bls.data.targets import Targets
from torch_bls.nn.nodes import NodeGroup, Nodes
from torch_bls.nn.table import FEW_LEVELS, LevelIndicators

WINDOW_ROWS = 16_384  # in which levels are counted

_MOST_LEVELS = 2048
_COMMON = 20  # rows, from which a level's own weight is too sure to do harm
_SURE = 3.0  # standard errors


def windows(chunks: Iterable[Rows], rows: int) -> Iterator[Rows]:
    """Of so many rows, and the last of up to twice that, so that none is too short to mix."""
    held: list[Rows] = []
    for chunk in chunks:
        held.append(chunk)
        if sum(map(len, held)) >= 2 * rows:
            both = concatenate(held)
            yield both[:rows]
            held = [both[rows:]]
    if held:
        yield concatenate(held)


def with_new_levels(nodes: Nodes, form: InputForm, rows: Rows, targets: Targets) -> Nodes:
    """Rare levels get columns only as far as their column tells something of the targets."""
    found: list[tuple[int, int, int, float]] = []
    Y = None
    for column in (i for i, kind in enumerate(form.kinds or ()) if kind == "category"):
        values, known = rows.x[:, column].numpy(), nodes.known_levels.get(column, set())
        levels, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
        is_new = ~np.isnan(levels) & ~np.isin(levels, list(known))
        if not is_new.any():
            continue
        Y = copy.deepcopy(targets).encode(rows)[0] if Y is None else Y
        are_few = bool(known) and len(known) + is_new.sum() <= FEW_LEVELS
        shares = np.where(
            are_few | (counts >= _COMMON), 1.0, _explained(Y, inverse, counts) * (counts > 1)
        )
        places = np.flatnonzero(is_new & (shares > 0))
        found += [(-int(counts[i]), column, int(levels[i]), float(shares[i])) for i in places]
    if not (found := sorted(found)[: _MOST_LEVELS - nodes.late_levels]):
        return nodes
    _, columns, codes, weights = zip(*found, strict=True)
    # A share of one stands for as much as all the first feature nodes together.
    Z = nodes.all_features(rows.x[:256])
    size = (nodes.like.new_tensor(weights) * Z.square().sum(dim=1).median().clamp(min=1e-12)).sqrt()
    return nodes.with_group(NodeGroup(None, None, None, LevelIndicators(columns, codes, size)))


def _explained(Y: Tensor, groups: np.ndarray, counts: np.ndarray) -> float:
    """The share of Y's variance between the groups, by a cautious analysis of variance."""
    rows, count, centred = len(Y), len(counts), Y - Y.mean(dim=0)
    if count < 2 or rows <= count or not (total := float(centred.square().sum())):
        return 0.0
    sums = centred.new_zeros(count, Y.shape[1]).index_add_(0, torch.from_numpy(groups), centred)
    between = float(sums.square().sum(dim=1).numpy() @ (1 / counts))
    within = (total - between) / (rows - count)
    chance = 1 + _SURE * (2 / (count - 1) + 2 / (rows - count)) ** 0.5
    variance = (between / (count - 1) - within * chance) * count / rows
    return float(np.clip(variance / (total / rows), 0, 1))
