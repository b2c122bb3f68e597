"""The form of a model's input in its layout."""

import dataclasses
import math
from typing import Any

from torch_bls import checks
from torch_bls.checkpoint.upgrade.form import upgraded_form
from torch_bls.data.inputs import InputForm
from torch_bls.data.named_inputs import Field
from torch_bls.data.tables.columns import KINDS, Column
from torch_bls.data.tables.notations import NOTATIONS
from torch_bls.data.tables.schema import Schema
from torch_bls.data.tables.spellings import time_zone
from torch_bls.data.tables.words import MOST_WORDS
from torch_bls.nn.saved import require


def describe(form: InputForm) -> dict[str, Any]:
    described: dict[str, Any] = {
        "shape": form.shape,
        "columns": form.columns,
        "kinds": form.kinds,
        "spellings": None,
        "target": None,
        "fields": None,
        "is_integer": form.is_integer,
        "time_axis": form.time_axis,
        "magnitudes": form.magnitudes,
    }
    if form.schema is not None:
        described["spellings"] = [_spelling(column) for column in form.schema.columns]
        target = form.schema.target
        if target is not None:
            about = {"name": target.name, "kind": target.kind, "has_time": target.has_time}
            described["target"] = {**about, **_spelling(target)}
    if form.channels is not None:
        described["channels"] = form.channels
    if form.longest is not None:
        described["longest"] = form.longest
    if form.is_upright:
        described["is_upright"] = True
    if form.sides is not None:
        described["sides"] = form.sides
    if form.full_shape is not None:
        described["full_shape"] = form.full_shape
    if form.fields is not None:
        described["fields"] = [dataclasses.asdict(field) for field in form.fields]
    return described


def rebuild(layout: dict[str, Any]) -> InputForm:
    layout = upgraded_form(layout)
    shape = checked_shape(layout["shape"])
    require(bool(shape), "the input has no shape")
    return InputForm(
        shape=shape,
        schema=_schema(layout, shape),
        fields=_fields(layout["fields"], shape),
        is_integer=bool(layout["is_integer"]),
        time_axis=_time_axis(layout["time_axis"], shape),
        magnitudes=_magnitudes(layout["magnitudes"]),
        channels=_channels(layout.get("channels"), shape),
        sides=_sides(layout.get("sides"), shape),
        is_upright=bool(layout.get("is_upright")),
        full_shape=_full_shape(layout, shape),
        longest=checks.whole_number("longest", layout["longest"]) if "longest" in layout else None,
    )


def _sides(described: Any, shape: tuple[int, ...]) -> tuple[int, int] | None:
    if described is None:
        return None
    require(described in ([0, 1], [1, 2]) and described[1] < len(shape) <= 3, "no such sides")
    return int(described[0]), int(described[1])


def _full_shape(layout: dict[str, Any], shape: tuple[int, ...]) -> tuple[int, ...] | None:
    if "full_shape" not in layout:
        return None
    full_shape = checked_shape(layout["full_shape"])
    require("sides" in layout and len(full_shape) == len(shape), "the full shape does not fit")
    return full_shape


def checked_shape(lengths: Any) -> tuple[int, ...]:
    require(len(lengths) <= 16, "a shape has too many axes")
    shape = tuple(checks.whole_number("a length", length, minimum=1) for length in lengths)
    require(math.prod(shape) < 2**31, "a shape is too large")
    return shape


def _spelling(column: Column) -> dict[str, Any]:
    described: dict[str, Any] = {
        "notation": column.notation,
        "zone": column.zone,
        "gaps": column.gaps,
        "levels": column.levels,
        "verbatim": column.verbatim,
        "is_kind_given": column.is_kind_given,
    }
    if column.kind == "text":
        described["words"] = column.words
    if column.is_folded:
        described["is_folded"] = True
    return described


def _schema(layout: dict[str, Any], shape: tuple[int, ...]) -> Schema | None:
    names = layout["columns"]
    if names is None:
        return None
    require(shape == (len(names),), "the columns do not fit the input")
    columns = []
    kinds = layout["kinds"] or ["number"] * len(names)
    for name, kind, spelling in zip(names, kinds, layout["spellings"], strict=True):
        columns.append(_column(name, checks.one_of("kind", kind, KINDS), spelling))
    target = layout["target"]
    if target is not None:
        column = _column(target["name"], target["kind"], target)
        target = dataclasses.replace(column, has_time=bool(target["has_time"]))
    return Schema(tuple(columns), layout["kinds"] is not None, target)


def _column(name: Any, kind: str, spelling: dict[str, Any]) -> Column:
    notation = spelling["notation"]
    require(notation in (None, *NOTATIONS.get(kind, ())), "a column is spelled in no known way")
    zone = spelling["zone"]
    if zone is not None:
        time_zone(zone)  # which refuses one that does not exist
    gaps = tuple(map(str, spelling["gaps"]))
    levels = tuple(map(str, spelling["levels"]))
    verbatim = tuple(map(str, spelling["verbatim"]))
    column = Column(str(name), str(kind), notation, zone, gaps, levels, verbatim=verbatim)
    if kind == "text":
        words = checks.whole_number("words", spelling["words"], minimum=1)
        require(words <= MOST_WORDS, "a text is too long")
        column = dataclasses.replace(column, words=words)
    column = dataclasses.replace(column, is_folded=bool(spelling.get("is_folded")))
    return dataclasses.replace(column, is_kind_given=bool(spelling["is_kind_given"]))


def _fields(described: Any, shape: tuple[int, ...]) -> tuple[Field, ...] | None:
    if described is None:
        return None
    fields = tuple(Field(**{**each, "shape": checked_shape(each["shape"])}) for each in described)
    size = sum(math.prod(field.shape) for field in fields)
    require(shape == (size,), "the inputs do not fit")
    return fields


def _time_axis(axis: Any, shape: tuple[int, ...]) -> int | None:
    if axis is not None:
        require(type(axis) is int and 0 <= axis < len(shape) <= 2, "the series have no such axis")
    return axis


def _channels(names: Any, shape: tuple[int, ...]) -> tuple[str, ...] | None:
    if names is None:
        return None
    require(len(shape) == 2 and len(names) == shape[1], "the channels do not fit the input")
    return tuple(map(str, names))


def _magnitudes(described: Any) -> tuple[float, float] | None:
    if described is None:
        return None
    low, high = described
    return checks.real_number("a size", low), checks.real_number("a size", high)
