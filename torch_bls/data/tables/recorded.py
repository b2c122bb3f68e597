"""A tensor of a table's cells as codes, in steps that torch can record in a graph."""

import torch
from torch import Tensor

from torch_bls.data.tables.cells import level_of
from torch_bls.data.tables.columns import Column, gap_numbers
from torch_bls.data.tables.schema import Schema, spellings_by_code
from torch_bls.errors import listed

_GAP_CODE = -1  # what the encoding layer calls a category's gap
_UNKNOWN_CODE = 0.0  # stands for a level that the model does not know


def coded_tensor(x: Tensor, schema: Schema) -> Tensor:
    """A level that is a number may come as itself. Any level may come as its code."""
    require_no_text(schema)
    if x.ndim != 2 or x.shape[1] != len(schema.columns):
        raise ValueError(
            f"The model takes {len(schema.columns)} columns, not {tuple(x.shape[1:])}."
        )
    coded_columns = []
    for values, column in zip(x.double().unbind(dim=1), schema.columns, strict=True):
        values = without_gap_numbers(values, column)
        if column.kind == "category":
            values = _level_codes(values, column)
        coded_columns.append(values)
    return torch.stack(coded_columns, dim=1)


def require_no_text(schema: Schema) -> None:
    names = [repr(column.name) for column in schema.columns if column.kind == "text"]
    if names:
        raise ValueError(
            f"A model with free text, here the column(s) {listed(names)}, cannot be exported: "
            "neither ONNX Runtime's own operators nor torch's can cut a text into words as it "
            "does. Serve it with torch_bls.load; or fit it again with 'ignore' or 'category' for "
            "these in columns= (--columns on the command line)."
        )


def without_gap_numbers(values: Tensor, column: Column) -> Tensor:
    """With NaN in place of the numbers that mean a gap in this column."""
    gaps = gap_numbers(column)
    if not gaps:
        return values
    is_present = (values[:, None] != values.new_tensor(gaps)).all(dim=1)
    return values.where(is_present, torch.nan)


def _level_codes(values: Tensor, column: Column) -> Tensor:
    """Numbers that are levels become their codes. Others are taken to be codes already."""
    # A cell that holds -1 is a number, and must not pass for a gap.
    as_codes = values.where(values != _GAP_CODE, _UNKNOWN_CODE)
    code_by_number = _codes_of_numeric_levels(column)
    if not code_by_number:
        return as_codes
    matches = values[:, None] == values.new_tensor(list(code_by_number))  # (rows, levels)
    is_unmatched = ~matches.any(dim=1)
    codes = values.new_tensor(list(code_by_number.values()))
    matched_codes = (matches * codes).sum(dim=1)  # a row has at most one match
    return as_codes.where(is_unmatched, matched_codes)


def _codes_of_numeric_levels(column: Column) -> dict[float, int]:
    """For levels that are spelled as a float would be, such as "7" and "0.5" but not "0.50"."""
    code_by_number = {}
    for code, spelling in spellings_by_code(column).items():
        level = level_of(spelling, column.verbatim)
        try:
            number = float(level)
        except ValueError:
            continue
        if level_of(number) == level:
            code_by_number[number] = code
    return code_by_number
