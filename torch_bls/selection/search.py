"""Choosing what the user left open, one change at a time. A change must win clearly to be kept."""

import copy
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_bls.nn.feature_map import Convolution
from torch_bls.nn.scaling import varies
from torch_bls.selection.candidates import WIDEST_TABLE, Candidates
from torch_bls.selection.enhancement import NodeInputs
from torch_bls.selection.extractor import calibrated_extractor
from torch_bls.selection.pilot import Pilot, Trial
from torch_bls.selection.recipe import PLAIN_GAIN, Recipe

_PILOT_FEATURES = 400  # of a convolution
_FEWEST_ROWS = 32
_MOST_ROWS, _MOST_WIDE_ROWS = 4096, 1024
_GAINS = (PLAIN_GAIN, 0.8, 1.6, 3.2)
# Margins: a share of the error, and standard errors.
_CLEARLY, _BY_MUCH, _SURELY, _BY_FAR = (0.003, 1.5), (0.05, 1.5), (0.03, 3.0), (0.2, 3.0)
_AT_ALL = (0.0, 0.0)
_REALLY = (0.003, 3.0)  # for the winner of many trials, which has had its share of luck
_LAWLIKE = 0.005  # an error so small that the model can be trusted to extrapolate
_LEAST_WEIGHT = 0.15  # of a column, against the root mean square of all


def choose_recipe(
    kinds: list[Candidates], Y: Tensor, weight: np.ndarray, like: Tensor, may_fence: bool
) -> Recipe:
    """The rows must be in an order in which any leading part, and every second row, is even."""
    default, x = kinds[0].default(), kinds[0].x
    if len(x) < _FEWEST_ROWS or not bool(varies(Y).any()):
        return default
    is_narrow = isinstance(default.features, str) and x[0].numel() <= WIDEST_TABLE
    if is_narrow and len(kinds) > 1 and len(x) > _MOST_WIDE_ROWS:
        # A convolution is tried on fewer rows than a table, and a contest needs the same ones.
        plainest, best = _best_kind(kinds, Y, weight, like, _MOST_WIDE_ROWS)
        if isinstance(best.recipe.features, str):
            plainest, best = _best_kind(kinds[:1], Y, weight, like, _MOST_ROWS)
    else:
        rows = _MOST_ROWS if is_narrow else _MOST_WIDE_ROWS
        plainest, best = _best_kind(kinds, Y, weight, like, rows)

    # One scale for a table's columns may have won only by favouring those that matter.
    is_rivalled = plainest.keeps_columns and best.recipe.normalise != plainest.recipe.normalise
    finalists = [plainest, best] if is_rivalled else [best]
    for finalist in finalists:
        finalist.refine(may_fence)
    best = min(finalists, key=lambda finalist: finalist.trial.error)
    return best.mixed(has_many_rows=len(x) >= _MOST_ROWS * 0.9)


def _best_kind(
    kinds: list[Candidates], Y: Tensor, weight: np.ndarray, like: Tensor, rows: int
) -> tuple["_Search", "_Search"]:
    """Its default, and its best way to make Z."""
    pilot = Pilot(Y[:rows], weight[:rows])
    first, *others = (replace(candidates, x=candidates.x[:rows]) for candidates in kinds)
    plainest = _Search(first, pilot, like)
    best = copy.copy(plainest).try_all_inputs()
    for candidates in others:
        rival = _Search(candidates, pilot, like)
        if best.trial.beats(rival.trial, *_BY_FAR):
            continue
        if (improved := copy.copy(rival).try_all_inputs()).trial.beats(best.trial, *_SURELY):
            plainest, best = rival, improved
    return plainest, best


