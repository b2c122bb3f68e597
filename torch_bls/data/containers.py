"""Finding the batches in a loader, a data set or a pair."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from itertools import chain, islice
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset, default_collate

from torch_bls.data.batches import Batch, Places, by_rows, collated, oriented, split, targets_of
from torch_bls.data.labels import as_targets
from torch_bls.data.shapes import shape_of
from torch_bls.data.tables.frames import is_frame
from torch_bls.errors import warn

SAMPLES_PER_BATCH = 256  # gathered from a data set, so that they are not converted one by one
_MOST_BATCH_VALUES = 2**22  # so that large samples come in smaller batches

_ITEMS_TO_JUDGE = 8  # a limit on how far a data set is read ahead to tell samples from batches
_SAMPLE_PARTS = 3  # an input, a target and a weight
_FEW_OUTPUTS = 4  # more float targets in one item of a stream are more likely a batch


def whole_batch(data: Any) -> Any | None:
    """`data` as a single batch, if it is all the rows at once and not a series of batches."""
    if type(data) is TensorDataset:
        return data.tensors
    if isinstance(data, Mapping):
        return data
    if isinstance(data, tuple | list) and _are_parts_of_one_batch(data):
        return data
    return None


def _are_parts_of_one_batch(items: tuple[Any, ...] | list[Any]) -> bool:
    """Whether the items are (X, y, ...), and not several batches or samples."""
    if len(items) < 2:
        return False
    if isinstance(items, tuple) and len(items) == 2:
        return not all(map(_is_batch, items))
    first, second = items[:2]
    if _is_batch(first) or _is_sample(first):
        return False
    if len(items) == 2:
        return True
    return not isinstance(first, tuple | list) and shape_of(first) != shape_of(second)


def is_container(data: Any) -> bool:
    """Whether `data` holds batches or samples, as an array or a string does not."""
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


def batches_of(data: Any, places: Places) -> Iterator[Batch]:
    """The batches of a container. If it holds samples, they are gathered into batches."""
    items = items_of(data)
    if is_dataset(data):
        head = _head_of(items)
        are_samples = head and not _are_batches(head, isinstance(data, IterableDataset))
        items = chain(iter(head), items)
        del head  # so that they are freed once they have passed
        if are_samples:
            yield from _batches_of_samples(items, places)
            return
    is_collated = collates_by_default(data)
    for number, item in enumerate(items):
        where = f"Batch {number}"
        batch = split(item, places, where)
        if is_collated:
            yield batch._replace(x=by_rows(batch.x), y=by_rows(batch.y))
        else:
            could_be_collated = not isinstance(item, tuple)  # torch's collation makes tuples lists
            yield oriented(batch, could_be_collated, where)


def items_of(data: Any) -> Iterator[Any]:
    """What a container yields, whether that is samples or batches."""
    if is_hugging_face(data):
        return iter(data.iter(batch_size=SAMPLES_PER_BATCH))
    if is_dataset(data) and hasattr(data, "__len__") and not isinstance(data, IterableDataset):
        return (data[i] for i in range(len(data)))
    return iter(data)


def sample_count(data: Any) -> int | None:
    """Of a data set of samples that has a length, or of a loader that batches one."""
    if isinstance(data, DataLoader):
        is_known = data.batch_sampler is not None and isinstance(data.sampler, Sized)
        return len(data.sampler) if is_known else None  # type: ignore[arg-type]
    if not is_dataset(data) or not isinstance(data, Sized) or isinstance(data, IterableDataset):
        return None
    head = _head_of(items_of(data))
    return None if head and _are_batches(head, is_stream=False) else len(data)


def collates_by_default(data: Any) -> bool:
    """Whether `data` is a DataLoader, or its iterator, with torch's own collation."""
    name = "collate_fn" if isinstance(data, DataLoader) else "_collate_fn"
    return getattr(data, name, None) is default_collate


def is_hugging_face(data: Any) -> bool:
    return hasattr(data, "column_names") and callable(getattr(data, "iter", None))


def is_dataset(data: Any) -> bool:
    """Whether `data` is a Dataset, is indexed like one, or is a list of samples."""
    if isinstance(data, tuple | list):
        return len(data) > 0 and _is_sample(data[0])
    if is_hugging_face(data):
        return False
    if isinstance(data, Dataset):
        return True
    is_indexable = hasattr(data, "__getitem__") and hasattr(data, "__len__")
    return is_indexable and not isinstance(data, Iterable)


