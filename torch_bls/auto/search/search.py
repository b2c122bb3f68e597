"""Choosing what the user left open, one change at a time. `margins.py` says which are kept.

In order: the kind of input, its scaling, the feature nodes, a mirror, a fence, a warp, the gain and
threshold nodes, the columns' weights, and the size of Z beside H. On few rows a tie says little, so
the search starts from what loses no information.

A mirror must harm no class, since it makes one class of two arrows. A fence keeps one typing error
from giving a wild prediction; those are too rare to show in a trial, so it stays unless it harms.
For a rare event, bent nodes follow the curve of a small risk and spoil the ranking of all other
rows, so the model keeps to a line unless they clearly win.
"""

import copy
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torch_bls.auto import margins
from torch_bls.auto.enhancement import NodeInputs
from torch_bls.auto.extractor import trial_features
from torch_bls.auto.margins import Margin, Trial
from torch_bls.auto.options import COSTLY_ROWS
from torch_bls.auto.recipe import Recipe
from torch_bls.auto.search.candidates import WIDEST_TABLE, Candidates
from torch_bls.auto.search.pilot import Pilot, with_unit_mean_square
from torch_bls.auto.search.tables import TableCandidates
from torch_bls.nn.enhancement import PLAIN_GAIN
from torch_bls.nn.feature_map import Convolution
from torch_bls.nn.scaling import Fence

_FEWEST_ROWS = 32  # fewer show only large differences, as between kinds of input
_FEWEST_TRIAL_ROWS = 4  # fewer cannot show even those, and get the default

_PILOT_FEATURES = 400  # that a convolution is cut down to, which bounds the time


# `benchmarks.tables` judges these.
_GAINS = (PLAIN_GAIN, 0.8, 1.6, 3.2)  # tried in this order, while each is better than the last
_THRESHOLD_SHARE = 0.5  # of the enhancement nodes, if there are threshold nodes at all
_RARE_EVENT = 0.05  # the share of the rows that all but the commonest class have, at most
_LINE_SHARE = 2.0**15  # the linear share of a model that keeps to a line
_NOISELESS_ERROR = 0.005  # up to this the target follows a law, which may hold beyond any fence
_WEIGHT_ROUNDS = 2  # the second pilot is less distracted by the columns that do not matter
_LEAST_WEIGHT = 0.15  # of a column, against the root mean square of all

_LEAST_SPREAD = 1e-4  # a column of U that varies less is constant but for rounding


def choose_recipe(
    kinds: list[Candidates], pilot: Pilot, template: Tensor, may_fence: bool
) -> Recipe:
    """The best recipe for the rows that `kinds` hold, whose targets the pilot has.

    Any leading part of the rows, and every second row, must be a fair sample of them all.
    `template` has the model's dtype and device.
    """
    rows = len(kinds[0].x)
    has_few_rows = pilot.observations < _FEWEST_ROWS
    is_plain_table = len(kinds) == 1 and isinstance(kinds[0], TableCandidates)
    has_nothing_to_choose = has_few_rows and is_plain_table
    if rows < _FEWEST_TRIAL_ROWS or has_nothing_to_choose or not pilot.has_anything_to_learn:
        return kinds[0].default()

    default, best = _choose_kind(kinds, pilot, template)
    if has_few_rows:
        return best.recipe

    # One scale for a table's columns may have won only by favouring those that matter. Column
    # weights do that better, so the default scaling is refined too.
    finalists = [best]
    if default.holder.keeps_columns and default.recipe.normalise != best.recipe.normalise:
        finalists = [default, best]
    for finalist in finalists:
        finalist.refine(may_fence)

    winner = min(finalists, key=lambda finalist: finalist.holder.trial.error)
    return winner.balanced_recipe()


def _choose_kind(
    kinds: list[Candidates], pilot: Pilot, template: Tensor
) -> tuple["_Search", "_Search"]:
    """`_compare_kinds`, on as many rows as the kinds can afford."""
    likeliest = kinds[0]
    has_dense_nodes = isinstance(likeliest.default().features, str)
    if not has_dense_nodes or likeliest.sample_size > WIDEST_TABLE:
        return _compare_kinds(kinds, pilot, template, COSTLY_ROWS)
    if len(kinds) == 1 or len(likeliest.x) <= COSTLY_ROWS:
        return _compare_kinds(kinds, pilot, template, len(likeliest.x))

    # A convolution is tried on fewer rows than a table, and a contest needs the same ones.
    default, best = _compare_kinds(kinds, pilot, template, COSTLY_ROWS)
    if isinstance(best.recipe.features, Convolution):
        return default, best
    return _compare_kinds([likeliest], pilot, template, len(likeliest.x))


