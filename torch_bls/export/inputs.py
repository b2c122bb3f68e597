"""What an exported model takes, and rows to try it on."""

import math
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torch_bls.data.named_inputs import MASK, Field
from torch_bls.data.resizing import stretched
from torch_bls.data.tables.cells import GAP_SPELLINGS, TRUTH, level_of
from torch_bls.data.tables.columns import Column, coded
from torch_bls.data.tables.frames import Cells, Frame, as_frame
from torch_bls.data.tables.recovery import with_guessed_levels
from torch_bls.data.tables.schema import LevelNames, Schema
from torch_bls.errors import listed
from torch_bls.nn.table import GAP
from torch_bls.training.fitted import Predictor

_USUAL_OUTPUTS = ("prediction", "probabilities")
_ROWS, _TOKENS = 24, 12
_LARGE_ROWS = 4  # of images at their full size


@dataclass(frozen=True)
class Input:
    name: str
    sample: np.ndarray  # made-up rows, in the dtype that the file takes
    free_axis: int | None = None  # that may have any length, beside the rows'
    position: int | None = None  # of a table's column
    column: Column | None = None
    codes: dict[str, int] | None = None  # of a category's spellings

    @property
    def numbers(self) -> torch.Tensor:
        """The sample as the layers take it."""
        if self.codes is None:
            return torch.from_numpy(self.sample)
        return torch.tensor([self.codes.get(text, 0) for text in self.sample], dtype=torch.float64)


def with_spelled_levels(predictor: Predictor, example: Any) -> Predictor:
    """Format 2 kept only a hash of each level, and a file needs the words."""
    schema, known = predictor.form.schema, predictor.nodes.known_levels
    if schema is None or not known:
        return predictor
    names: LevelNames = {}
    if example is not None:
        schema.coded(as_frame(example), "The example", names)
    schema, unspelled = with_guessed_levels(schema.knowing(known, schema.unused, names), known)
    if unspelled:
        raise ValueError(
            f"The model does not know how all the levels of {listed(map(repr, unspelled))} are "
            "spelled, since format 2 saved only their hashes. Pass rows that have every "
            "level, such as the training table, as example= (--example on the command line)."
        )
    return replace(predictor, form=replace(predictor.form, schema=schema))


def inputs_of(predictor: Predictor, outputs: Collection[str] = ()) -> list[Input]:
    form, rng = predictor.form, np.random.default_rng(0)
    if form.fields:
        return [_field(field, rng) for field in form.fields]
    values = _made_up(predictor, rng)
    if form.schema is not None:
        return _columns(predictor, form.schema, values, rng, {*_USUAL_OUTPUTS, *outputs})
    values, backbone = values.reshape(_ROWS, *form.shape), predictor.nodes.backbone
    if backbone is not None and backbone.takes_integers:
        return [Input("input", (values > 0).astype(np.int64))]
    buffers = [predictor.nodes.template, *predictor.nodes.normaliser.buffers()]
    is_double = any(buffer.dtype == torch.float64 for buffer in buffers)
    values = values.astype(np.float64 if is_double else np.float32)
    if form.full_shape is not None and form.sides is not None:
        few = torch.from_numpy(values[:_LARGE_ROWS])
        return [Input("input", stretched(few, form.full_shape, form.sides, False).numpy())]
    if form.time_axis is None:
        return [Input("input", values)]
    steps = np.moveaxis(values, 1 + form.time_axis, 1)
    if steps.shape[1] > 4:
        steps[1, 2] = steps[2, -2:] = np.nan  # a gap, and padding
    return [Input("input", values, 1 + form.time_axis)]


def as_model_takes(inputs: list[Input], predictor: Predictor, arrays: list[np.ndarray]) -> Any:
    if predictor.form.fields:
        return {own.name: array for own, array in zip(inputs, arrays, strict=True)}
    if (schema := predictor.form.schema) is None:
        return arrays[0]
    given = {own.position: array for own, array in zip(inputs, arrays, strict=True)}
    columns = [given.get(i, np.full(len(arrays[0]), np.nan)) for i in range(len(schema.columns))]
    kinds = (None if column.kind == "category" else column.kind for column in schema.columns)
    cells = [Cells.of(k, c) if k else Cells(c) for k, c in zip(kinds, columns, strict=True)]
    return Frame(schema.names, cells)


def _made_up(predictor: Predictor, rng: np.random.Generator) -> np.ndarray:
    """(rows, values) of about the size that the normaliser takes. No training row is needed."""
    normaliser, sizes = predictor.nodes.normaliser, predictor.form.magnitudes
    if normaliser.columns is None:
        return rng.random((_ROWS, math.prod(predictor.form.shape))) * (sizes[1] if sizes else 1)
    scores = torch.from_numpy(rng.normal(size=(_ROWS, len(normaliser.columns.mean))))
    return normaliser.inverse(scores).numpy()


def _field(field: Field, rng: np.random.Generator) -> Input:
    shape = (_ROWS, _TOKENS) if field.is_sequence else (_ROWS, *field.shape)
    values = rng.integers(2, size=shape) if field.is_integer else rng.random(shape, np.float32)
    if field.name == MASK:
        values[...] = 1
        values[0, ..., -1] = 0
    return Input(field.name, values, 1 if field.is_sequence else None)


def _columns(
    predictor: Predictor,
    schema: Schema,
    values: np.ndarray,
    rng: np.random.Generator,
    taken: set[str],
) -> list[Input]:
    inputs = []
    numbers = iter(values.T)
    for position, column in enumerate(schema.columns):
        if position in predictor.nodes.unused_columns:
            continue
        name = column.name
        while name in taken or not name or (name != column.name and name in schema.names):
            name += "_"
        taken.add(name)
        if column.kind == "category":
            codes = _codes(column)
            sample = rng.choice(np.array([*codes, "an unknown level"], object), _ROWS)
            if column.levels:
                sample[::2] = rng.choice(np.array(column.levels, object), _ROWS // 2)
            inputs.append(Input(name, sample, None, position, column, codes))
        else:
            sample = next(numbers).copy()
            if schema.is_encoded:
                sample[rng.integers(_ROWS)] = np.nan
            inputs.append(Input(name, sample, None, position, column))
    return inputs


def _codes(column: Column) -> dict[str, int]:
    """ONNX cannot fold case, so each level and gap word comes in its usual spellings."""
    levels = [level_of(level, column.verbatim) for level in column.levels]
    words = [*column.levels, *levels, *sorted(GAP_SPELLINGS), *column.gaps, "NaN", "NaT"]
    words += [word.removesuffix(".0") for word in column.levels]
    words += [f"{word}.0" for word in words if word.lstrip("-").isdigit()]
    words += [unicodedata.normalize("NFD", level) for level in levels]  # as macOS writes accents
    words += [space.join(level.split()) for level in levels for space in " \N{NO-BREAK SPACE}"]
    words += [word for word, number in TRUTH.items() if str(number) in levels]
    cases = (str, str.lower, str.upper, str.title, str.capitalize)
    spellings = list(dict.fromkeys(case(word) for word in words for case in cases))
    codes = np.nan_to_num(coded(column, Cells(spellings), in_any_case=True), nan=GAP)
    return dict(zip(spellings, map(int, codes), strict=True))
