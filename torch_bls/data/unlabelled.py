"""The inputs alone of anything that `fit` takes, with its targets or without."""

from collections.abc import Iterator, Mapping, Sequence, Sized
from itertools import groupby
from typing import Any

from torch import Tensor
from torch.utils.data import DataLoader, RandomSampler, TensorDataset

from torch_bls.data import containers
from torch_bls.data.batches import by_rows, collated, inputs_of, is_tensor_list
from torch_bls.data.inputs import InputForm, has_slices, slice_rows
from torch_bls.data.pictures import are_pictures
from torch_bls.data.shapes import shape_of
from torch_bls.data.tables.frames import is_frame
from torch_bls.errors import warn


def input_batches(data: Any, form: InputForm) -> Iterator[Tensor]:
    """Checked batches of inputs. The model's form tells samples from batches, rows from pairs."""
    whole = _whole_input(data, form)
    if whole is not None:
        yield from _batches_of_whole(whole, form)
    else:
        yield from _batches_of_container(data, form)


def _batches_of_whole(x: Any, form: InputForm) -> Iterator[Tensor]:
    """A large array goes in slices, so that converting it does not copy all of it at once."""
    if form.has_text:
        for start, part in form.slices(x, "The input"):
            yield _checked(part, form, "The input", start)
        return
    if not _needs_slicing(x, form):
        yield _checked(x, form, "The input")
        return
    step = slice_rows(x)
    for start in range(0, shape_of(x)[0], step):
        yield _checked(x[start : start + step], form, "The input", start)


def _needs_slicing(x: Any, form: InputForm) -> bool:
    if not has_slices(x):
        return False
    shape = shape_of(x)
    return len(shape) > 1 and shape[0] > slice_rows(x) and form.is_batch(x)


def _batches_of_container(data: Any, form: InputForm) -> Iterator[Tensor]:
    if isinstance(data, DataLoader) and isinstance(data.sampler, RandomSampler):
        warn("The loader shuffles, so the predictions come in a random order. Pass shuffle=False.")
    is_collated = containers.collates_by_default(data)
    inputs = (_inputs_of_item(item, form, is_collated) for item in containers.items_of(data))
    for number, x in enumerate(_as_batches(inputs, form)):
        yield _checked(x, form, f"The input of batch {number}")


def _as_batches(inputs: Iterator[Any], form: InputForm) -> Iterator[Any]:
    """Runs of samples are gathered into batches, and batches pass as they are."""
    for are_samples, run in groupby(inputs, lambda x: _is_sample(x, form)):
        if are_samples:
            while samples := containers.next_samples(run, lambda sample: sample):
                yield collated(samples)
        else:
            yield from run


def _checked(x: Any, form: InputForm, name: str, first_row: int = 0) -> Tensor:
    inputs = form.convert(x, name, to_predict=True)
    form.require_usable(inputs, name, first_row)
    return inputs


def _whole_input(data: Any, form: InputForm) -> Any | None:
    """The inputs of all the rows at once, or None if `data` yields them item by item."""
    if type(data) is TensorDataset:
        return data.tensors[0]
    if isinstance(data, Mapping):
        inputs = _inputs_of_item(data, form, is_collated=False)
        if form.schema and _is_sample(inputs, form):  # one record of a table
            return collated([inputs])
        return inputs
    if is_frame(data) or not containers.is_container(data):
        return data
    if isinstance(data, list | tuple):
        return _whole_input_of_list(data, form)
    if hasattr(data, "__array__"):
        return data
    return None


