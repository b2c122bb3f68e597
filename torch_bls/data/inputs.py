"""The form of a model's input: learnt from the first rows, and required of every other."""

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torch_bls.arrays import as_float_tensor, first_non_finite_row
from torch_bls.data import named_inputs, resizing, series
from torch_bls.data.framed_samples import channels_of, with_channels
from torch_bls.data.pictures import are_pictures, is_picture, with_pixels
from torch_bls.data.shapes import is_columns, shape_of, squeezed, unboxed
from torch_bls.data.tables.columns import Column
from torch_bls.data.tables.frames import (
    Cells,
    Frame,
    are_positions,
    as_frame,
    is_frame,
    lone_column,
)
from torch_bls.data.tables.schema import LevelNames, Schema, TableOptions, spellings_by_code
from torch_bls.errors import warn

# How inputs that are no table are read. "array": every sample has one shape. "auto": as series, if
# they look like series. "series": as series, if their shape allows it. "backbone": dicts too.
InputRule = Literal["array", "auto", "series", "backbone"]

# Of an array, so much is converted at a time.
_SLICE_ROWS = 1024
_SLICE_VALUES = 2**23
_TEXT_ROWS = 4096

# Inputs are on another scale if the rows' largest values are this far beyond the usual range.
_OTHER_SCALE = 16.0
_FEWEST_VALUES = 16  # in a row; with fewer, its largest can be far off by chance
_JUDGED_ROWS = 256
_MAGNITUDE_ROWS = 64  # measured at a time, which bounds the memory


