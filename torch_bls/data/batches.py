"""The parts of one batch or sample: its inputs, its targets and its weights."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_bls.data.shapes import shape_of

_INPUT_KEYS = ("x", "input", "inputs", "image", "images", "img", "pixel_values", "features", "data")
_TARGET_KEYS = ("y", "label", "labels", "target", "targets", "class")
# Hugging Face's names: for what leads a model's inputs, and for what goes with it.
_LEADING_KEYS = ("input_ids", "input_values", "input_features")
_COMPANION_KEYS = ("attention_mask", "token_type_ids", "position_ids", "pixel_values", "bbox")

WeightKey = int | str | None
Batch = tuple[Any, Any, Any]  # inputs, targets, and weights or None


def split(batch: Any, weight_key: WeightKey, where: str, is_sample: bool = False) -> Batch:
    if isinstance(batch, Mapping):
        y = batch[_only_key(batch, _TARGET_KEYS, where)]
        x = inputs_of(batch, where, is_sample, weight_key)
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


def targets_of(batch: Mapping[Any, Any]) -> Any | None:
    return next((batch[key] for key in batch if str(key).lower() in _TARGET_KEYS), None)


def inputs_of(
    batch: Mapping[Any, Any], where: str, is_sample: bool = False, weight_key: WeightKey = None
) -> Any:
    """A tokenizer's entries; or the one named like an input; or else a table's columns."""
    if any(key in batch for key in _LEADING_KEYS):
        return {key: batch[key] for key in (*_LEADING_KEYS, *_COMPANION_KEYS) if key in batch}
    if "pixel_values" in batch:  # a processor's output, which may stand beside its raw image
        return batch["pixel_values"]
    rest = {
        key: values
        for key, values in batch.items()
        if str(key).lower() not in _TARGET_KEYS and key != weight_key
    }
    is_table = all(len(shape_of(values)) == (not is_sample) for values in rest.values())
    if rest and is_table and not any(str(key).lower() in _INPUT_KEYS for key in rest):
        return rest
    return batch[_only_key(batch, _INPUT_KEYS, where)]


def collated(items: Sequence[Any]) -> Any:
    """The parts of several samples as the part of one batch."""
    if isinstance(items[0], Mapping):
        keys = dict.fromkeys(key for item in items for key in item)
        return {key: [item.get(key) for item in items] for key in keys}
    return list(items)


def by_rows(part: Any) -> Any:
    """Undo torch's default collation of rows that are lists, which gives a list of columns."""
    if isinstance(part, Mapping):
        return {key: by_rows(values) for key, values in part.items()}
    if not isinstance(part, list | tuple) or not part or isinstance(part[0], str | bytes):
        return part
    columns = [by_rows(column) for column in part]
    if all(isinstance(column, Tensor) for column in columns):
        return torch.stack(columns, dim=1)
    return dict(enumerate(columns))  # some are text


def oriented(batch: Batch, could_be_collated: bool, where: str) -> Batch:
    """For a batch of unknown origin, in which a list of tensors may be its rows or its columns."""
    x, y, weights = batch
    first: Any = next(iter(x.values()), None) if isinstance(x, Mapping) else x
    is_listed = isinstance(first, list) and bool(first) and isinstance(first[0], Tensor)
    if not is_listed or shape_of(first)[1:2] != shape_of(y)[:1]:
        return batch
    if len(first) != shape_of(y)[0]:
        return by_rows(x), y, weights
    if could_be_collated and len(first) > 1 and first[0].dtype in (torch.float64, torch.int64):
        raise ValueError(
            f"{where} has its inputs as a list of {len(first)} tensors of that same length, which "
            "could be its rows or its columns. Pass the DataLoader itself, or stack them."
        )
    return batch


def _only_key(batch: Mapping[Any, Any], names: tuple[str, ...], where: str) -> Any:
    found = [key for key in batch if str(key).lower() in names]
    if len(found) != 1:
        fix = "Rename them, or yield (inputs, targets)."
        raise ValueError(
            f"{where} has the keys {list(batch)}, and exactly one of them must be among "
            f"{', '.join(names)}. {'Pass one split.' if 'train' in batch else fix}"
        )
    return found[0]
