"""A table's own cells as tensors and JSON, such that a schema reads them as it did before."""

import datetime
import json
from collections.abc import Mapping
from decimal import Decimal
from numbers import Integral, Real
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import torch
from torch import Tensor

from torch_bls.checkpoint.rows import Described
from torch_bls.data.tables.cells import is_gap
from torch_bls.data.tables.frames import Cells, Frame
from torch_bls.data.tables.schema import Schema
from torch_bls.nn.saved import require

_KINDS = (None, "number", "date", "category")


def describe(frame: Frame) -> Described:
    """A column of numbers is a tensor of them. Any other is UTF-8 JSON in a tensor of bytes."""
    tensors = {}
    for position, cells in enumerate(frame.columns):
        tensors[f"cells.{position}"] = _column_tensor(cells)
    return {"kinds": [cells.kind for cells in frame.columns]}, tensors


def rebuild(record: dict[str, Any], tensors: Mapping[str, Tensor], schema: Schema) -> Frame:
    kinds = record["kinds"]
    require(len(kinds) == len(schema.columns), "the kept cells do not fit the table")
    columns = []
    for position, kind in enumerate(kinds):
        values: Any = tensors[f"cells.{position}"].numpy()
        require(kind in _KINDS and values.ndim == 1, "a column of kept cells is damaged")
        if values.dtype == np.uint8:
            # The user can call any column a category, whatever its own type says.
            are_levels = "category" in (kind, schema.columns[position].kind)
            values = [_cell(described, are_levels) for described in json.loads(values.tobytes())]
        columns.append(Cells.of(kind, values))
    return Frame(schema.names, columns)


def _column_tensor(cells: Cells) -> Tensor:
    values: Any = cells.values
    if isinstance(values, np.ndarray):
        if values.dtype.kind == "f":
            return torch.tensor(values.astype(np.float64))
        if np.can_cast(values.dtype, np.int64):
            return torch.tensor(values.astype(np.int64))
        values = values.tolist()
    text = json.dumps([_described_cell(value) for value in values])
    return torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8).clone()


def _described_cell(value: Any) -> Any:
    """A level is known by its text, which a period or a duration would not get back."""
    described = _described(value)
    if described is None or str(_value(described)) == str(value):
        return described
    return ["spelled", str(value), described]


def _cell(described: Any, is_level: bool) -> Any:
    match described:
        case ["spelled", text, value]:
            return str(text) if is_level else _value(value)
    return _value(described)


def _described(value: Any) -> Any:
    """JSON's own value, or a list that begins with the name of the type."""
    if isinstance(value, str):
        return str(value)  # for a member of an enumeration, that is its name
    if isinstance(value, bool):
        return value
    if is_gap(value):
        return None
    if isinstance(value, Integral | np.bool_):
        return int(value)
    if isinstance(value, Real):
        return float(value)
    if isinstance(value, Decimal):
        return ["decimal", str(value)]
    if hasattr(value, "to_timestamp"):  # a period of pandas
        value = value.to_timestamp()
    if isinstance(value, datetime.datetime):
        zone = getattr(value.tzinfo, "key", None) or getattr(value.tzinfo, "zone", None)
        return ["datetime", value.isoformat(), zone]
    if isinstance(value, datetime.date):
        return ["date", value.isoformat()]
    if isinstance(value, datetime.time):
        return ["time", value.isoformat()]
    if isinstance(value, datetime.timedelta):
        return ["duration", value.total_seconds()]
    return str(value)  # which is all that a level needs


def _value(described: Any) -> Any:
    if not isinstance(described, list):
        require(not isinstance(described, dict), "a kept cell is damaged")
        return described
    match described:
        case ["decimal", text]:
            return Decimal(text)
        case ["datetime", text, None]:
            return datetime.datetime.fromisoformat(text)
        case ["datetime", text, zone]:
            return datetime.datetime.fromisoformat(text).astimezone(ZoneInfo(zone))
        case ["date", text]:
            return datetime.date.fromisoformat(text)
        case ["time", text]:
            return datetime.time.fromisoformat(text)
        case ["duration", seconds]:
            return datetime.timedelta(seconds=seconds)
    raise ValueError("a kept cell is of no known type")
