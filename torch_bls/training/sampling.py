"""The rows that calibrate a model."""

import numpy as np
import torch
from torch import nn

from torch_bls.data.rows import Reservoir, Rows
from torch_bls.data.source import Source
from torch_bls.errors import warn

CALIBRATION_ROWS = 4096

_SORTING_COLUMNS = 256


def calibration_sample(source: Source) -> Rows:
    """The first rows; or, where those stand for only a part of the data, an even sample."""
    head = head_of(source)
    if needs_even_sample(source, [head], source.repeatable):
        return even_sample(source).rows
    return head


def head_of(source: Source) -> Rows:
    return source.require_rows(rows=CALIBRATION_ROWS)


def needs_even_sample(source: Source, heads: list[Rows], repeatable: bool) -> bool:
    size = source.fitting(CALIBRATION_ROWS)
    heads = [head for head in heads if len(head) == size]
    if heads and repeatable and source.form and source.form.kinds:
        return True  # tables are often sorted by some column
    if not repeatable and any(looks_sorted(head.y) for head in heads):
        warn(
            "The data looks sorted by its targets and can be read only once, so the layers are "
            f"calibrated on its first {size:,} rows, which can cost accuracy. Shuffle it, or pass "
            "a DataLoader or a list."
        )
    return repeatable and any(map(is_sorted, heads))


def even_sample(source: Source) -> Reservoir:
    reservoir = Reservoir(source.fitting(CALIBRATION_ROWS), *source.shard)
    for rows in source.chunks(CALIBRATION_ROWS):
        reservoir.add(rows)
    return reservoir


def is_sorted(rows: Rows) -> bool:
    """By the targets; or by a column that trends, such as a time."""
    if looks_sorted(rows.y):
        return True
    if rows.x.ndim > 2 or len(rows) < 16:
        return False
    first, last = (half.double() for half in rows.x[:, :_SORTING_COLUMNS].tensor_split(2))
    return bool(((first.mean(0) - last.mean(0)).abs() > first.std(0) + last.std(0)).any())


def looks_sorted(y: np.ndarray) -> bool:
    """Whether neighbouring targets are far closer in rank than those of shuffled rows would be."""
    ranks = np.unique(y, axis=0, return_inverse=True)[1].ravel().astype(np.float64)
    return len(y) > 1 and bool(np.square(np.diff(ranks)).mean() <= 0.2 * ranks.var())


def canonical(sample: Rows, encoder: nn.Module | None) -> Rows:
    """The rows shuffled in a way that depends neither on their order nor on their units."""
    x = (sample.x if encoder is None else encoder(sample.x)).flatten(1)
    x = x[:, :: -(-x.shape[1] // _SORTING_COLUMNS)].double().nan_to_num()
    low, high = x.amin(dim=0), x.amax(dim=0)
    rng = np.random.default_rng(0)
    direction = torch.from_numpy(rng.normal(size=x.shape[1])) / (high - low).where(high > low, 1.0)
    order = (x - low).mul_(direction).sum(dim=1).argsort(stable=True).numpy()
    return sample[order[rng.permutation(len(order))]]
