"""Samples that are each a frame, with a row for each step and a column for each channel."""

from typing import Any

import numpy as np

from torch_bls.data.tables.frames import are_positions, as_frame, is_frame
from torch_bls.errors import listed, warn


def channels_of(x: Any) -> tuple[str, ...] | None:
    """The first sample's columns, if it is a frame that has a name of its own for each."""
    if not _are_frames(x):
        return None
    names = _names_of(x[0])
    if are_positions(names) or len(set(names)) < len(names):
        return None
    return names


def with_channels(x: Any, channels: tuple[str, ...] | None, name: str) -> Any:
    """`x`; or if it is a list of frames, their values with the columns in the model's order."""
    if channels is None or not _are_frames(x):
        return x
    samples = []
    other_names = None
    for frame in x:
        values = np.asarray(frame)
        names = _names_of(frame)
        if len(set(channels)) == len(channels) and set(channels) <= set(names):
            values = values[:, [names.index(channel) for channel in channels]]
        elif len(names) == len(channels) and not are_positions(names):
            other_names = names
        samples.append(values)
    if other_names is not None:
        warn(
            f"{name} has frames with the columns {listed(other_names)}, which are read in that "
            f"order as {listed(channels)}. Give all frames the same names, to match them by name."
        )
    return samples


def _are_frames(x: Any) -> bool:
    return isinstance(x, list | tuple) and len(x) > 0 and is_frame(x[0])


def _names_of(sample: Any) -> tuple[str, ...]:
    if not is_frame(sample):
        return ()
    if hasattr(sample, "iloc"):  # pandas takes long to hand out its columns one by one
        return tuple(map(str, sample.columns))
    return as_frame(sample).names
