"""The parts of one batch or sample: its inputs, its targets and its weights."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_bls.data.shapes import shape_of, unboxed

_INPUT_KEYS = ("x", "input", "inputs", "image", "images", "img", "pixel_values", "features", "data")
_TARGET_KEYS = ("y", "label", "labels", "target", "targets", "class")
# Hugging Face's names for a model's main input, and for the entries that go with it.
_LEADING_KEYS = ("input_ids", "input_values", "input_features")
_COMPANION_KEYS = ("attention_mask", "token_type_ids", "position_ids", "pixel_values", "bbox")
_COLLATED_DTYPES = (torch.float64, torch.int64)  # what torch's collation makes of Python's numbers

Place = int | str | None  # a position or a key in a batch


class Places(NamedTuple):
    """Where each batch has its further parts."""

    weights: Place = None
    keys: Place = None  # its groups or times


class Batch(NamedTuple):
    x: Any
    y: Any
    weights: Any = None
    keys: Any = None  # None also where they are to be found in a column of `x`


def split(batch: Any, places: Places, where: str, is_sample: bool = False) -> Batch:
    """The parts of a tuple, list or dict. `where` names it in errors."""
    if isinstance(batch, Mapping):
        y = batch[_only_key(batch, _TARGET_KEYS, where)]
        x = inputs_of(batch, where, is_sample, places.weights)
    elif isinstance(batch, tuple | list) and len(batch) >= 2:
        x, y = batch[:2]
    else:
        raise TypeError(
            f"{where} must hold inputs and targets, as a tuple, list or dict, but it is "
            f"{type(batch).__name__} of shape {shape_of(batch)}. Yield (inputs, targets)."
        )
    weights = _weights_of(batch, places.weights, where)
    return Batch(unboxed(x), y, weights, _keys_of(batch, places.keys))


def targets_of(batch: Mapping[Any, Any]) -> Any | None:
    """The first entry that is named like a target, if there is one."""
    for key in batch:
        if _is_among(key, _TARGET_KEYS):
            return batch[key]
    return None


def inputs_of(
    batch: Mapping[Any, Any], where: str, is_sample: bool = False, weight_key: Place = None
) -> Any:
    """A tokenizer's entries; or the one named like an input; or else a table's columns."""
    if any(key in batch for key in _LEADING_KEYS):
        return {key: batch[key] for key in (*_LEADING_KEYS, *_COMPANION_KEYS) if key in batch}
    if "pixel_values" in batch:  # a processor's output, which may stand beside its raw image
        return batch["pixel_values"]
    rest = {
        key: values
        for key, values in batch.items()
        if not _is_among(key, _TARGET_KEYS) and key != weight_key
    }
    # A table's entry is one cell in a sample, and one column in a batch.
    entry_axes = 0 if is_sample else 1
    is_table = all(len(shape_of(values)) == entry_axes for values in rest.values())
    has_input_key = any(_is_among(key, _INPUT_KEYS) for key in rest)
    if rest and is_table and not has_input_key:
        return rest
    return batch[_only_key(batch, _INPUT_KEYS, where)]


def collated(items: Sequence[Any]) -> Any:
    """The parts of several samples as the part of one batch. A key that one lacks gives None."""
    if not isinstance(items[0], Mapping):
        return list(items)
    columns = {}
    for key in dict.fromkeys(chain.from_iterable(items)):
        columns[key] = [item.get(key) for item in items]
    return columns


def by_rows(part: Any) -> Any:
    """Undo torch's default collation of rows that are lists, which gives a list of columns."""
    if isinstance(part, Mapping):
        return {key: by_rows(values) for key, values in part.items()}
    if not isinstance(part, list | tuple) or not part or isinstance(part[0], str | bytes):
        return part
    columns = [by_rows(column) for column in part]
    if all(isinstance(column, Tensor) for column in columns):
        return torch.stack(columns, dim=1)
    return dict(enumerate(columns))  # some columns are text, so this is a table


def is_tensor_list(values: Any) -> bool:
    """Judged by the first item."""
    return isinstance(values, list) and len(values) > 0 and isinstance(values[0], Tensor)


def oriented(batch: Batch, could_be_collated: bool, where: str) -> Batch:
    """A batch of unknown origin, with its inputs by rows.

    A list of tensors may be the rows or the columns. The number of targets tells which.
    """
    x, y, *_ = batch
    tensors = x
    if isinstance(x, Mapping):
        tensors = next(iter(x.values()), None)
    if not is_tensor_list(tensors):
        return batch
    could_be_columns = shape_of(tensors)[1:2] == shape_of(y)[:1]
    if not could_be_columns:
        return batch
    could_be_rows = len(tensors) == shape_of(y)[0]
    if not could_be_rows:
        return batch._replace(x=by_rows(x))
    if could_be_collated and len(tensors) > 1 and tensors[0].dtype in _COLLATED_DTYPES:
        raise ValueError(
            f"{where} has its inputs as a list of {len(tensors)} tensors of that same length, "
            "which could be its rows or its columns. Pass the DataLoader itself, or stack them."
        )
    return batch


def _weights_of(batch: Any, weight_key: Place, where: str) -> Any | None:
    if weight_key is None:
        return None
    try:
        return batch[weight_key]
    except (LookupError, TypeError):
        raise ValueError(
            f"{where} has no item {weight_key!r} to take sample_weight from."
        ) from None


def _keys_of(batch: Any, place: Place) -> Any | None:
    try:
        return None if place is None else batch[place]
    except (LookupError, TypeError):
        return None


def _is_among(key: Any, names: tuple[str, ...]) -> bool:
    return str(key).lower() in names


def _only_key(batch: Mapping[Any, Any], names: tuple[str, ...], where: str) -> Any:
    """The one key that is among `names`, in any letter case."""
    found = [key for key in batch if _is_among(key, names)]
    if len(found) == 1:
        return found[0]
    fix = "Rename them, or yield (inputs, targets)."
    if "train" in batch:
        fix = "Pass one split."
    raise ValueError(
        f"{where} has the keys {list(batch)}, and exactly one of them must be among "
        f"{', '.join(names)}. {fix}"
    )
