"""The form of a model's input in its layout."""

import dataclasses
import math
from typing import Any

from torch_bls import checks
from torch_bls.checkpoint.tensors import require
from torch_bls.data.inputs import InputForm
from torch_bls.data.named_inputs import Field
from torch_bls.data.tables.columns import KINDS, Column
from torch_bls.data.tables.schema import Schema
from torch_bls.data.tables.spellings import time_zone


def describe(form: InputForm) -> dict[str, Any]:
    schema = form.schema
    return {
        "shape": form.shape,
        "columns": form.columns,
        "kinds": form.kinds,
        "spellings": schema and [_spelling(column) for column in schema.columns],
        "target": schema and schema.target and dataclasses.asdict(schema.target),
        "fields": form.fields and [dataclasses.asdict(field) for field in form.fields],
        "is_integer": form.is_integer,
        "time_axis": form.time_axis,
        "magnitudes": form.magnitudes,
    }


def rebuild(layout: dict[str, Any]) -> InputForm:
    shape, schema, fields = checked_shape(layout["shape"]), None, None
    require(bool(shape), "the input has no shape")
    if layout["columns"] is not None:
        require(shape == (len(layout["columns"]),), "the columns do not fit the input")
        schema = _schema(layout)
    if layout.get("fields") is not None:
        fields = tuple(Field(**{**f, "shape": checked_shape(f["shape"])}) for f in layout["fields"])
        require(shape == (sum(math.prod(f.shape) for f in fields),), "the inputs do not fit")
    if (axis := layout.get("time_axis")) is not None:
        require(type(axis) is int and 0 <= axis < len(shape) <= 2, "the series have no such axis")
    if (sizes := layout.get("magnitudes")) is not None:
        sizes = (checks.real_number("a size", sizes[0]), checks.real_number("a size", sizes[1]))
    return InputForm(shape, schema, fields, bool(layout.get("is_integer")), axis, sizes)


def checked_shape(lengths: Any) -> tuple[int, ...]:
    require(len(lengths) <= 16, "a shape has too many axes")
    shape = tuple(checks.whole_number("a length", length, minimum=1) for length in lengths)
    require(math.prod(shape) < 2**31, "a shape is too large")
    return shape


def _spelling(column: Column) -> dict[str, Any]:
    return {name: getattr(column, name) for name in ("way", "zone", "gaps", "levels")}


def _schema(layout: dict[str, Any]) -> Schema:
    names, target = layout["columns"], layout.get("target")
    kinds = [
        checks.one_of("kind", kind, KINDS)
        for kind in layout.get("kinds") or ["number"] * len(names)
    ]
    spellings = layout.get("spellings") or [{"zone": "UTC"}] * len(names)  # as format 2 read dates
    columns = (
        _column({**spelling, "name": name, "kind": kind})
        for name, kind, spelling in zip(names, kinds, spellings, strict=True)
    )
    return Schema(
        tuple(columns), layout.get("kinds") is not None, _column(target) if target else None
    )


def _column(described: dict[str, Any]) -> Column:
    kind, way, zone = described["kind"], described.get("way"), described.get("zone")
    ways = {"number": (".", ","), "date": ("dmy", "mdy")}.get(kind, ())
    require(way is None or way in ways, "a column is spelled in no known way")
    if zone is not None:
        time_zone(zone)
    gaps, levels = (tuple(map(str, described.get(name, ()))) for name in ("gaps", "levels"))
    has_time = bool(described.get("has_time"))
    return Column(str(described["name"]), str(kind), way, zone, gaps, levels, has_time)
