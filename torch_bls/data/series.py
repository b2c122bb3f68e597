"""Series as people have them: in lists of unequal lengths, padded with NaN, or with gaps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bls.arrays import as_float_tensor
from torch_bls.data.shapes import shape_of

_FEWEST_STEPS = 16  # that are taken for a series unasked


def time_axis_of(x: Any, name: str, is_asked: bool) -> int | None:
    """The axis of a sample along which this first batch is a series, if it looks like one."""
    fewest = 4 if is_asked else _FEWEST_STEPS
    if len(shapes := _shapes(x)) > 1:
        if {len(shape) for shape in shapes} not in ({1}, {2}):
            return None
        lengths = np.array(list(shapes))
        axes = np.flatnonzero(np.ptp(lengths, axis=0))
        return int(axes[0]) if len(axes) == 1 and lengths[:, axes].max() >= fewest else None
    values = padded(x, name)
    shape, gaps = tuple(values.shape[1:]), values.isnan()
    if len(shape) not in (1, 2) or max(shape) < fewest:
        return None
    if len(shape) == 1:
        return 0 if is_asked or _is_padded(gaps) else None
    longer = int(shape[1] >= shape[0])
    for axis in (longer, 1 - longer):
        if _is_padded(gaps.all(dim=2 - axis)):
            return axis
    is_long = max(shape) >= 2 * min(shape) or (shape[0] != shape[1] and bool(gaps.any()))
    return longer if is_long else None


def padded(x: Any, name: str) -> Tensor:
    """Rows of one shape, with NaN after each series that is shorter than the longest."""
    if isinstance(x, np.ndarray) and x.dtype == object and x.ndim == 1:
        x = list(x)
    if len(shapes := _shapes(x)) <= 1:
        return as_float_tensor(x, name)
    ranks = {len(shape) for shape in shapes}
    if len(ranks) > 1 or np.count_nonzero(np.ptp(list(shapes), axis=0)) > 1:
        raise ValueError(
            f"{name} has series of the shapes {sorted(shapes)[:4]}. They may differ in length, but "
            "need the same channels."
        )
    return joined([as_float_tensor(series, name)[None] for series in x])


def joined(parts: Sequence[Tensor]) -> Tensor:
    """`torch.cat`, with NaN where a part is shorter than the others."""
    if len(shapes := {part.shape[1:] for part in parts}) == 1:
        return torch.cat(list(parts))
    largest = [max(lengths) for lengths in zip(*shapes, strict=True)]
    missing = (
        [n for a in (-1, -2)[: len(largest)] for n in (0, largest[a] - p.shape[a])] for p in parts
    )
    pad = torch.nn.functional.pad
    return torch.cat([pad(p, n, value=torch.nan) for p, n in zip(parts, missing, strict=True)])


def unpadded(series: np.ndarray) -> np.ndarray:
    """One sample, without the NaN at the end of any axis."""
    return series[
        tuple(slice(places.max(initial=0) + 1) for places in np.nonzero(series == series))
    ]


def require_values(x: Tensor, name: str, first_row: int) -> None:
    flat = x.flatten(1)
    if bool(flat.sum().isfinite()):
        return
    for faults, fault in ((flat.isinf().any(1), "infinity"), (flat.isnan().all(1), "only NaN")):
        if faults.any():
            row = first_row + int(faults.nonzero()[0])
            raise ValueError(f"{name} holds {fault} in row {row}. Drop or fill in such rows.")


def _shapes(x: Any) -> set[tuple[int, ...]]:
    is_listed = isinstance(x, list | tuple) or getattr(x, "dtype", None) == np.dtype(object)
    return {shape_of(series) for series in x} if is_listed else set()


def _is_padded(gaps: Tensor) -> bool:
    """Whether there are gaps in (rows, steps), and all in runs at one end, as padding is."""
    changes = gaps.to(torch.int8).diff(dim=1)
    is_run = bool((gaps.sum(dim=1) > 1).any())
    return is_run and bool((changes >= 0).all() or (changes <= 0).all())
