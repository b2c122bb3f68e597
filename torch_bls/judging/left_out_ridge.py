"""Comparing ridges on few rows, by what each row loses when it is left out."""

import numpy as np
import torch
from torch import Tensor

from torch_bls.auto import margins
from torch_bls.auto.margins import Trial
from torch_bls.auto.recipe import NEARLY_LINEAR
from torch_bls.judging.probabilities import log_losses
from torch_bls.judging.unseen import Sample
from torch_bls.ridge.path import ridge_ladder

# Ridges in units of a row's energy.
SMALLEST = 1e-9
LARGEST = 1e3
LARGEST_FOR_CLASSES = 30.0  # a larger one only scales the scores down, the intercept's too

MOST_CLASSES = 16  # whose probabilities are compared, since each costs time at every ridge

_PER_DECADE = 4
_TIE = 1e-4  # losses this close, relatively, go to the larger ridge

# The degrees of freedom that a nearly linear model's enhancement nodes may have without clear
# evidence. `benchmarks.slices` judges it; values from 10 to 100 did alike on other slices.
_FREE_DEGREES = 32


def least_squared_error(
    sample: Sample, floor: float, is_nearly_linear: bool
) -> tuple[float, float]:
    """The ridge, and its mean squared error."""
    encoded = sample.distinct
    ridges = _ridges(sample, floor, LARGEST)
    errors = sample.left_out.errors(ridges) * torch.from_numpy(encoded.caps)[:, None]
    best = _best(errors, ridges, sample, is_nearly_linear)
    return ridges[best], float(errors[:, best].sum() / encoded.capped_weight.sum())


def for_probabilities(ridge: float, sample: Sample, floor: float, is_nearly_linear: bool) -> float:
    """This ridge, unless another gives better probabilities of the classes.

    Squared error counts a score that is too sure as a mistake, and bends a boundary to avoid it.
    """
    encoded = sample.distinct
    observations = encoded.observations
    ridges = _ridges(sample, floor, LARGEST_FOR_CLASSES)
    scores = sample.left_out_scores([*ridges, max(ridge, floor)])
    losses = log_losses(scores, encoded.Y, encoded.capped_weight, float(observations.sum()))
    best = _best(losses[:, :-1], ridges, sample, is_nearly_linear)
    rival = Trial(losses[:, best], observations)
    holder = Trial(losses[:, -1], observations)
    if margins.RIDGE_FOR_PROBABILITIES.accepts(rival, holder):
        return ridges[best]
    return ridge


def _ridges(sample: Sample, floor: float, largest: float) -> list[float]:
    energy = sample.left_out.row_energy
    return ridge_ladder(max(floor, SMALLEST * energy), max(floor, largest * energy), _PER_DECADE)


def _best(losses: Tensor, ridges: list[float], sample: Sample, is_nearly_linear: bool) -> int:
    """The column of `losses`, which has a row for each distinct row and a column for each ridge."""
    totals = losses.sum(dim=0).numpy()
    best = _last_of_least(totals)
    if not is_nearly_linear:
        return best

    # A small enough ridge brings back the enhancement nodes, for which the search found no use.
    # On few rows that often looks better by chance, so it must win as other nodes would have to.
    enhancement_trace = sample.left_out.row_energy * len(losses) / NEARLY_LINEAR
    is_cautious = np.array(ridges) >= enhancement_trace / _FREE_DEGREES
    cautious = _last_of_least(np.where(is_cautious, totals, np.inf))
    rival = Trial(losses[:, best], sample.distinct.observations)
    holder = Trial(losses[:, cautious], sample.distinct.observations)
    if margins.OTHER_NODES.accepts(rival, holder):
        return best
    return cautious


def _last_of_least(losses: np.ndarray) -> int:
    is_tied = losses <= losses.min() * (1 + _TIE)
    return int(np.flatnonzero(is_tied)[-1])
