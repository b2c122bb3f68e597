"""Finding the batches in a loader, a data set or a pair, and the parts of each batch."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

from torch.utils.data import Dataset, IterableDataset, TensorDataset

_INPUT_KEYS = ("x", "input", "inputs", "image", "images", "img", "pixel_values", "features", "data")
_TARGET_KEYS = ("y", "label", "labels", "target", "targets", "class")
_SAMPLES_PER_BATCH = 256

WeightKey = int | str | None
Batch = tuple[Any, Any, Any]  # inputs, targets, and weights or None


def whole_batch(data: Any) -> Any | None:
    """`data` as a single batch, if it is all the rows at once and not a series of batches."""
    if type(data) is TensorDataset:
        return data.tensors
    if isinstance(data, Mapping):
        return data
    if isinstance(data, tuple) and len(data) == 2:
        return None if all(map(_is_batch, data)) else data
    if isinstance(data, tuple | list) and len(data) >= 2 and not _is_batch(data[0]):
        if len(data) == 2 and not _is_sample(data[0]):
            return data
        if not isinstance(data[0], tuple | list) and shape_of(data[0]) != shape_of(data[1]):
            return data
    return None


def require_container(data: Any) -> None:
    is_array = hasattr(data, "shape") and not isinstance(data, Dataset)
    if is_array or isinstance(data, str | bytes) or not (_is_dataset(data) or _is_iterable(data)):
        raise TypeError(
            "data must be a DataLoader, an iterable of (inputs, targets) batches, a Dataset or an "
            f"(X, y) pair, not {type(data).__name__}. For arrays, pass one tuple: fit((X, y))."
        )


def batches_of(data: Any, weight_key: WeightKey) -> Iterator[Batch]:
    if not _is_dataset(data):
        for number, batch in enumerate(data):
            yield split(batch, weight_key, f"Batch {number}")
        return
    indexed = hasattr(data, "__len__") and not isinstance(data, IterableDataset)
    samples = (data[i] for i in range(len(data))) if indexed else iter(data)
    parts = (split(sample, weight_key, f"Sample {i}") for i, sample in enumerate(samples))
    while group := list(islice(parts, _SAMPLES_PER_BATCH)):
        x, y, weights = zip(*group, strict=True)
        yield list(x), list(y), None if weight_key is None else list(weights)


def split(batch: Any, weight_key: WeightKey, where: str) -> Batch:
    if isinstance(batch, Mapping):
        x, y = (_only_key(batch, names, where) for names in (_INPUT_KEYS, _TARGET_KEYS))
    elif isinstance(batch, tuple | list) and len(batch) >= 2:
        x, y = batch[:2]
    else:
        raise TypeError(
            f"{where} must hold inputs and targets, as a tuple, list or dict, but it is "
            f"{type(batch).__name__} of shape {shape_of(batch)}. Yield (inputs, targets)."
        )
    try:
        return x, y, None if weight_key is None else batch[weight_key]  # type: ignore[index]
    except (LookupError, TypeError):
        raise ValueError(
            f"{where} has no item {weight_key!r} to take sample_weight from."
        ) from None


def shape_of(values: Any) -> tuple[int, ...]:
    """The shape of an array, or of nested lists judged by their first items."""
    if isinstance(values, tuple | list):
        return (len(values), *shape_of(values[0])) if values else (0,)
    return tuple(getattr(values, "shape", ()))


def _is_iterable(data: Any) -> bool:
    return isinstance(data, Iterable)


def _is_dataset(data: Any) -> bool:
    if isinstance(data, tuple | list):
        return bool(data) and _is_sample(data[0])
    indexable = hasattr(data, "__getitem__") and hasattr(data, "__len__")
    return isinstance(data, Dataset) or (indexable and not _is_iterable(data))


def _is_sample(item: Any) -> bool:
    """An (input, scalar target) pair."""
    is_pair = isinstance(item, tuple | list) and len(item) >= 2
    return is_pair and bool(shape_of(item[0])) and not shape_of(item[1])


def _is_batch(item: Any) -> bool:
    """Rows of a nested list all have one shape; the inputs and targets of a batch seldom do."""
    if not isinstance(item, tuple | list) or len(item) < 2:
        return isinstance(item, Mapping)
    x, y = shape_of(item[0]), shape_of(item[1])
    is_tuple_of_arrays = isinstance(item, tuple) and len(item) == 2 and hasattr(item[0], "shape")
    return bool(x and y) and (x != y or is_tuple_of_arrays)


def _only_key(batch: Mapping[Any, Any], names: tuple[str, ...], where: str) -> Any:
    found = [key for key in batch if str(key).lower() in names]
    if len(found) != 1:
        raise ValueError(
            f"{where} has the keys {list(batch)}, and exactly one of them must be among "
            f"{', '.join(names)}. Rename them, or yield (inputs, targets)."
        )
    return batch[found[0]]