def next_samples(samples: Iterator[Any], inputs_of: Callable[[Any], Any]) -> list[Any]:
    """Enough for a batch: fewer if they are large. None are left if it is empty."""
    gathered = []
    values = 0
    for sample in samples:
        gathered.append(sample)
        values += math.prod(shape_of(inputs_of(sample)))
        if len(gathered) == SAMPLES_PER_BATCH or values >= _MOST_BATCH_VALUES:
            break
    return gathered


def _head_of(items: Iterator[Any]) -> list[Any]:
    """Enough to tell samples from batches. One is, unless it has as many targets as rows."""
    head = list(islice(items, 1))
    if head and not _is_sample(head[0]):
        first = split(head[0], Places(), "Item 0")
        if shape_of(first.x)[:1] == shape_of(first.y)[:1]:
            head += islice(items, _ITEMS_TO_JUDGE - 1)
    return head


def _batches_of_samples(samples: Iterator[Any], places: Places) -> Iterator[Batch]:
    parts = (
        split(sample, places, f"Sample {number}", is_sample=True)
        for number, sample in enumerate(samples)
    )
    while gathered := next_samples(parts, lambda sample: sample.x):
        x, y, weights, keys = zip(*gathered, strict=True)
        yield Batch(
            collated(x),
            list(y),
            None if places.weights is None else list(weights),
            None if keys[0] is None else list(keys),
        )


def _are_batches(items: list[Any], is_stream: bool) -> bool:
    """Whether the first items of a data set are batches. Most data sets hold samples."""
    if _is_sample(items[0]):
        return False
    batches = [split(item, Places(), f"Item {number}") for number, item in enumerate(items)]
    inputs = [batch.x for batch in batches]
    targets = [batch.y for batch in batches]
    x_shapes = [shape_of(x) for x in inputs]
    y_shapes = [shape_of(y) for y in targets]

    # A batch has as many targets as rows.
    for x_shape, y_shape in zip(x_shapes, y_shapes, strict=True):
        if not x_shape or x_shape[:1] != y_shape[:1]:
            return False
    # A sample's target is no matrix and has one fixed length, and its input is no frame.
    if len(y_shapes[0]) > 1 or len(set(y_shapes)) > 1 or is_frame(inputs[0]):
        return True
    # A vector is one sample's features.
    if len(x_shapes[0]) == 1 and not isinstance(inputs[0], Mapping):
        return False
    return _are_targets_of_batches(targets, x_shapes[0], y_shapes[0], is_stream)


def _are_targets_of_batches(
    targets: list[Any], x_shape: tuple[int, ...], y_shape: tuple[int, ...], is_stream: bool
) -> bool:
    """For items that could be n rows with a target each, or one sample with n outputs."""
    y = np.stack([as_targets(target, "The target") for target in targets])
    if y.dtype.kind == "U":  # several outputs are never text
        return True
    is_one_hot = ((y == 0) | (y == 1)).all() and (y.sum(axis=1) == 1).all()
    if not is_stream or y_shape == (1,) or (is_one_hot and len(targets) > 1):
        return False
    if y_shape[0] > _FEW_OUTPUTS or y.dtype.kind != "f":
        return True
    warn(
        f"The data set's items, with inputs of {x_shape} and targets of {y_shape}, are read as "
        "samples with several outputs. If they are batches, pass DataLoader(data, batch_size=None)."
    )
    return False


def _is_sample(item: Any) -> bool:
    """Whether `item` is an input with a scalar target."""
    if isinstance(item, Mapping):
        return targets_of(item) is not None and not _is_batch(item)
    if not isinstance(item, tuple | list) or len(item) < 2:
        return False
    x, y = item[:2]
    # A longer tuple of strings, or a list of them, is the inputs of several rows.
    is_text = isinstance(x, str) and isinstance(item, tuple) and len(item) <= _SAMPLE_PARTS
    is_input = is_text or isinstance(x, Mapping) or shape_of(x) != ()
    return is_input and shape_of(y) == ()


def _is_batch(item: Any) -> bool:
    """Whether `item` is inputs with an array of targets."""
    if isinstance(item, Mapping):
        return shape_of(targets_of(item)) != ()
    if not isinstance(item, tuple | list) or len(item) < 2:
        return False
    x, y = item[:2]
    x_shape = shape_of(x)
    y_shape = shape_of(y)
    if not x_shape or not y_shape:
        return False
    # The rows of a nested list all have one shape. The inputs and targets of a batch seldom do.
    if x_shape != y_shape:
        return True
    is_pair_of_arrays = isinstance(item, tuple) and len(item) == 2 and hasattr(x, "shape")
    return is_pair_of_arrays or isinstance(x, Mapping)
