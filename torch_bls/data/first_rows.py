"""Learning the form of a model's input from the first rows, however they are cut into batches."""

import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch

from torch_bls.arrays import as_float_tensor
from torch_bls.data.feed import Feed
from torch_bls.data.inputs import InputForm, InputRule, has_slices, is_table, slice_rows
from torch_bls.data.named_inputs import is_integer
from torch_bls.data.series import fewest_steps
from torch_bls.data.shapes import shape_of
from torch_bls.data.tables.columns import Column
from torch_bls.data.tables.frames import Frame, as_frame
from torch_bls.data.tables.schema import TableOptions
from torch_bls.data.tables.stacking import has_empty_column, stacked

_SCHEMA_ROWS = 4096
_MOST_SCHEMA_CELLS = 2**21  # up to which more rows are read, while a column is still empty


def learnt_form(feed: Feed, rule: InputRule, options: TableOptions) -> InputForm:
    if holds_table(feed, rule, options):
        return table_form(table_head(feed), options, feed.target_name)
    return array_form(feed, rule)


def holds_table(feed: Feed, rule: InputRule, options: TableOptions) -> bool:
    x = feed.first_batch().x
    is_for_backbone = rule == "backbone" and isinstance(x, Mapping)
    return is_table(x, options) and not is_for_backbone


def table_head(feed: Feed, frame_of: Callable[[Any], Frame] = as_frame) -> Frame:
    """Enough rows to show each column's kind: all of them, if they are in memory."""
    if feed.is_in_memory:
        return stacked([frame_of(batch.x) for batch in feed.ahead(math.inf)])
    wanted = _SCHEMA_ROWS
    while True:
        head = stacked([frame_of(batch.x) for batch in feed.ahead(wanted)], wanted)
        is_all = len(head) < wanted
        is_large = 2 * wanted * head.shape[1] > _MOST_SCHEMA_CELLS
        if is_all or is_large or not has_empty_column(head):
            return head
        wanted *= 2


def table_form(head: Frame, options: TableOptions, target_name: str | None) -> InputForm:
    form = InputForm.of_table(head, options)
    assert form.schema is not None
    if form.schema.target is not None or target_name is None:
        return form
    return replace(form, schema=replace(form.schema, target=Column(target_name, "")))


def array_form(feed: Feed, rule: InputRule) -> InputForm:
    first = feed.first_batch()
    name = f"The input of {first.where}"
    if not has_slices(first.x):
        return InputForm.of_array(first.x, name, rule)
    rows = slice_rows(first.x)
    if _may_show_more(first.x, rule):
        parts = [batch.x for batch in feed.ahead(rows)]
        # If the batches do not go together, the pass will say which one is at fault.
        with contextlib.suppress(ValueError, TypeError):
            if len(parts) > 1:
                form = InputForm.of_array(_joined(parts)[:rows], name, rule)
                return replace(form, is_integer=is_integer(first.x))
    x = first.x if len(first.y) <= rows else first.x[:rows]
    return InputForm.of_array(x, name, rule)


def _may_show_more(x: Any, rule: InputRule) -> bool:
    """Later batches can show that series differ in length or are padded, or images differ."""
    if isinstance(x, list | tuple):
        return True
    shape = shape_of(x)[1:]
    if len(shape) == 3:
        return True
    if rule not in ("auto", "series") or len(shape) not in (1, 2):
        return False
    return max(shape) >= fewest_steps(is_asked=rule == "series")


def _joined(parts: list[Any]) -> Any:
    are_images = all(len(shape_of(part)) == 4 for part in parts)
    if are_images or any(isinstance(part, list | tuple) for part in parts):
        return [sample for part in parts for sample in part]
    tensors = [as_float_tensor(part, "The input").cpu() for part in parts]
    if len({tensor.shape[1:] for tensor in tensors}) > 1:
        raise ValueError("The batches differ in shape.")
    return torch.cat(tensors)