def _whole_input_of_list(items: Sequence[Any], form: InputForm) -> Any | None:
    """The list itself if it is rows, X if it is (X, y), and None if it is batches or samples."""
    if not items:
        return items
    are_scalars = not isinstance(items[0], Mapping) and shape_of(items[0]) == ()
    if are_scalars or _are_rows(items, form):
        return items
    if len(items) < 2:
        return None
    x, y = items[:2]
    if not form.is_batch(x):
        return None
    if isinstance(x, tuple) and not _are_samples(x, form):  # it is (inputs, targets) itself
        return None
    if isinstance(y, Mapping) or shape_of(x)[:1] != shape_of(y)[:1]:
        return None
    is_tuple_of_two = isinstance(items, tuple) and len(items) == 2
    if is_tuple_of_two or not form.is_batch(y):
        return x
    if len(items) == 2:
        raise ValueError(
            "A list of two arrays of one shape could be (X, y) or two batches. Pass X alone, or "
            "iter(batches)."
        )
    return None


def _are_rows(items: Sequence[Any], form: InputForm) -> bool:
    """Whether a list is rows of inputs, and not inputs with their targets."""
    first = items[0]
    if form.fields or not form.is_batch(items) or isinstance(first, Mapping):
        return False
    if is_frame(first):
        return not form.is_batch(first)
    # Pictures and series may differ in shape from row to row.
    if are_pictures(items):
        return True
    may_differ = form.time_axis is not None or form.sides is not None
    if may_differ and all(map(form.is_sample, items[:2])):
        return not isinstance(first, tuple)
    # Other rows have one shape, and so do their cells. Inputs and their targets seldom do.
    if not _have_one_shape(items[:2]):
        return False
    return not isinstance(first, list | tuple) or _have_one_shape(first[:2])


def _are_samples(items: Sequence[Any], form: InputForm) -> bool:
    return all(_is_sample(item, form) for item in items[:2])


def _have_one_shape(items: Sequence[Any]) -> bool:
    return len({shape_of(item) for item in items}) <= 1


def _inputs_of_item(item: Any, form: InputForm, is_collated: bool) -> Any:
    """The inputs of one sample or batch, without any targets that come with them."""
    is_filled_list = isinstance(item, list | tuple) and len(item) > 0
    if is_filled_list and not _is_inputs_alone(item, form, is_collated):
        item = item[0]
    if isinstance(item, Mapping):
        if form.schema and not any(map(shape_of, item.values())):  # one record of a table
            return form.schema.completed(item)
        item = _inputs_of_mapping(item, form)
    if is_collated or _looks_collated(item, form):
        return by_rows(item)
    return item


def _is_inputs_alone(item: Sequence[Any], form: InputForm, is_collated: bool) -> bool:
    """Whether a list or tuple is itself an array of inputs, and not (inputs, targets, ...)."""
    if form.fields or isinstance(item[0], Mapping):
        return False
    if not _have_one_shape(item):  # as series of several lengths, and pictures in several modes
        return isinstance(item, list) and shape_of(item[-1]) != () and _are_samples(item, form)
    if is_collated:
        return form.is_batch(by_rows(item)) and not form.is_batch(item[0])
    return _is_sample(item, form) or (isinstance(item, list) and form.is_batch(item))


def _inputs_of_mapping(item: Mapping[Any, Any], form: InputForm) -> Any:
    """The entries that the model names, if all are there; or else those that look like inputs."""
    names = form.columns
    if form.fields:
        names = tuple(field.name for field in form.fields)
    if names and set(names) <= set(map(str, item)):
        return {key: values for key, values in item.items() if str(key) in names}
    has_scalar = not all(map(shape_of, item.values()))
    return inputs_of(item, "The input", is_sample=has_scalar)


def _looks_collated(x: Any, form: InputForm) -> bool:
    """Whether `x` is a batch's columns, as from a loader that was then read into a list."""
    if not is_tensor_list(x) or x[0].ndim != 1:
        return False
    return not form.is_batch(x) and not _is_sample(x, form)


def _is_sample(x: Any, form: InputForm) -> bool:
    if isinstance(x, Mapping):
        if not form.fields:
            return shape_of(x) == ()
        field = form.fields[0]
        return len(shape_of(x.get(field.name))) == len(field.shape)
    if isinstance(x, Sized) and form.is_batch(x):
        return False
    return form.is_sample(x)
