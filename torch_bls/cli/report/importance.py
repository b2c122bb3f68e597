"""Which parts of the input matter: what the score loses when one is shuffled among the rows.

scikit-learn's `permutation_importance` takes every column of a matrix in turn. Images, series and
wide tables need groups of values, and a limit on the work.
"""

import math
import warnings
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bls.cli.answers import Answers, predicted_from
from torch_bls.cli.report.pictures import side_axes
from torch_bls.cli.report.rows import inputs_at, random_places
from torch_bls.cli.summary import shortened
from torch_bls.data.inputs import InputForm
from torch_bls.model import BLS

# Limits on the work.
_MOST_ROWS = 1000
_MOST_IMAGES = 300
_FEWEST_ROWS = 30
_MOST_VALUES = 2**21  # in all the rows' inputs
_MOST_PRODUCTS = 10**9  # of the rows with the output weights, in one trial
_MOST_FIRST_PARTS = 100  # more columns than this are first tried in runs of neighbours
_MOST_TRIALS = 200

_RUNS_OF_MANY_COLUMNS = 50
_PIECES_OF_A_RUN = 4
_REPEATS = 3  # of each shuffle, where the parts are few
_MOST_REPEATED_PARTS = 30
_STRETCHES = 8  # of a series
_REGIONS = (("top", "middle", "bottom"), ("left", "centre", "right"))


@dataclass(frozen=True)
class Importance:
    kind: str  # of the parts, in the plural
    rows: int
    losses: list[tuple[str, float]]  # by part, the largest first; in the units of `_Trials._error`


@dataclass(frozen=True)
class _Part:
    name: str
    places: np.ndarray  # in a flattened sample


def importance(model: BLS, data: Any, answers: Answers) -> Importance:
    form = model._predictor.form
    places = random_places(len(answers.truth), _affordable_rows(model))
    x = inputs_at(model, data, places.tolist())
    kind, parts = _parts(form, tuple(x.shape[1:]))
    repeats = _REPEATS if len(parts) <= _MOST_REPEATED_PARTS and x.ndim == 2 else 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # scoring has said all that the real rows show
        trials = _Trials(model, x, answers.truth[places], answers.task, repeats)
        tried = [(part, trials.loss(part)) for part in parts]
        if kind == "columns":
            tried = _narrowed(tried, trials, form)
    tried.sort(key=lambda pair: -pair[1])
    return Importance(kind, len(places), [(part.name, loss) for part, loss in tried])


class _Trials:
    def __init__(self, model: BLS, x: Tensor, truth: np.ndarray, task: str, repeats: int) -> None:
        self._predictor = model._predictor
        self._x = x
        self._truth = truth
        self._task = task
        rng = np.random.default_rng(0)
        self._orders = [rng.permutation(len(x)) for _ in range(repeats)]
        self._own_error = self._error(x)

    def loss(self, part: _Part) -> float:
        errors = [self._error(self._shuffled(part, order)) for order in self._orders]
        return float(np.mean(np.array(errors) - self._own_error))

    def _shuffled(self, part: _Part, order: np.ndarray) -> Tensor:
        flat = self._x.flatten(1).clone()
        places = self._with_words(part.places)
        own = flat[:, places]
        others = own[order]
        if self._predictor.form.time_axis is not None:  # each series keeps its length and its gaps
            others = torch.where(own.isnan() | others.isnan(), own, others)
        flat[:, places] = others
        return flat.reshape(self._x.shape)

    def _with_words(self, places: np.ndarray) -> np.ndarray:
        """A column of text has its length in its own place, and its words after all the columns."""
        schema = self._predictor.form.schema
        if schema is None:
            return places
        spans = [span for column, span in schema.word_spans.items() if column in places]
        return np.concatenate([places, *(np.arange(span.start, span.stop) for span in spans)])

    def _error(self, x: Tensor) -> float:
        """The root mean squared error, or the percentage of wrong answers."""
        predicted = predicted_from(self._predictor.readout, self._predictor.scores([x]))
        if self._task == "regression":
            return float(np.square(predicted - self._truth).mean() ** 0.5)
        return float(100 * (predicted != self._truth).mean())


def _affordable_rows(model: BLS) -> int:
    most = _MOST_ROWS if side_axes(model._predictor.form) is None else _MOST_IMAGES
    by_inputs = _MOST_VALUES // math.prod(model._predictor.form.coded_shape)
    by_outputs = _MOST_PRODUCTS // model._predictor.readout.weight.numel()
    return max(_FEWEST_ROWS, min(most, by_inputs, by_outputs))


def _parts(form: InputForm, shape: tuple[int, ...]) -> tuple[str, list[_Part]]:
    places = np.arange(math.prod(shape)).reshape(shape)
    sides = side_axes(form)
    if sides is not None:
        return "regions of the image", _regions(np.moveaxis(places, sides, (0, 1)))
    if form.time_axis is not None and form.schema is None:
        by_step = np.moveaxis(places, form.time_axis, 0).reshape(shape[form.time_axis], -1)
        if 1 < by_step.shape[1] <= _MOST_FIRST_PARTS:
            names = form.channels or [f"channel {n + 1}" for n in range(by_step.shape[1])]
            return "channels", list(map(_Part, map(shortened, names), by_step.T))
        return "stretches of time", _stretches(by_step)
    columns = places.ravel()
    if form.schema is not None:
        read = form.schema.without_unused().columns
        columns = np.flatnonzero([column.kind != "ignored" for column in read])
    is_wide = len(columns) > _MOST_FIRST_PARTS
    return "columns", _runs(columns, _RUNS_OF_MANY_COLUMNS if is_wide else len(columns), form)


def _regions(places: np.ndarray) -> list[_Part]:
    """`places` has an image's height and width as its first axes."""
    parts = []
    for row, column in product(range(3), range(3)):
        band = np.array_split(places, 3, axis=0)[row]
        region = np.array_split(band, 3, axis=1)[column]
        parts.append(_Part(f"{_REGIONS[0][row]} {_REGIONS[1][column]}", region.ravel()))
    return parts


def _stretches(by_step: np.ndarray) -> list[_Part]:
    parts = []
    for steps in np.array_split(np.arange(len(by_step)), min(_STRETCHES, len(by_step))):
        parts.append(_Part(f"steps {steps[0] + 1} to {steps[-1] + 1}", by_step[steps].ravel()))
    return parts


def _runs(columns: np.ndarray, count: int, form: InputForm) -> list[_Part]:
    """The columns in `count` runs of neighbours, or fewer."""

    def name_of(column: int) -> str:
        return form.columns[column] if form.columns else f"column {column + 1}"

    parts = []
    for run in np.array_split(columns, min(count, len(columns))):
        name = shortened(name_of(run[0]))
        if len(run) > 1:
            name = f"{shortened(name_of(run[0]), 16)} to {shortened(name_of(run[-1]), 16)}"
        parts.append(_Part(name, run))
    return parts


def _narrowed(
    tried: list[tuple[_Part, float]], trials: _Trials, form: InputForm
) -> list[tuple[_Part, float]]:
    """Split the run of columns that matters most, again and again while trials are left."""
    spent = len(tried)
    while spent + _PIECES_OF_A_RUN <= _MOST_TRIALS:
        runs = [pair for pair in tried if len(pair[0].places) > 1 and pair[1] > 0]
        if not runs:
            break
        run, _ = max(runs, key=lambda pair: pair[1])
        pieces = _runs(run.places, _PIECES_OF_A_RUN, form)
        tried = [pair for pair in tried if pair[0] is not run]
        tried += [(piece, trials.loss(piece)) for piece in pieces]
        spent += len(pieces)
    return tried
