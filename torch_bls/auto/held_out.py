"""Trials of nodes that have seen the targets, which leaving one row out would flatter.

A ridge fit on the rows that the trees saw is judged on rows that they did not.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bls.auto.ridge_powers import RIDGE_STEP, best_powers
from torch_bls.auto.rules.trees import Examples
from torch_bls.auto.search.pilot import Trial
from torch_bls.ridge import blas
from torch_bls.ridge.gram import add_gram, mirrored

FIRST_SMOOTH_POWER = -2
FIRST_RULE_POWER = 0
_LOWEST_POWER = -5  # below which float32's rounding would decide
_HIGHEST_POWER = 5


class Tuned(NamedTuple):
    trial: Trial  # predicting the mean gives about 1
    powers: tuple[int, ...]  # of the ridges: for the smooth nodes, and for any rules

    @property
    def rule_share(self) -> float:
        """The rules' energy over the others', at which one ridge shrinks both as these do."""
        smooth, rules = self.powers
        return RIDGE_STEP ** (smooth - rules)

    @property
    def ridge(self) -> float:
        """That one ridge, in units of a whole row's energy."""
        return RIDGE_STEP ** self.powers[0] / (1 + self.rule_share)


class HeldOutTrials:
    """The examples hold nodes. A trial takes groups of their columns, each with its own ridge."""

    def __init__(self, seen: Examples, held_out: Examples) -> None:
        root = seen.weight.sqrt()[:, None]
        A = seen.x * root.to(seen.x)
        gram = A.new_zeros(A.shape[1], A.shape[1])
        add_gram(gram, A)
        self._gram = mirrored(gram)
        self._rhs = A.T @ (seen.Y * root).to(A)
        self._energies = self._gram.diagonal() / len(A)
        self._held_out = held_out
        _, Y, weight = held_out
        deviations = Y - weight @ Y / weight.sum()
        self._variance = float(weight @ deviations.square().sum(dim=1)) / len(Y) or 1.0

    def tuned(self, groups: list[Tensor], start: tuple[int, ...]) -> Tuned:
        """At the best ridges near `start`: the last group's is found first."""
        system = self._system(groups)
        trial_at = functools.cache(lambda powers: self._trial(groups, system, powers))
        order = reversed(range(len(groups)))
        allowed = range(_LOWEST_POWER, _HIGHEST_POWER + 1)
        best = best_powers(lambda powers: trial_at(powers).error, start, order, allowed)
        return Tuned(trial_at(best), best)

    def trial(self, groups: list[Tensor], powers: tuple[int, ...]) -> Trial:
        return self._trial(groups, self._system(groups), powers)

    def _system(self, groups: list[Tensor]) -> Tensor:
        places = torch.cat(groups)
        return self._gram.index_select(0, places).index_select(1, places)

    def _trial(self, groups: list[Tensor], system: Tensor, powers: tuple[int, ...]) -> Trial:
        ridges = []
        for group, power in zip(groups, powers, strict=True):
            ridge = RIDGE_STEP**power * self._energies[group].sum()
            ridges.append(ridge.expand(len(group)))
        lower = system.clone()
        lower.diagonal().add_(torch.cat(ridges))

        W = torch.zeros_like(self._rhs)
        if blas.potrf(lower):  # or else the ridge is too small for float32, and the trial is lost
            places = torch.cat(groups)
            solution = self._rhs[places]
            blas.trsm(lower, solution)
            blas.trsm(lower, solution, transpose=True)
            W[places] = solution
        x, Y, weight = self._held_out
        errors = (Y - x @ W).square().sum(dim=1)
        return Trial(errors * weight / self._variance, torch.ones_like(weight))
