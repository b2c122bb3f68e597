"""Columns that would mislead a model: row numbers are left out, and giveaways are named."""

import re

import numpy as np

from torch_bls.auto.giveaways import giveaways
from torch_bls.auto.sampling import canonical
from torch_bls.data.inputs import InputForm
from torch_bls.data.rows import Rows
from torch_bls.data.tables.columns import Column
from torch_bls.data.tables.schema import Schema
from torch_bls.data.targets import ClassTargets, Targets, labels_of
from torch_bls.errors import listed, warn
from torch_bls.nn.table import ColumnCode, TableEncoder

# These match a name as lower-case words, with one space between them.
_IDENTIFIER_NAME = re.compile(
    r"(.* )?(id|uid|key)|id .*|idx|index|no|nr|"
    r"(row|record|line|serial|obs)( ?(id|index|no|nr|num|number|names?))?|(s|sl|sr) ?no|"
    r"unnamed \d+|level 0|index level \d+"  # what pandas calls an index that was saved
)
_TIME_NAME = re.compile(
    r"\b(t|time|timestamp|date|year|quarter|month|week|day|hour|minute|second|"
    r"step|period|epoch|age)s?\b"
)
_CALENDAR_NAME = re.compile(
    r"(t|time|timestamp|date|year|quarter|month|week|day|step|period)( (index|no|nr|num|number))?"
)
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W_]+")

_FEWEST_ROWS = 10  # in fewer, the values of most columns differ from each other
_LEAST_DISTINCT_SHARE = 0.95  # of a row number's values, since a few rows may be there twice
_EVEN_SPREAD = 2.0  # the Kolmogorov-Smirnov statistic that 999 of 1,000 even samples stay under
_SMOOTH_BEND = 0.1  # of its slope, from row to row; sorted random values bend by about all of it


def screened(
    encoder: TableEncoder, sample: Rows, form: InputForm, targets: Targets
) -> TableEncoder:
    """The encoder without the row numbers. A column whose kind the user gave is not doubted."""
    assert form.schema is not None
    columns = form.schema.columns
    used = [position for position, code in enumerate(encoder.codes) if code.width]
    unused = [column for column, code in zip(columns, encoder.codes, strict=True) if not code.width]
    _warn_of_unused_columns([column for column in unused if column.kind in ("number", "date")])

    given = [position for position in used if columns[position].is_kind_given]
    x = sample.x.numpy()
    serials = [position for position in used if _is_serial(columns[position], x[:, position])]
    clocks = [position for position in serials if _TIME_NAME.search(_words(columns[position]))]
    doubted = [position for position in serials if position not in {*given, *clocks}]
    row_numbers = [position for position in doubted if _is_named_as_identifier(columns[position])]
    if len(row_numbers) == len(used):
        return encoder  # there is nothing else that the user can have meant

    suspects = []
    has_classes = isinstance(targets, ClassTargets)
    if has_classes or sample.y[0].size == 1:
        rest = _without(encoder, row_numbers)
        shuffled = canonical(sample.merged(), rest)
        for position in giveaways(shuffled, rest, has_classes, doubted):
            values = x[:, position]
            is_dated = columns[position].kind == "date" and not np.isnan(values).any()
            if position in given or position in clocks or is_dated:
                continue  # a target that follows the time has a trend
            if position in doubted and _numbers_sorted_rows(values, sample.y, has_classes):
                row_numbers.append(position)
            else:
                suspects.append(position)

    _warn_of_row_numbers([columns[position] for position in row_numbers])
    _warn_of_giveaways([columns[position] for position in suspects])
    return _without(encoder, row_numbers)


def row_number_columns(sample: Rows, schema: Schema) -> list[int]:
    """The positions of those that `screened` leaves out by their names alone."""
    return [
        position
        for position, column in enumerate(schema.columns)
        if not column.is_kind_given
        and _is_named_as_identifier(column)
        and _is_serial(column, sample.x[:, position].numpy())
    ]


