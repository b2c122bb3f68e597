"""Growing the trees whose branches become rule nodes.

Each is fitted to what the trees before it have left unexplained. `benchmarks.tables` judges
the numbers, which were set on held-out rows.
"""

from typing import Any

import numpy as np

from torch_bls.auto.rules.branches import MOST_SPLITS, Branch, Split, best_as_block
from torch_bls.auto.sizes import Examples
from torch_bls.nn.rules import RuleBlock
from torch_bls.nn.seeds import generator

_COLUMN_SHARE = 0.5  # among which each split chooses
_RATE = 0.15  # the share of a tree's answer that counts as explained
_ROWS_PER_LEAF = 100
_FEWEST_LEAVES = 8
_FEWEST_LEAF_ROWS = 5
_MOST_BARREN_TREES = 8  # in a row, that find no new branch

# A split sorts each column that it tries, so these bound the time.
_MOST_COLUMNS = 64
_SCOUTS = 4  # trees that choose those columns
_MOST_CUTS = 256  # of a column; few distinct values sort faster

# A threshold lies so far from one value to the next. Midway, a new value could often equal it, and
# rounding would then decide its side.
_CUT_PLACE = (3 - 5**0.5) / 2
_ROUNDING = 4e-6  # values that are relatively closer may be one value, rounded in two ways
_LARGEST = float(np.finfo(np.float32).max)  # that a threshold can be


class Forest:
    """It grows as more rules are asked for."""

    def __init__(self, examples: Examples, seed: int) -> None:
        self._rng = generator(seed)
        self._weight = examples.weight.numpy()
        Y = examples.Y.numpy()
        self._residuals = Y - np.average(Y, axis=0, weights=self._weight)
        x = examples.x.float().clamp(-_LARGEST, _LARGEST).numpy()
        self._cuts = {column: _cuts(x[:, column]) for column in self._useful_columns(x)}
        ranks = [cuts.searchsorted(x[:, column]) for column, cuts in self._cuts.items()]
        self._ranks = np.stack(ranks, axis=1).astype(np.float32)
        self._branches: dict[frozenset, Branch] = {}  # by their turns, so that each counts once

    def rules(self, nodes: int) -> RuleBlock | None:
        """The best come first. Fewer if the trees find nothing new, and None if they never did."""
        barren = 0
        while len(self._branches) < nodes and barren < _MOST_BARREN_TREES:
            known = len(self._branches)
            for branch in self._grow_tree():
                self._branches.setdefault(frozenset(branch.turns), branch)
            barren = 0 if len(self._branches) > known else barren + 1
        if not self._branches:
            return None
        return best_as_block(list(self._branches.values()), nodes)

    def _useful_columns(self, x: np.ndarray) -> list[int]:
        """Of a wide table, those that gain most in a few trees of cheap, random thresholds."""
        from sklearn.ensemble import ExtraTreesRegressor

        if x.shape[1] <= _MOST_COLUMNS:
            return list(range(x.shape[1]))
        scouts = ExtraTreesRegressor(_SCOUTS, n_jobs=1, **self._tree_settings())
        # scikit-learn takes tiny columns for constant, and sums of huge ones overflow.
        sizes = np.maximum(x.max(axis=0), -x.min(axis=0))
        scaled = x / np.where(sizes > 0, sizes, 1)
        scouts.fit(scaled, self._residuals.squeeze(), sample_weight=self._weight)
        by_gain = np.argsort(-scouts.feature_importances_, kind="stable")
        return sorted(by_gain[:_MOST_COLUMNS].tolist())

    def _tree_settings(self) -> dict[str, int]:
        leaves = len(self._weight) // _ROWS_PER_LEAF
        return {
            "max_leaf_nodes": int(np.clip(leaves, _FEWEST_LEAVES, MOST_SPLITS)),
            "min_samples_leaf": _FEWEST_LEAF_ROWS,
            "random_state": int(self._rng.integers(2**31)),
        }

    def _grow_tree(self) -> list[Branch]:
        from sklearn.tree import DecisionTreeRegressor

        ranks = self._ranks
        tree = DecisionTreeRegressor(max_features=_COLUMN_SHARE, **self._tree_settings())
        tree.fit(ranks, self._residuals, sample_weight=self._weight)
        self._residuals -= _RATE * tree.predict(ranks).reshape(len(ranks), -1)
        return _smaller_branches(tree.tree_, self._cuts)


def _cuts(values: np.ndarray) -> np.ndarray:
    """Thresholds between neighbouring values. Those below a value give its rank."""
    ordered = np.sort(values).astype(np.float64)
    cuts = ordered[:-1] + _CUT_PLACE * np.diff(ordered)
    cuts = cuts[_are_steps(ordered)]
    stride = 1 + len(cuts) // _MOST_CUTS
    return cuts[stride // 2 :: stride]


def _are_steps(ordered: np.ndarray) -> np.ndarray:
    """Whether each value is to be told from the one before it."""
    sizes = np.abs(ordered)
    rounding = _ROUNDING * (sizes + np.median(sizes))
    is_jump = np.diff(ordered) > rounding[1:]

    # Crowded values are each close to the last, yet may reach far. A long run is cut at intervals.
    places = np.arange(len(ordered))
    run_starts = np.maximum.accumulate(np.where(np.r_[True, is_jump], places, 0))
    reach = ordered - ordered[run_starts]
    interval = np.maximum(rounding[run_starts], np.finfo(np.float32).tiny)
    is_long = np.bincount(run_starts)[run_starts] > len(ordered) / _MOST_CUTS
    return is_jump | (is_long[1:] & (np.diff(reach // interval) > 0))


def _smaller_branches(tree: Any, cuts: dict[int, np.ndarray]) -> list[Branch]:
    """One for each split. The other is what remains of their parent, and so would add nothing.

    `cuts` has those of each column that the tree saw, by its place in the table.
    """
    columns = list(cuts)
    weights = tree.weighted_n_node_samples
    errors = weights * tree.impurity
    turns: dict[int, tuple[tuple[Split, int], ...]] = {0: ()}
    branches = []
    parents = np.flatnonzero(tree.children_left >= 0).tolist()
    for parent in parents:  # each comes before its children
        column = columns[tree.feature[parent]]
        split = Split(column, float(cuts[column][int(tree.threshold[parent])]))
        left = tree.children_left[parent]
        right = tree.children_right[parent]
        turns[left] = (*turns[parent], (split, -1))
        turns[right] = (*turns[parent], (split, 1))

        smaller = left if weights[left] < weights[right] else right
        gain = errors[parent] - errors[left] - errors[right]
        branches.append(Branch(turns[smaller], weights[smaller] / weights[0], gain))
    return branches