@dataclass(frozen=True)
class InputForm:
    shape: tuple[int, ...]  # of one sample
    schema: Schema | None = None  # of a table
    fields: tuple[named_inputs.Field, ...] | None = None  # of a dict for a backbone
    is_integer: bool = False
    time_axis: int | None = None  # of a series, which may have any length, and NaN
    magnitudes: tuple[float, float] | None = None  # the usual range of a row's largest value
    channels: tuple[str, ...] | None = None  # the columns' names, if each sample was a frame
    sides: resizing.Sides | None = None  # of an image, which is resized if they have other lengths
    full_shape: tuple[int, ...] | None = None  # of large images, which are reduced to `shape`
    is_upright: bool = False  # whether photographs are turned as noted, which format 5 began
    longest: int | None = None  # the most steps of any series that was learnt

    @classmethod
    def of_table(cls, frame: Frame, options: TableOptions) -> "InputForm":
        return cls(frame.shape[1:], Schema.learnt(frame, options))._with_features("The input")

    @classmethod
    def of_array(cls, x: Any, name: str, rule: InputRule) -> "InputForm":
        """Also for a backbone's dict of arrays."""
        if isinstance(x, Mapping):
            if rule != "backbone":
                raise TypeError(
                    f"{name} is a dict of {list(x)}, which only a features module can read. Pass "
                    "one as features=, or give one array."
                )
            fields = named_inputs.fields_of(x, name)
            size = sum(math.prod(field.shape) for field in fields)
            return cls((size,), fields=fields)._with_features(name)
        channels = channels_of(x)
        x = with_channels(x, channels, name)
        as_images = cls._of_images(x, rule)
        if as_images is not None:
            return replace(as_images, is_upright=True)._with_features(name)
        time_axis = None
        if rule in ("auto", "series") and not are_pictures(x):
            time_axis = series.time_axis_of(x, name, rule == "series")
        if time_axis is None:
            values = as_float_tensor(with_pixels(x), name)
        else:
            values = series.padded(x, name)
        shape = tuple(values.shape[1:]) or (1,)
        is_integer = named_inputs.is_integer(x)
        form = cls(shape, is_integer=is_integer, time_axis=time_axis, channels=channels)
        return replace(form, is_upright=len(shape) > 1)._with_features(name)

    @classmethod
    def _of_images(cls, x: Any, rule: InputRule) -> "InputForm | None":
        """Pictures may have any size, and so may arrays that have shown several or may convolve."""
        samples = unboxed(x)
        has_pictures = are_pictures(samples)
        images = with_pixels(samples)
        is_list = isinstance(images, list | tuple)
        shapes = [shape_of(image) for image in images] if is_list else [shape_of(images)[1:]]
        has_any_size = has_pictures or len(set(shapes)) > 1
        sides = resizing.sides_of(set(shapes), has_pictures)
        if sides is None or not (has_any_size or rule in ("auto", "series")):
            return None
        usual = resizing.usual_shape(shapes)
        shape = resizing.reduced(usual, sides) if rule in ("auto", "series") else usual
        full_shape = None if shape == usual else usual
        return cls(shape, is_integer=named_inputs.is_integer(x), sides=sides, full_shape=full_shape)

    def _with_features(self, name: str) -> "InputForm":
        if math.prod(self.shape) == 0:
            raise ValueError(f"{name} has no features: each sample has the shape {self.shape}.")
        return self

    def for_model(self, x: Tensor, time_axis: int | None, normalise: str) -> "InputForm":
        """As the model that was chosen on the rows `x` reads its inputs."""
        form = replace(self, time_axis=None if self.kinds else time_axis, magnitudes=None)
        are_tokens = self.is_integer and normalise == "none"
        is_measure = not (self.kinds or self.fields or are_tokens)
        if not is_measure or normalise == "sample" or math.prod(self.shape) < _FEWEST_VALUES:
            return form
        sizes = _magnitudes(x)
        if not len(sizes):
            return form
        return replace(form, magnitudes=(float(sizes.min()), float(sizes.max())))

    def of_any_length(self) -> "InputForm":
        shape = tuple(0 if axis == self.time_axis else n for axis, n in enumerate(self.shape))
        return replace(self, shape=shape)

    def warn_of_other_scale(self, x: Tensor) -> None:
        if self.magnitudes is None:
            return
        sizes = _magnitudes(x[:_JUDGED_ROWS].detach())
        if not len(sizes):
            return
        low, high = self.magnitudes
        size = float(sizes.median())
        if not low / _OTHER_SCALE <= size <= high * _OTHER_SCALE:
            warn(
                f"The inputs are on a far {'larger' if size > high else 'smaller'} scale than the "
                f"model was fitted on, where each row's largest value was {low:.3g} to {high:.3g}. "
                "Scale them as in training: pixels may be bytes in one, and 0 to 1 in the other."
            )

    def with_longest(self, steps: int) -> "InputForm":
        return self if self.time_axis is None else replace(self, longest=max(steps, self.steps))

    @property
    def steps(self) -> int:
        """Of the longest series that was learnt, as far as is known."""
        assert self.time_axis is not None
        return self.longest or self.shape[self.time_axis]

    @property
    def given_shape(self) -> tuple[int, ...]:
        """Of one sample, as the user has it."""
        return self.full_shape or self.shape

    @property
    def columns(self) -> tuple[str, ...] | None:
        return self.schema.names if self.schema else None

    @functools.cached_property
    def kinds(self) -> tuple[str, ...] | None:
        """Of a table's columns, if the model encodes them."""
        if self.schema is None or not self.schema.is_encoded:
            return None
        return tuple(column.kind for column in self.schema.columns)

    @property
    def has_categories(self) -> bool:
        return "category" in (self.kinds or ())

    @property
    def has_text(self) -> bool:
        return "text" in (self.kinds or ())

    @property
    def coded_shape(self) -> tuple[int, ...]:
        """Of one converted sample, in which a text takes a place for each word."""
        if self.schema is None or not self.has_text:
            return self.shape
        return (self.schema.width,)

    def convert(
        self, x: Any, name: str, names: LevelNames | None = None, *, to_predict: bool = False
    ) -> Tensor:
        """A float tensor of (rows, *coded_shape). Axes of length one may come or go.

        `names` takes in the spellings of a table's levels. `Schema.coded` explains `to_predict`.
        """
        if self.fields is not None:
            return named_inputs.pack(x, self.fields, name)
        if self.has_text:
            if isinstance(x, Tensor) and x.shape[1:] == self.coded_shape:
                return x  # as `BLS.encode_table` gives it
            return self._coded(x, name, names, to_predict)
        if isinstance(x, Mapping) or is_frame(x) or self._needs_cells(x):
            x = self._coded(x, name, names, to_predict)
        x = unboxed(x)
        were_pictures = are_pictures(x)
        x = with_pixels(x, self.shape, self.is_upright)
        x = with_channels(x, self.channels, name)
        if self.sides is not None:
            is_reduced = self.full_shape is not None
            x = resizing.resized(x, self.shape, self.sides, name, were_pictures, is_reduced)
        as_tensor = as_float_tensor if self.time_axis is None else series.padded
        x = as_tensor(x, name)
        shape = self._as_sample(x.shape[1:])
        if x.ndim == 0 or shape is None:
            raise self._shape_error(x.shape, name)
        return x.reshape(x.shape[0], *shape)

    def slices(self, x: Any, name: str) -> Iterator[tuple[int, Any]]:
        """A table with text in parts, each with its first row. Its codes are far larger than it."""
        if isinstance(x, Tensor):
            yield 0, x
            return
        frame = self._as_frame(x, name)
        for low in range(0, max(1, len(frame)), _TEXT_ROWS):
            yield low, frame[np.arange(low, min(low + _TEXT_ROWS, len(frame)))]

    def cells_of(self, x: Any) -> Frame:
        """A copy of a table's cells as they came, under the model's own columns."""
        assert self.schema is not None
        if not (isinstance(x, Mapping) or is_frame(x) or self._needs_cells(x)):
            x = self.convert(x, "The input")  # which gives plain numbers their two axes
        return self.schema.aligned(self._as_frame(x, "The input"), "The input").copy()

    def _coded(self, x: Any, name: str, names: LevelNames | None, to_predict: bool) -> Tensor:
        frame = self._as_frame(x, name)
        schema = self.schema or Schema(tuple(Column(column, "number") for column in frame.names))
        codes = torch.from_numpy(schema.coded(frame, name, names, to_predict=to_predict))
        if not isinstance(x, Tensor):
            return codes
        # A tensor may hold levels by their codes already, as `BLS.encode_table` gives them.
        for position, column in enumerate(schema.columns):
            if column.kind == "category":
                given = x[:, position].detach().cpu().double()
                known = codes.new_tensor(list(spellings_by_code(column)))
                is_coded = torch.isin(given, known)
                if is_coded.any() and not to_predict:
                    raise ValueError(
                        f"{name} comes from encode_table, which is only for prediction, since it "
                        "has lost the names of the levels. Train on the table itself."
                    )
                codes[:, position] = given.where(is_coded, codes[:, position])
        return codes

    def _as_frame(self, x: Any, name: str) -> Frame:
        if isinstance(x, str):
            x = [x]
        if self.kinds is not None and len(self.kinds) == 1 and _is_vector(x):
            x = Frame([0], lone_column(x).columns)  # whatever its name, and even if all are gaps
        frame = as_frame(x)
        by_position = self.schema is None or are_positions(frame.names)
        if by_position and frame.shape[1] != math.prod(self.shape):
            raise self._shape_error(frame.shape, name)
        if isinstance(x, Mapping) or is_frame(x) or self.kinds is None:
            return frame
        # In a matrix of numbers, a date is its seconds.
        columns = list(frame.columns)
        for position, kind in enumerate(self.kinds):
            if kind == "date" and columns[position].kind == "number":
                columns[position] = Cells.of("date", columns[position].values)
        return Frame(frame.names, columns)

    def _as_sample(self, shape: tuple[int, ...]) -> tuple[int, ...] | None:
        """The model's own shape for a sample of this one, if it takes such samples."""
        if self.sides is not None and resizing.as_image(shape, self.shape, self.sides):
            return self.shape
        expected = list(self.shape)
        if self.time_axis is not None and squeezed(shape):
            channels = math.prod(expected) // expected[self.time_axis]
            if channels > 1 and len(shape) < 2:
                return None  # or one series would pass for a batch of single steps
            expected[self.time_axis] = math.prod(shape) // channels
        if squeezed(shape) != squeezed(expected) or 0 in shape:
            return None
        return tuple(expected)

    def is_sample(self, x: Any) -> bool:
        return is_picture(x) or self._as_sample(shape_of(x)) is not None

    def require_usable(self, x: Tensor, name: str, first_row: int = 0) -> None:
        """Tables and series may have gaps, and other arrays may not."""
        if self.time_axis is not None:
            series.require_values(x, name, first_row)
            return
        if self.kinds is None:
            require_finite(x, name, first_row)
            return
        places = torch.isinf(x).nonzero()
        if len(places):
            row, column = places[0].tolist()
            raise ValueError(
                f"{name} holds infinity in row {first_row + row} of the column "
                f"{(self.columns or ())[column]!r}. Make it a gap, or drop the row."
            )

    def is_batch(self, x: Any) -> bool:
        """Whether `x` has the shape of rows of this form."""
        if is_frame(x):  # a table's rows, or else one sample with a column for each channel
            return not (len(self.shape) > 1 and self.is_sample(x))
        if isinstance(x, Mapping) or are_pictures(unboxed(x)):
            return True
        shape = shape_of(x)
        return bool(shape) and self._as_sample(shape[1:]) is not None

    def _needs_cells(self, x: Any) -> bool:
        """Whether this array is more than numbers to be taken as they are."""
        if self.schema is None or self.kinds is None:
            return False
        is_plain = all(c.kind in ("number", "date") and not c.gaps for c in self.schema.columns)
        is_of_objects = getattr(getattr(x, "dtype", None), "kind", "") in ("O", "U")
        return not is_plain or is_of_objects or np.ma.is_masked(x)

    def _shape_error(self, shape: tuple[int, ...], name: str) -> ValueError:
        own = self.given_shape
        return ValueError(
            f"{name} has the shape {tuple(shape)}, but the model's samples have the shape "
            f"{own}. Pass a batch of shape (rows, {', '.join(map(str, own))})."
        )