def time_columns(form: InputForm, named: str | None) -> list[int]:
    """The positions of dates, and of columns such as "year", whose later values are no outliers."""
    assert form.schema is not None
    return [
        position
        for position, column in enumerate(form.schema.columns)
        if column.kind == "date" or column.name == named or _CALENDAR_NAME.fullmatch(_words(column))
    ]


def warn_of_unused_categories(form: InputForm) -> None:
    """After the pass, since until then any of them can still get a level."""
    if form.schema is None:
        return
    unused = [form.schema.columns[position] for position in sorted(form.schema.unused)]
    _warn_of_unused_columns([column for column in unused if column.kind == "category"])


def _warn_of_unused_columns(columns: list[Column]) -> None:
    if columns:
        warn(
            f"The model leaves out the column(s) {_names(columns)}: they are "
            "empty, or no value comes often enough to learn from, as in identifiers. "
            "Give their kinds, such as 'text', or 'ignore', in columns= (--columns on the command "
            "line)."
        )


def _without(encoder: TableEncoder, positions: list[int]) -> TableEncoder:
    codes = list(encoder.codes)
    for position in positions:
        codes[position] = ColumnCode()
    return TableEncoder(codes)


def _words(column: Column) -> str:
    return " ".join(_WORD.findall(column.name)).lower()


def _is_named_as_identifier(column: Column) -> bool:
    if column.name.strip() in ("", "#"):
        return True
    return _IDENTIFIER_NAME.fullmatch(_words(column)) is not None


def _is_serial(column: Column, values: np.ndarray) -> bool:
    """Whether each row has a whole number of its own. That survives shuffling and sampling."""
    if column.kind != "number" or len(values) < _FEWEST_ROWS:
        return False
    known = values[~np.isnan(values)]
    if (known != known.round()).any():
        return False
    return len(np.unique(known)) >= _LEAST_DISTINCT_SHARE * len(values)


def _numbers_sorted_rows(values: np.ndarray, y: np.ndarray, has_classes: bool) -> bool:
    """Whether the values count the rows of a table that was sorted by its targets."""
    counter, places = np.unique(values, return_index=True)
    span = counter[-1] - counter[0]
    is_in_order = (np.diff(values) >= 0).all()  # as a sample of a large table still is
    unevenness = np.abs((counter - counter[0]) / span - np.linspace(0, 1, len(counter))).max()
    is_even = unevenness * np.sqrt(len(counter)) < _EVEN_SPREAD
    if not (is_even and is_in_order):
        return False

    if has_classes:
        labels = labels_of(y)[places]
        runs = 1 + (labels[1:] != labels[:-1]).sum()
        return bool(runs == len(np.unique(labels)))
    slopes = np.diff(y.ravel()[places].astype(np.float64)) / np.diff(counter)
    is_sorted = (slopes >= 0).all() or (slopes <= 0).all()
    is_law = np.median(np.abs(np.diff(slopes))) < _SMOOTH_BEND * np.median(np.abs(slopes))
    return bool(is_sorted and not is_law)


def _warn_of_row_numbers(columns: list[Column]) -> None:
    if columns:
        warn(
            f"The model leaves out the column(s) {_names(columns)}: they only number the rows, "
            f"which says nothing of new rows. To keep one, pass columns={{{columns[0].name!r}: "
            "'number'}; to leave it out in silence, 'ignore' (--columns on the command line)."
        )


def _warn_of_giveaways(columns: list[Column]) -> None:
    if columns:
        first = columns[0]
        warn(
            f"The column(s) {_names(columns)} may give the target away: each alone predicts it "
            "almost perfectly. If one is not known until the target is, that is a leak: pass "
            f"columns={{{first.name!r}: 'ignore'}}. If it is a real input, say {first.kind!r} "
            "there (--columns on the command line)."
        )


def _names(columns: list[Column]) -> str:
    return listed([repr(column.name) for column in columns])
