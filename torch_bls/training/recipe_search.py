"""Choosing what the user left open, one change at a time. A change must win clearly to be kept."""

import copy
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_bls.training import readings
from torch_bls.training.conv_choice import small_version
from torch_bls.training.fronts import front_of, keeps_columns
from torch_bls.training.layers import node_columns
from torch_bls.training.pilot import Pilot, Trial
from torch_bls.training.readings import Reading
from torch_bls.training.recipe import PLAIN_GAIN, Recipe
from torch_bls.training.settings import Settings

FIRST_SHARE = 8.0

_FEWEST_ROWS = 32
_MOST_ROWS, _MOST_WIDE_ROWS = 4096, 1024
_GAINS = (PLAIN_GAIN, 0.8, 1.6, 3.2)
# Margins: a share of the error, and standard errors.
_CLEARLY, _BY_MUCH, _SURELY = (0.003, 1.5), (0.05, 1.5), (0.03, 3.0)
_LAWLIKE = 0.005  # an error so small that the model can be trusted to extrapolate
_LEAST_WEIGHT = 0.15  # of a column, against the root mean square of all


@dataclass(frozen=True)
class Choice:
    reading: Reading
    recipe: Recipe
    column_weights: Tensor | None = None


def search(
    plain: Choice,
    settings: Settings,
    x: Tensor,
    Y: Tensor,
    weight: np.ndarray,
    like: Tensor,
    may_fence: bool,
) -> Choice:
    """The rows must be in an order in which any leading part, and every second row, is even."""
    if len(x) < _FEWEST_ROWS or not bool(readings.varies(Y).any()):
        return plain
    is_narrow = isinstance(plain.reading.features, str) and x[0].numel() <= readings.WIDEST_TABLE
    rows = slice(_MOST_ROWS if is_narrow else _MOST_WIDE_ROWS)
    has_nodes = settings.enhancement_count > 0
    best = _Search(plain, x[rows], Pilot(Y[rows], weight[rows], has_nodes), like)

    plainest = copy.copy(best)

    best.try_readings(readings.other_scalings(best.choice.reading, settings, best.x), _CLEARLY)
    wider = readings.other_features(best.choice.reading, settings, best.x, plain.recipe.seed)
    if best.try_readings(wider, _SURELY) and best.keeps_columns:
        best.try_readings(readings.other_scalings(best.choice.reading, settings, best.x), _CLEARLY)

    # One scale for a table's columns may have won only by favouring those that matter.
    is_rivalled = (
        plainest.keeps_columns and best.choice.reading.normalise != plain.reading.normalise
    )
    finalists = [plainest, best] if is_rivalled else [best]
    for finalist in finalists:
        _refine(finalist, settings, may_fence)
    best = min(finalists, key=lambda finalist: finalist.error)
    if has_nodes:
        best.try_shares(is_large=len(x) >= _MOST_ROWS * 0.9)
    return best.choice


def _refine(best: "_Search", settings: Settings, may_fence: bool) -> None:
    normalise, has_nodes = best.choice.reading.normalise, settings.enhancement_count > 0
    may_rescale = best.keeps_columns and settings.normalise == "auto" and normalise != "sample"
    if may_rescale and may_fence:
        best.try_fence()
    if may_rescale and normalise == "column":
        best.try_readings([replace(best.choice.reading, warps=True)], _CLEARLY)
    best.try_nodes(has_nodes)
    if may_rescale and best.U.shape[1] > 1 and best.try_column_weights():
        best.try_nodes(has_nodes)


