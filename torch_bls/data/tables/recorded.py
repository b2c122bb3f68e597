"""A tensor of a table's cells as codes, in steps that torch can record in a graph."""

import contextlib

import torch
from torch import Tensor

from torch_bls.data.tables.cells import level_of
from torch_bls.data.tables.columns import Column, gap_numbers
from torch_bls.data.tables.schema import Schema, spellings_by_code


def coded_tensor(x: Tensor, schema: Schema) -> Tensor:
    """A level that is a number may come as itself. Any level may come as its code."""
    if x.ndim != 2 or x.shape[1] != len(schema.columns):
        raise ValueError(
            f"The model takes {len(schema.columns)} columns, not {tuple(x.shape[1:])}."
        )
    parts = zip(x.double().unbind(dim=1), schema.columns, strict=True)
    return torch.stack([_codes(without_gap_numbers(v, c), c) for v, c in parts], dim=1)


def without_gap_numbers(values: Tensor, column: Column) -> Tensor:
    if not (numbers := gap_numbers(column)):
        return values
    return values.where((values[:, None] != values.new_tensor(numbers)).all(dim=1), torch.nan)


def _codes(values: Tensor, column: Column) -> Tensor:
    if column.kind != "category":
        return values
    others, codes = values.where(values != -1, 0.0), {}  # -1 is the code of a gap
    for code, spelling in spellings_by_code(column).items():
        with contextlib.suppress(ValueError):
            if level_of(number := float(level_of(spelling))) == level_of(spelling):
                codes[number] = code
    if not codes:
        return others
    found = values[:, None] == values.new_tensor(list(codes))
    return others.where(~found.any(dim=1), (found * values.new_tensor(list(codes.values()))).sum(1))
