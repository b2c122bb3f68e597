"""Finding the batches in a loader, a data set or a pair."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, islice
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset, default_collate

from torch_bls.data.batches import Batch, WeightKey, by_rows, collated, oriented, split, targets_of
from torch_bls.data.labels import as_targets
from torch_bls.data.shapes import shape_of
from torch_bls.data.tables.frames import is_frame
from torch_bls.errors import warn

SAMPLES_PER_BATCH = 256

_ITEMS_TO_JUDGE = 8
_FEW_OUTPUTS = 4


def whole_batch(data: Any) -> Any | None:
    """`data` as a single batch, if it is all the rows at once and not a series of batches."""
    if type(data) is TensorDataset:
        return data.tensors
    if isinstance(data, Mapping):
        return data
    if isinstance(data, tuple) and len(data) == 2:
        return None if all(map(_is_batch, data)) else data
    if isinstance(data, tuple | list) and len(data) >= 2 and not _is_batch(data[0]):
        if _is_sample(data[0]):
            return None
        if len(data) == 2:
            return data
        if not isinstance(data[0], tuple | list) and shape_of(data[0]) != shape_of(data[1]):
            return data
    return None


def is_container(data: Any) -> bool:
    if is_hugging_face(data) or isinstance(data, Dataset):
        return True
    if hasattr(data, "shape") or isinstance(data, str | bytes):
        return False
    return is_dataset(data) or isinstance(data, Iterable)


def require_container(data: Any) -> None:
    if not is_container(data):
        raise TypeError(
            "data must be a DataLoader, an iterable of (inputs, targets) batches, a Dataset or an "
            f"(X, y) pair, not {type(data).__name__}. For arrays, pass one tuple: fit((X, y))."
        )


def batches_of(data: Any, weight_key: WeightKey) -> Iterator[Batch]:
    items = items_of(data)
    if is_dataset(data):
        head = list(islice(items, _ITEMS_TO_JUDGE))
        items = chain(head, items)
        if head and not _are_batches(head, isinstance(data, IterableDataset)):
            yield from _batches_of_samples(items, weight_key)
            return
    is_collated = collates_by_default(data)
    for number, item in enumerate(items):
        x, y, weights = batch = split(item, weight_key, where := f"Batch {number}")
        if is_collated:
            yield by_rows(x), by_rows(y), weights
        else:
            yield oriented(batch, not isinstance(item, tuple), where)


def items_of(data: Any) -> Iterator[Any]:
    if is_hugging_face(data):
        return iter(data.iter(batch_size=SAMPLES_PER_BATCH))
    if is_dataset(data) and hasattr(data, "__len__") and not isinstance(data, IterableDataset):
        return (data[i] for i in range(len(data)))
    return iter(data)


def collates_by_default(data: Any) -> bool:
    """Whether `data` is a DataLoader, or its iterator, with torch's own collation."""
    name = "collate_fn" if isinstance(data, DataLoader) else "_collate_fn"
    return getattr(data, name, None) is default_collate


def is_hugging_face(data: Any) -> bool:
    return hasattr(data, "column_names") and callable(getattr(data, "iter", None))


def is_dataset(data: Any) -> bool:
    if isinstance(data, tuple | list):
        return bool(data) and _is_sample(data[0])
    indexable = hasattr(data, "__getitem__") and hasattr(data, "__len__")
    is_torch_like = isinstance(data, Dataset) or (indexable and not isinstance(data, Iterable))
    return is_torch_like and not is_hugging_face(data)


def _batches_of_samples(samples: Iterator[Any], weight_key: WeightKey) -> Iterator[Batch]:
    parts = (split(sample, weight_key, f"Sample {i}", True) for i, sample in enumerate(samples))
    while group := list(islice(parts, SAMPLES_PER_BATCH)):
        x, y, weights = zip(*group, strict=True)
        yield collated(x), list(y), None if weight_key is None else list(weights)


def _are_batches(items: list[Any], is_stream: bool) -> bool:
    """Whether the first items of a data set are batches, where samples are the custom."""
    if _is_sample(items[0]):
        return False
    pairs = [split(item, None, f"Item {i}")[:2] for i, item in enumerate(items)]
    shapes = [(shape_of(x), shape_of(y)) for x, y in pairs]
    if any(not x or x[:1] != y[:1] for x, y in shapes):
        return False
    x, (x_shape, y_shape) = pairs[0][0], shapes[0]
    if len(y_shape) > 1 or len({y for _, y in shapes}) > 1 or is_frame(x):
        return True
    if len(x_shape) == 1 and not isinstance(x, Mapping):
        return False
    # What is left reads both ways: n rows with a target each, or one sample with n outputs.
    targets = np.stack([as_targets(y, "The target") for _, y in pairs])
    if targets.dtype.kind == "U":
        return True
    is_one_hot = ((targets == 0) | (targets == 1)).all() and (targets.sum(axis=1) == 1).all()
    if not is_stream or y_shape == (1,) or (is_one_hot and len(items) > 1):
        return False
    if y_shape[0] > _FEW_OUTPUTS or targets.dtype.kind != "f":
        return True
    warn(
        f"The data set's items, with inputs of {x_shape} and targets of {y_shape}, are read as "
        "samples with several outputs. If they are batches, pass DataLoader(data, batch_size=None)."
    )
    return False


def _is_sample(item: Any) -> bool:
    """An input with a scalar target."""
    if isinstance(item, Mapping):
        return targets_of(item) is not None and not _is_batch(item)
    is_pair = isinstance(item, tuple | list) and len(item) >= 2
    return (
        is_pair
        and (isinstance(item[0], Mapping) or bool(shape_of(item[0])))
        and not shape_of(item[1])
    )


def _is_batch(item: Any) -> bool:
    """Rows of a nested list all have one shape; the inputs and targets of a batch seldom do."""
    if isinstance(item, Mapping):
        return bool(shape_of(targets_of(item)))
    if not isinstance(item, tuple | list) or len(item) < 2:
        return False
    x, y = shape_of(item[0]), shape_of(item[1])
    is_tuple_of_arrays = isinstance(item, tuple) and len(item) == 2 and hasattr(item[0], "shape")
    return bool(x and y) and (x != y or is_tuple_of_arrays or isinstance(item[0], Mapping))