class _Search:
    def __init__(self, plain: Choice, x: Tensor, pilot: Pilot, like: Tensor) -> None:
        self.choice, self.x, self._pilot, self._like = plain, x, pilot, like
        self.U, self.keeps_columns = self._columns(plain.reading)
        self._trial = pilot.trial(self.U, plain.recipe)

    @property
    def error(self) -> float:
        return self._trial.error

    def try_readings(self, rivals: list[Reading], margin: tuple[float, float]) -> bool:
        holder = self._trial
        for reading in rivals:
            U, keeps = self._columns(reading)
            trial = self._pilot.trial(U, self.choice.recipe)
            if trial.beats(holder, *margin) and trial.error < self._trial.error:
                self.choice = replace(self.choice, reading=reading)
                self.U, self.keeps_columns, self._trial = U, keeps, trial
        return self._trial is not holder

    def try_fence(self) -> None:
        """Outliers are too rare to show in a sample, so it is the fence's harm that has to."""
        reading = replace(self.choice.reading, fences=True)
        U = self._columns(reading)[0]
        trial = self._pilot.trial(U, self.choice.recipe)
        if self._trial.error > _LAWLIKE and not self._trial.beats(trial, *_BY_MUCH):
            self.choice, self.U, self._trial = replace(self.choice, reading=reading), U, trial

    def try_recipe(self, **change: float) -> bool:
        recipe = replace(self.choice.recipe, **change)  # type: ignore[arg-type]
        trial = self._pilot.trial(self.U, recipe)
        if is_better := trial.beats(self._trial, *_CLEARLY):
            self.choice, self._trial = replace(self.choice, recipe=recipe), trial
        return is_better

    def try_nodes(self, has_nodes: bool) -> None:
        if not has_nodes:
            return
        for gain in _GAINS:
            if gain > self.choice.recipe.gain and not self.try_recipe(gain=gain):
                break
        is_table = self.keeps_columns and self.U.shape[1] <= readings.WIDEST_TABLE
        if is_table and not self.choice.recipe.threshold_share:
            self.try_recipe(threshold_share=0.5)

    def try_shares(self, is_large: bool) -> None:
        """A small share conditions the solve, and many rows need no help to find a line."""
        if not self.try_recipe(linear_share=FIRST_SHARE * 8):
            self.try_recipe(linear_share=FIRST_SHARE / 8)
        if is_large:
            share = (self.choice.recipe.linear_share or FIRST_SHARE) / 8
            self.choice = replace(
                self.choice, recipe=replace(self.choice.recipe, linear_share=share)
            )

    def try_column_weights(self) -> bool:
        """Each half of the rows is judged under weights that were learnt on the other."""
        recipe, halves = self.choice.recipe, (slice(0, None, 2), slice(1, None, 2))
        errors = torch.empty_like(self._trial.errors)
        for learnt, judged in (halves, halves[::-1]):
            weights = _weights(self._pilot.of_rows(learnt), self.U[learnt], recipe)
            errors[judged] = self._pilot.trial(self.U * weights, recipe).errors[judged]
        if is_better := Trial(errors).beats(self._trial, *_CLEARLY):
            weights = _weights(self._pilot, self.U, recipe)
            self.choice = Choice(self.choice.reading, replace(recipe, weighs_columns=True), weights)
            self.U = self.U * weights
            self._trial = self._pilot.trial(self.U, recipe)
        return is_better

    def _columns(self, reading: Reading) -> tuple[Tensor, bool]:
        reading = replace(reading, features=small_version(reading.features))
        front = front_of(reading, self.choice.recipe, self.x, self._like)
        return node_columns(front.features, front.Z)[0].cpu(), keeps_columns(front.features)


def _weights(pilot: Pilot, U: Tensor, recipe: Recipe) -> Tensor:
    """Factors for the columns, in two rounds, since the second pilot is less distracted."""
    weights, spread = torch.ones_like(U[0]), U.std(dim=0)
    for _ in range(2):
        effect = pilot.column_weights(U * weights, recipe).to(U)
        weights = torch.where(spread > 1e-4, effect / spread, 0.0)
        weights = (weights / (float(weights.square().mean().sqrt()) or 1.0)).clamp(
            min=_LEAST_WEIGHT
        )
    return weights