class _Search:
    """The best recipe so far, the columns U that it makes of the rows, and its pilot's errors."""

    def __init__(self, candidates: Candidates, pilot: Pilot, like: Tensor) -> None:
        self._candidates, self._pilot, self._like = candidates, pilot, like
        self.recipe = candidates.default()
        self._U, self.keeps_columns = self._columns(self.recipe)
        self.trial = pilot.trial(self._U, self.recipe)

    def try_all_inputs(self) -> "_Search":
        self.try_inputs(self._candidates.other_scalings(self.recipe), _CLEARLY)
        rivals, has_changed = self._candidates.other_features(self.recipe), False
        if rivals and self._candidates.columns_matter:
            has_changed = self._try_keeping(rivals.pop(0))
        has_changed |= self.try_inputs(rivals, _SURELY)
        if has_changed and (self.keeps_columns or self.recipe.shares_scale):
            margin = _AT_ALL if self._candidates.columns_matter else _CLEARLY
            self.try_inputs(self._candidates.other_scalings(self.recipe), margin)
        return self

    def refine(self, may_fence: bool) -> None:
        may_rescale = self._candidates.options.normalise == "auto"
        may_rescale &= self.keeps_columns and self.recipe.normalise != "sample"
        if may_rescale and may_fence:
            self._try_fence()
        if may_rescale and self.recipe.normalise == "column":
            self.try_inputs([replace(self.recipe, warps=True)], _CLEARLY)
        self._try_nodes()
        if may_rescale and self._U.shape[1] > 1 and self._try_column_weights():
            self._try_nodes()

    def try_inputs(self, rivals: list[Recipe], margin: tuple[float, float]) -> bool:
        """For recipes that differ in how they make Z."""
        holder = self.trial
        for recipe in rivals:
            U, keeps = self._columns(recipe)
            trial = self._pilot.trial(U, recipe)
            if trial.beats(holder, *margin) and trial.error < self.trial.error:
                self.recipe, self._U, self.keeps_columns, self.trial = recipe, U, keeps, trial
        return self.trial is not holder

    def mixed(self, has_many_rows: bool) -> Recipe:
        """The recipe, with its balance of feature and enhancement nodes."""
        if not self.recipe.enhancement_nodes:
            return self.recipe
        any(self._try(recipe) for recipe in self._candidates.other_balances(self.recipe))
        if linear := self._candidates.nearly_linear(self.recipe):
            line = self._pilot.trial(self._U, replace(linear, enhancement_nodes=0))
            if not self.trial.beats(line, *_REALLY):
                return linear
        return self._candidates.for_many_rows(self.recipe) if has_many_rows else self.recipe

    def _try_keeping(self, recipe: Recipe) -> bool:
        """A faint signal does not show in a pilot, but it does in all the rows, if it is kept."""
        U, keeps = self._columns(recipe)
        trial = self._pilot.trial(U, recipe)
        if is_kept := not self.trial.beats(trial, *_CLEARLY):
            self.recipe, self._U, self.keeps_columns, self.trial = recipe, U, keeps, trial
        return is_kept

    def _try(self, recipe: Recipe) -> bool:
        trial = self._pilot.trial(self._U, recipe)
        if is_better := trial.beats(self.trial, *_CLEARLY):
            self.recipe, self.trial = recipe, trial
        return is_better

    def _try_fence(self) -> None:
        """Outliers are too rare to show in a sample, so it is the fence's harm that has to."""
        recipe = replace(self.recipe, fenced=True)
        U = self._columns(recipe)[0]
        trial = self._pilot.trial(U, recipe)
        if self.trial.error > _LAWLIKE and not self.trial.beats(trial, *_BY_MUCH):
            self.recipe, self._U, self.trial = recipe, U, trial

    def _try_nodes(self) -> None:
        if not self.recipe.enhancement_nodes or self.recipe.gain_is_scale:
            return
        for gain in _GAINS:
            if gain > self.recipe.gain and not self._try(replace(self.recipe, gain=gain)):
                break
        is_table = self.keeps_columns and self._U.shape[1] <= WIDEST_TABLE
        if is_table and not self.recipe.threshold_share:
            self._try(replace(self.recipe, threshold_share=0.5))

    def _try_column_weights(self) -> bool:
        """Each half of the rows is judged under weights that were learnt on the other."""
        recipe, U, halves = self.recipe, self._U, (slice(0, None, 2), slice(1, None, 2))
        errors = torch.empty_like(self.trial.errors)
        for learnt, judged in (halves, halves[::-1]):
            weights = _weights(self._pilot.of_rows(learnt), U[learnt], recipe)
            errors[judged] = self._pilot.trial(U * weights, recipe).errors[judged]
        if is_better := Trial(errors).beats(self.trial, *_CLEARLY):
            weights = _weights(self._pilot, U, recipe)
            self.recipe = replace(recipe, weighs_columns=True, column_weights=weights)
            self._U = U * weights
            self.trial = self._pilot.trial(self._U, recipe)
        return is_better

    def _columns(self, recipe: Recipe) -> tuple[Tensor, bool]:
        layer = recipe.features
        if isinstance(layer, Convolution) and not layer.calibrated:
            filters = -(-layer.filters * min(_PILOT_FEATURES, layer.nodes) // layer.nodes)
            recipe = replace(recipe, features=layer.with_filters(filters))
        made = calibrated_extractor(recipe, self._candidates.x, self._like)
        return NodeInputs.of(made.features, made.Z).U.cpu(), made.features.keeps_columns


def _weights(pilot: Pilot, U: Tensor, recipe: Recipe) -> Tensor:
    """Factors for the columns, in two rounds, since the second pilot is less distracted."""
    weights, spread = torch.ones_like(U[0]), U.std(dim=0)
    for _ in range(2):
        effect = pilot.column_effects(U * weights, recipe).to(U)
        weights = torch.where(spread > 1e-4, effect / spread, 0.0)
        weights = (weights / (float(weights.square().mean().sqrt()) or 1.0)).clamp(
            min=_LEAST_WEIGHT
        )
    return weights
