"""The automatic mechanisms, and how `benchmarks.ablation` switches each of them off."""

from contextlib import ExitStack, contextmanager
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch

from benchmarks.support import rivals
from torch_bls.auto import layers, offers, random_weights, stage, vocabulary, workbench
from torch_bls.auto.rules import offer
from torch_bls.auto.search import candidates, images, kinds, search, series, vectors
from torch_bls.data import kept_rows
from torch_bls.judging import probabilities, ridge_choice
from torch_bls.training import late_levels

SMALL = ("tables", "slices")
CONVOLVED = ("series", "images")
Search = search._Search
Images = images.ImageCandidates


class Mechanism(NamedTuple):
    name: str
    suites: tuple[str, ...]  # in which it can act
    changes: list[
        tuple
    ]  # each an owner, the name of its attribute, and what takes that one's place
    makes_nodes: bool = True  # so that equal nodes show that it has not acted
    needs_classes: bool = False

    @contextmanager
    def switched_off(self):
        with ExitStack() as patches:
            for change in self.changes:
                patches.enter_context(mock.patch.object(*change))
            yield


def of_nodes(name, suites, *change):
    return Mechanism(name, suites, [change])


def of_solving(name, suites, *change):
    return Mechanism(name, suites, [change], makes_nodes=False)


def of_probabilities(name, suites, *change):
    return Mechanism(name, suites, [change], makes_nodes=False, needs_classes=True)


def giving(value):
    return lambda *arguments, **options: value


def default_recipe(kinds, *others):
    return kinds[0].default()


def never_warping(search, recipe, *arguments, consider=Search.consider, **options):
    return not recipe.warps and consider(search, recipe, *arguments, **options)


def equal_shares(nodes, blocks, *others):
    return [1.0] * len(blocks)


def no_indicators(U, spread):
    return np.zeros(len(spread), bool)


NO_LINK = probabilities._Rival(link=None, cost=torch.inf)
LEAST_ERROR = ridge_choice.Margin(share=0.0, standard_errors=0.0, favours_rival=True)
NO_DISCOUNT = (ridge_choice, "_MOST_DISCOUNT", 1.0)
NO_LATE_LEVELS = (late_levels, "new_indicators", giving(None))
SPARE_COLUMNS = (stage, "OFFERS", [*offers.OFFERS, rivals.offer_spare_columns])

MECHANISMS = [
    of_nodes(
        "The whole search", (*SMALL, "wide", *CONVOLVED), stage, "choose_recipe", default_recipe
    ),
    of_nodes("Guessing flat series", ("series",), kinds, "_MOST_GUESSED_VALUES", 0),
    of_nodes("Spikes in a unit", ("series",), series, "_SPIKE_SHARE", 0.5),
    of_nodes("The usual length", ("series",), series, "_USUAL_LENGTH_QUANTILE", 1.0),
    of_nodes("Other scalings", (*SMALL, "images"), Search, "_choose_scaling", giving(None)),
    of_nodes("Kept columns", ("wide",), vectors.VectorCandidates, "other_features", giving([])),
    of_nodes("Straightened strokes", ("images",), Images, "other_features", giving([])),
    of_nodes("The mirror", ("images",), Images, "mirrored", giving(None)),
    of_nodes("More filters with a mirror", ("images",), images, "_MIRRORED_FILTERS", 1),
    of_nodes("Low-rank nodes", CONVOLVED, candidates, "_RANK", 10**6),
    of_nodes("The fence", SMALL, Search, "_choose_fence", giving(None)),
    of_nodes("The warp", SMALL, Search, "consider", never_warping),
    of_nodes("Steeper nodes", SMALL, search, "_GAINS", ()),
    of_nodes("Threshold nodes", SMALL, search, "_THRESHOLD_SHARE", 0.0),
    of_nodes(
        "Thresholds avoid indicators", SMALL, random_weights, "_are_indicators", no_indicators
    ),
    of_nodes("Column weights", (*SMALL, "large"), Search, "_choose_column_weights", giving(None)),
    of_nodes("A second round of column weights", SMALL, search, "_WEIGHT_ROUNDS", 1),
    of_nodes("The linear share", (*SMALL, "series"), Search, "balanced_recipe", Search.recipe.fget),
    of_nodes("A line for rare events", ("rare",), Search, "_keeps_to_line", giving(False)),
    of_nodes("The intercept's support", SMALL, layers, "_support_intercept", giving(None)),
    of_nodes("Rule nodes", ("large",), offer, "_may_have_rules", giving(False)),
    of_nodes("Doubling the nodes", ("large",), offer, "_growth", giving(1)),
    of_nodes("Pairs of words", ("text",), vocabulary, "_PAIR_RARITY", 1e9),
    of_nodes("Spare directions of topics", ("text",), vocabulary, "_SPARE_DIRECTIONS", 0),
    of_nodes("Topics", ("text",), vocabulary, "_TOPICS", 1),
    of_nodes("The terms' size", ("text",), workbench, "best_shares", equal_shares),
    of_solving("Late levels", ("levels",), *NO_LATE_LEVELS),
    of_solving("Rare late levels", ("levels",), late_levels, "rare_level_size", giving(0.0)),
    of_solving(
        "The size of rare late levels", ("levels",), late_levels, "rare_level_size", giving(np.inf)
    ),
    Mechanism("Widening, for spare columns", ("levels",), [NO_LATE_LEVELS, SPARE_COLUMNS], False),
    of_solving("Repeats by chance", ("slices",), stage, "repeat_by_chance", giving(False)),
    of_solving(
        "The rules of repeats, for one rule",
        ("slices",),
        stage,
        "repeat_by_chance",
        rivals.are_crowded,
    ),
    of_solving(
        "The larger ridge in a tie", (*SMALL, "series"), ridge_choice, "_LARGER_RIDGE", LEAST_ERROR
    ),
    Mechanism("The discount for classes", ("classes",), [NO_DISCOUNT], makes_nodes=False),
    of_probabilities(
        "Links by class", ("tables", "rare"), probabilities, "_links_by_class", lambda *_: []
    ),
    of_probabilities(
        "The logarithmic link",
        ("series", "rare"),
        probabilities,
        "_logarithmic_link",
        giving(NO_LINK),
    ),
    of_probabilities("Rows kept by class", ("rare",), kept_rows, "_MOST_KEPT_CLASSES", 0),
]
