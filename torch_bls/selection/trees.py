"""Growing the trees whose branches become rule nodes.

Each is an extremely randomised tree of a random part of the rows, fitted to what the trees before
it have left unexplained. `benchmarks.tables` judges the numbers, which were set on held-out rows.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_bls.nn.rules import RuleLayer
from torch_bls.nn.seeds import generator

_ROW_SHARE = 0.6  # that each tree sees
_RATE = 0.25  # the share of a tree's answer that counts as explained
_ROWS_PER_LEAF = 100
_FEWEST_LEAVES = 8
_MOST_LEAVES = 128
_FEWEST_LEAF_ROWS = 5
_MOST_BARREN_TREES = 8  # in a row, that find nothing to split


class Examples(NamedTuple):
    x: Tensor
    Y: Tensor
    weight: Tensor  # with a mean of one


class _Tree(NamedTuple):
    columns: np.ndarray
    thresholds: np.ndarray
    paths: np.ndarray
    shares: np.ndarray


class Forest:
    """It grows as more rules are asked for."""

    def __init__(self, examples: Examples, seed: int) -> None:
        self._rng = generator(seed)
        self._x = examples.x.float().numpy()
        self._weight = examples.weight.numpy()
        Y = examples.Y.numpy()
        self._residuals = Y - np.average(Y, axis=0, weights=self._weight)
        self._trees: list[_Tree] = []

    def rules(self, nodes: int) -> RuleLayer | None:
        """Fewer if the trees find nothing more to split, and None if they never did."""
        barren = 0
        while sum(len(tree.shares) for tree in self._trees) < nodes and barren < _MOST_BARREN_TREES:
            barren = 0 if self._grow_tree() else barren + 1
        return _layer(self._trees).first(nodes) if self._trees else None

    def _grow_tree(self) -> bool:
        from sklearn.tree import ExtraTreeRegressor

        x = self._x
        tree = ExtraTreeRegressor(
            max_leaf_nodes=int(np.clip(len(x) // _ROWS_PER_LEAF, _FEWEST_LEAVES, _MOST_LEAVES)),
            min_samples_leaf=_FEWEST_LEAF_ROWS,
            random_state=int(self._rng.integers(2**31)),
        )
        rows = self._rng.random(len(x)) < _ROW_SHARE
        tree.fit(x[rows], self._residuals[rows], sample_weight=self._weight[rows])
        if tree.get_n_leaves() == 1:
            return False
        self._residuals -= _RATE * tree.predict(x).reshape(len(x), -1)
        self._trees.append(_smaller_branches(tree.tree_))
        return True


def _smaller_branches(tree: Any) -> _Tree:
    """One for each split. The other is what remains of their parent, and so would add nothing."""
    splits = np.flatnonzero(tree.children_left >= 0)
    left = tree.children_left[splits]
    right = tree.children_right[splits]
    paths = np.zeros((tree.node_count, len(splits)), np.int8)
    for number, parent in enumerate(splits):  # a parent comes before its children
        for child, turn in ((left[number], -1), (right[number], 1)):
            paths[child] = paths[parent]
            paths[child, number] = turn
    weights = tree.weighted_n_node_samples
    smaller = np.where(weights[left] < weights[right], left, right)
    shares = weights[smaller] / weights[0]
    return _Tree(tree.feature[splits], tree.threshold[splits], paths[smaller].T, shares)


def _layer(trees: list[_Tree]) -> RuleLayer:
    splits = max(len(tree.columns) for tree in trees)
    columns = np.zeros((len(trees), splits), np.int64)
    thresholds = np.zeros((len(trees), splits), np.float32)
    paths = np.zeros((len(trees), splits, splits), np.int8)
    branches = []
    for number, tree in enumerate(trees):
        count = len(tree.columns)
        columns[number, :count] = tree.columns
        thresholds[number, :count] = tree.thresholds
        paths[number, :count, :count] = tree.paths
        branches.append(number * splits + np.arange(count, dtype=np.int64))
    shares = np.concatenate([tree.shares for tree in trees])
    return RuleLayer(
        columns=torch.from_numpy(columns),
        thresholds=torch.from_numpy(thresholds),
        paths=torch.from_numpy(paths),
        branches=torch.from_numpy(np.concatenate(branches)),
        shares=torch.from_numpy(shares).float(),
        size=torch.from_numpy(np.ones((), np.float32)),
    )