def _compare_kinds(
    kinds: list[Candidates], pilot: Pilot, template: Tensor, rows: int
) -> tuple["_Search", "_Search"]:
    """Two searches of the best kind: one still at its default, and one at its best Z."""
    pilot = pilot.of_rows(slice(rows))
    likeliest, *others = [replace(kind, x=kind.x[:rows]) for kind in kinds]

    default = _Search(likeliest, pilot, template)
    best = default.with_best_features()
    for kind in others:
        rival_default = _Search(kind, pilot, template)
        if not margins.KIND_WORTH_SEARCHING.accepts(rival_default.holder.trial, best.holder.trial):
            continue
        rival = rival_default.with_best_features()
        if margins.SURE.accepts(rival.holder.trial, best.holder.trial):
            default = rival_default
            best = rival
    return default, best


@dataclass(frozen=True)
class _Contender:
    """A recipe that has been tried."""

    recipe: Recipe
    U: Tensor  # the columns that it makes of the rows, for enhancement nodes to be drawn for
    keeps_columns: bool  # whether those are the input's own
    trial: Trial


class _Search:
    """The search within one kind of input. `holder` is its best recipe so far."""

    def __init__(self, candidates: Candidates, pilot: Pilot, template: Tensor) -> None:
        self._candidates = candidates
        self._pilot = pilot
        self._template = template
        self.holder = self._tried(candidates.default())

    @property
    def recipe(self) -> Recipe:
        return self.holder.recipe

    def consider(self, recipe: Recipe, margin: Margin, against: _Contender | None = None) -> bool:
        """Try a recipe, and make it the holder if the margin accepts it. Returns whether it did.

        The margin is measured from the holder, or from an earlier holder `against`.
        """
        holder = self.holder
        if against is None:
            against = holder
        if margin.keeps_z:
            rival = replace(holder, recipe=recipe, trial=self._pilot.trial(holder.U, recipe))
        else:
            rival = self._tried(recipe)

        if not margin.accepts(rival.trial, against.trial):
            return False
        if not margin.favours_rival and rival.trial.error >= holder.trial.error:
            return False
        self.holder = rival
        return True

    def with_best_features(self) -> "_Search":
        """A copy that has chosen how to make Z: the scaling of the input, and the feature nodes."""
        search = copy.copy(self)
        search._choose_scaling(margins.CLEAR)
        search._choose_features()
        return search

    def refine(self, may_fence: bool) -> None:
        """Choose the enhancement nodes, and how an image, or each column of a table, is treated."""
        mirrored = self._candidates.mirrored(self.recipe)
        if mirrored is not None:
            self.consider(mirrored, margins.MIRROR)

        may_treat_columns = (
            self._candidates.options.normalise == "auto"
            and self.holder.keeps_columns
            and self.recipe.normalise != "sample"
        )
        if not may_treat_columns:
            self._choose_nodes()
            return

        if may_fence and self.holder.trial.error > _NOISELESS_ERROR:
            self._choose_fence()
        if self.recipe.normalise == "column":
            self.consider(replace(self.recipe, warps=True), margins.CLEAR)
        self._choose_nodes()
        self._choose_column_weights()
        if self.recipe.weighs_columns:
            self._choose_nodes()

    def balanced_recipe(self) -> Recipe:
        """The last step: the recipe, with its balance of feature and enhancement nodes."""
        if not self.recipe.enhancement_nodes:
            return self.recipe
        if self._keeps_to_line():
            return replace(self.recipe, linear_share=_LINE_SHARE, keeps_to_line=True)
        given, best = self._pilot.sizings(self.holder.U, self.recipe)
        # Beyond the rows a straighter regression is the safer one, so it need not win clearly.
        is_safer = best.shares > given.shares and not self._candidates.has_classes
        if is_safer or margins.CLEAR.accepts(best.trial, given.trial):
            return replace(self.recipe, linear_share=best.shares[0])
        return self.recipe

    def _keeps_to_line(self) -> bool:
        """For a rare event, nodes lower the squared error by following the curve of a small risk.

        That spoils the ranking of all the other rows, so there they must surely beat a line.
        """
        if not self._candidates.has_classes or isinstance(self.recipe.features, Convolution):
            return False
        if self._pilot.commonest_share < 1 - _RARE_EVENT:
            return False
        line = self._pilot.trial(self.holder.U, replace(self.recipe, enhancement_nodes=0))
        return not margins.SURE.accepts(self.holder.trial, line)

    def _consider_all(self, recipes: list[Recipe], margin: Margin) -> None:
        """Of the recipes that beat the present holder by the margin, keep the best."""
        first_holder = self.holder
        for recipe in recipes:
            self.consider(recipe, margin, against=first_holder)

    def _choose_scaling(self, margin: Margin) -> None:
        self._consider_all(self._candidates.other_scalings(self.recipe), margin)

    def _choose_features(self) -> None:
        first_holder = self.holder
        columns_matter = self._candidates.columns_matter
        margin = margins.KEPT_COLUMNS if columns_matter else margins.SURE
        self._consider_all(self._candidates.other_features(self.recipe), margin)
        if self.holder is first_holder:
            return

        # If the new feature nodes share one scale, the input's scaling shows in Z as it did not
        # before. So it is chosen again.
        if self.holder.keeps_columns or self.recipe.shares_scale:
            margin = margins.SCALING_OF_KEPT_COLUMNS if columns_matter else margins.CLEAR
            self._choose_scaling(margin)

    def _choose_fence(self) -> None:
        """A fence makes room for the rows that set it, so their trial would hide its harm to new
        rows. It is judged as set without each column's least and greatest value instead."""
        x = self._candidates.x
        flat = x.flatten(1).double()
        inner_values = flat.sort(dim=0).values[1:-1]
        fence = Fence.around(inner_values, self.recipe.trend_columns)
        rival = self._tried(self.recipe, fence(flat).reshape(x.shape))
        if margins.FENCE.accepts(rival.trial, self.holder.trial):
            self.holder = self._tried(replace(self.recipe, fenced=True))

    def _choose_nodes(self) -> None:
        if not self.recipe.enhancement_nodes or self.recipe.gain_is_scale:
            return
        steeper_gains = [gain for gain in _GAINS if gain > self.recipe.gain]
        for gain in steeper_gains:
            if not self.consider(replace(self.recipe, gain=gain), margins.OTHER_NODES):
                break

        is_table = self.holder.keeps_columns and self.holder.U.shape[1] <= WIDEST_TABLE
        if is_table and not self.recipe.threshold_share:
            with_thresholds = replace(self.recipe, threshold_share=_THRESHOLD_SHARE)
            self.consider(with_thresholds, margins.OTHER_NODES)

    def _choose_column_weights(self) -> None:
        """Weights are learnt from the targets, so the trial that `consider` runs would flatter
        them. They are judged on rows that they have not seen instead."""
        holder = self.holder
        if holder.U.shape[1] == 1:
            return
        if not margins.OTHER_NODES.accepts(self._trial_of_column_weights(), holder.trial):
            return
        weights = _column_weights(self._pilot, holder.U, holder.recipe)
        recipe = replace(holder.recipe, weighs_columns=True, column_weights=weights)
        U = holder.U * weights
        self.holder = replace(holder, recipe=recipe, U=U, trial=self._pilot.trial(U, recipe))

    def _trial_of_column_weights(self) -> Trial:
        """Each half of the rows is judged under weights that were learnt on the other."""
        U = self.holder.U
        if self._pilot.is_held_out is not None:  # its fits leave those rows out already
            return self._pilot.trial(U * _column_weights(self._pilot, U, self.recipe), self.recipe)
        even_rows = slice(0, None, 2)
        odd_rows = slice(1, None, 2)
        errors = torch.empty_like(self.holder.trial.errors)
        for learnt, judged in ((even_rows, odd_rows), (odd_rows, even_rows)):
            weights = _column_weights(self._pilot.of_rows(learnt), U[learnt], self.recipe)
            trial = self._pilot.trial(U * weights, self.recipe)
            errors[judged] = trial.errors[judged]
        return replace(self.holder.trial, errors=errors)

    def _tried(self, recipe: Recipe, x: Tensor | None = None) -> _Contender:
        """The recipe with its own feature nodes, and their trial. `x` replaces the rows' inputs."""
        if x is None:
            x = self._candidates.x
        small_recipe = replace(recipe, features=_for_pilot(recipe.features))
        features, Z = trial_features(small_recipe, x, self._template)
        U = NodeInputs.of(features, Z).U.cpu()
        trial = self._pilot.trial(U, recipe)
        return _Contender(recipe, U, features.keeps_columns, trial)


def _for_pilot(features: str | nn.Module) -> str | nn.Module:
    """A convolution gets fewer filters, unless the user has calibrated it."""
    if not isinstance(features, Convolution) or features.calibrated:
        return features
    nodes = min(_PILOT_FEATURES, features.nodes)
    return features.with_filters(math.ceil(features.filters * nodes / features.nodes))


def _column_weights(pilot: Pilot, U: Tensor, recipe: Recipe) -> Tensor:
    """A factor for each column, in proportion to its effect on the pilot's predictions."""
    spread = U.std(dim=0)
    weights = torch.ones_like(U[0])
    for _ in range(_WEIGHT_ROUNDS):
        effects = pilot.column_effects(U * weights, recipe).to(U)
        weights = torch.where(spread > _LEAST_SPREAD, effects / spread, 0.0)
        weights = with_unit_mean_square(weights).clamp(min=_LEAST_WEIGHT)
    return weights
