"""The shape of anything array-like, without converting it."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch_bls.data.pictures import is_picture, picture_shape


def shape_of(values: Any) -> tuple[int, ...]:
    """Nested lists and dicts are judged by their first items."""
    if isinstance(values, tuple | list):
        return (len(values), *shape_of(values[0])) if values else (0,)
    if isinstance(values, Mapping):
        return shape_of(next(iter(values.values()), None))
    if is_picture(values):
        return picture_shape(values)
    if hasattr(values, "to_pylist") and not hasattr(values, "shape"):  # an array of Arrow
        return (len(values),)
    return tuple(getattr(values, "shape", ()))


def squeezed(shape: Sequence[int]) -> list[int]:
    return [length for length in shape if length != 1]


def is_columns(values: Mapping[Any, Any]) -> bool:
    return bool(values) and all(len(shape_of(column)) == 1 for column in values.values())
