"""The shape of anything array-like, without converting it."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch_bls.data.pictures import is_picture, picture_shape

_SCALARS = frozenset({bool, int, float, str, type(None)})


def shape_of(values: Any) -> tuple[int, ...]:
    """Nested lists and dicts are judged by their first items."""
    if type(values) in _SCALARS:  # first, since a wide record has thousands
        return ()
    if _holds_arrays(values):
        return (len(values), *shape_of(next(iter(values))))
    if isinstance(values, tuple | list):
        if not values:
            return (0,)
        return (len(values), *shape_of(values[0]))
    if isinstance(values, Mapping):
        first_entry = next(iter(values.values()), None)
        return shape_of(first_entry)
    if is_picture(values):
        return picture_shape(values)
    if hasattr(values, "to_pylist") and not hasattr(values, "shape"):  # an array of Arrow
        return (len(values),)
    return tuple(getattr(values, "shape", ()))


def unboxed(x: Any) -> Any:
    """`x`; or if it is a vector of objects that are whole samples, a list of them."""
    if _holds_arrays(x):
        return list(x)
    return x


def _holds_arrays(values: Any) -> bool:
    """Whether this is a vector of NumPy or pandas with arrays, frames or pictures as its items."""
    is_of_objects = getattr(getattr(values, "dtype", None), "kind", "") == "O"
    if not is_of_objects or getattr(values, "ndim", 0) != 1 or len(values) == 0:
        return False
    first = next(iter(values))
    return not isinstance(first, Mapping) and shape_of(first) != ()


def squeezed(shape: Sequence[int]) -> list[int]:
    """The shape without its axes of length one."""
    return [length for length in shape if length != 1]


def is_columns(values: Mapping[Any, Any]) -> bool:
    """Whether a dict is a table: it has entries, and each is a vector."""
    return bool(values) and all(len(shape_of(column)) == 1 for column in values.values())
