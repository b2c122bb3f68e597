"""The inputs alone of anything that `fit` takes, with its targets or without."""

from collections.abc import Iterator, Mapping, Sized
from itertools import groupby, islice
from typing import Any

from torch import Tensor
from torch.utils.data import DataLoader, RandomSampler, TensorDataset

from torch_bls.data import containers
from torch_bls.data.batches import by_rows, collated, inputs_of
from torch_bls.data.inputs import InputForm, has_slices, slice_rows
from torch_bls.data.pictures import are_pictures
from torch_bls.data.shapes import shape_of
from torch_bls.data.tables.frames import is_frame
from torch_bls.errors import warn


def input_batches(data: Any, form: InputForm) -> Iterator[Tensor]:
    """The model's own form tells samples from batches, and rows from pairs."""
    form = form.for_prediction
    if (whole := _whole(data, form)) is not None:
        # In slices, so that converting one huge array does not copy all of it.
        step = slice_rows(whole) if has_slices(whole) and len(shape_of(whole)) > 1 else None
        if step is None or shape_of(whole)[0] <= step or not form.is_batch(whole):
            yield _checked(whole, form, "The input")
            return
        for low in range(0, shape_of(whole)[0], step):
            yield _checked(whole[low : low + step], form, "The input", low)
        return
    if isinstance(data, DataLoader) and isinstance(data.sampler, RandomSampler):
        warn("The loader shuffles, so the predictions come in a random order. Pass shuffle=False.")
    is_collated = containers.collates_by_default(data)
    inputs = (_inputs(item, form, is_collated) for item in containers.items_of(data))
    number = 0
    for are_samples, run in groupby(inputs, lambda x: _is_sample(x, form)):
        while group := list(islice(run, containers.SAMPLES_PER_BATCH if are_samples else 1)):
            x = collated(group) if are_samples else group[0]
            yield _checked(x, form, f"The input of batch {number}")
            number += 1


def _checked(x: Any, form: InputForm, name: str, first_row: int = 0) -> Tensor:
    inputs = form.convert(x, name)
    form.require_usable(inputs, name, first_row)
    return inputs


def _whole(data: Any, form: InputForm) -> Any | None:
    if type(data) is TensorDataset:
        return data.tensors[0]
    if isinstance(data, Mapping):
        inputs = _inputs(data, form, False)
        return collated([inputs]) if form.schema and _is_sample(inputs, form) else inputs
    if is_frame(data) or not containers.is_container(data):
        return data
    if not isinstance(data, list | tuple):
        return data if hasattr(data, "__array__") else None
    if not data or not (isinstance(data[0], Mapping) or shape_of(data[0])) or _is_rows(data, form):
        return data
    is_pair = len(data) >= 2 and not isinstance(data[0], tuple) and form.is_batch(data[0])
    if (
        not is_pair
        or isinstance(data[1], Mapping)
        or shape_of(data[0])[:1] != shape_of(data[1])[:1]
    ):
        return None
    if (isinstance(data, tuple) and len(data) == 2) or not form.is_batch(data[1]):
        return data[0]
    if len(data) == 2:
        raise ValueError(
            "A list of two arrays of one shape could be (X, y) or two batches. Pass X alone, or "
            "iter(batches)."
        )
    return None


def _is_rows(x: Any, form: InputForm) -> bool:
    """Whether a list is rows of inputs, and not inputs with their targets."""
    if form.fields or not form.is_batch(x) or isinstance(x[0], Mapping) or is_frame(x[0]):
        return False
    if are_pictures(x) or (form.time_axis is not None and all(map(form.is_sample, x[:2]))):
        return not isinstance(x[0], tuple)
    parts = x[0] if isinstance(x[0], list | tuple) else ()
    return all(len({shape_of(item) for item in items[:2]}) <= 1 for items in (x, parts))


def _inputs(item: Any, form: InputForm, is_collated: bool) -> Any:
    if isinstance(item, list | tuple) and len(item):
        is_one_array = len({shape_of(part) for part in item}) == 1
        is_bare = is_one_array and not form.fields and not isinstance(item[0], Mapping)
        if is_bare and is_collated:
            is_bare = form.is_batch(by_rows(item)) and not form.is_batch(item[0])
        elif is_bare:
            is_bare = _is_sample(item, form) or (isinstance(item, list) and form.is_batch(item))
        item = item if is_bare else item[0]
    if isinstance(item, Mapping) and form.schema and not any(map(shape_of, item.values())):
        return form.schema.completed(item)
    if isinstance(item, Mapping):
        names = [field.name for field in form.fields or ()] or form.columns
        if not names or not set(names) <= set(map(str, item)):
            item = inputs_of(item, "The input", is_sample=not all(map(shape_of, item.values())))
        else:
            item = {key: values for key, values in item.items() if str(key) in names}
    is_listed = isinstance(item, list) and bool(item) and isinstance(item[0], Tensor)
    if is_listed and item[0].ndim == 1 and not form.is_batch(item) and not _is_sample(item, form):
        is_collated = True  # by a loader that was then read into a list
    return by_rows(item) if is_collated else item


def _is_sample(x: Any, form: InputForm) -> bool:
    if isinstance(x, Mapping):
        first = form.fields[0] if form.fields else None
        return len(shape_of(x.get(first.name) if first else x)) == (
            len(first.shape) if first else 0
        )
    if is_frame(x) or (isinstance(x, Sized) and form.is_batch(x)):
        return False
    return form.is_sample(x)