def require_finite(values: Tensor, name: str, first_row: int = 0) -> None:
    row = first_non_finite_row(values)
    if row is not None:
        raise ValueError(
            f"{name} holds NaN or infinity in row {first_row + row}. Drop or fill in such rows."
        )


def row_count(x: Any, name: str) -> int:
    shape = shape_of(x) or np.shape(x)
    if not shape:
        raise TypeError(f"{name} must be an array or a table with one row per sample.")
    return shape[0]


def is_table(x: Any, options: TableOptions | None) -> bool:
    """An array is one too, if the user speaks of its columns."""
    is_spoken_of = options is not None and bool(options.kinds or options.gaps)
    return is_frame(x) or is_spoken_of or (isinstance(x, Mapping) and is_columns(x))


def slice_rows(x: Any) -> int:
    """How many rows of `x` to convert at a time."""
    shape = shape_of(x)[1:]
    if isinstance(x, list | tuple) and len(shape) > 1:  # images may differ in size
        shape = max(map(shape_of, x), key=math.prod)
    return max(1, min(_SLICE_ROWS, _SLICE_VALUES // max(1, math.prod(shape))))


def _is_vector(x: Any) -> bool:
    return not isinstance(x, Mapping | Tensor) and not is_frame(x) and len(shape_of(x)) == 1


def _magnitudes(x: Tensor) -> Tensor:
    """Of the rows that are not blank."""
    blocks = x.split(_MAGNITUDE_ROWS)
    sizes = torch.cat([block.flatten(1).nan_to_num().abs().amax(dim=1) for block in blocks])
    return sizes[sizes > 0]


def has_slices(x: Any) -> bool:
    """Whether `x` can be converted a few rows at a time."""
    is_whole = isinstance(x, Mapping) or is_frame(x)
    if getattr(x, "layout", torch.strided) != torch.strided:
        return False
    return not is_whole and hasattr(x, "__getitem__") and getattr(x, "format", "csr") == "csr"
