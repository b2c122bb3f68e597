"""How well each attack does against each protocol, and against random rows."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from benchmarks.support import attacks
from benchmarks.support.observation import RIDGE, Observation, observe

SMALL_CHUNK = 8


class Exposure(NamedTuple):
    scales: float | None  # the share that is recovered exactly; None with no second round
    agreement: float
    reconstruction: float
    separation: float
    rebuilt: dict[int, np.ndarray]  # by sample


def exposures(A: Tensor, x: Tensor, y: Tensor, matched: int, sources: int) -> dict[str, Exposure]:
    """A holds the nodes of the images x. The attacker knows the first `matched` of them."""
    images, singles, found = x.flatten(1).double().numpy(), _centred(A), {}
    for name, view in _views(A, y).items():
        # In the samples' order, so that the same images are known under every protocol.
        rows = attacks.undo_scales_and_signs(view.chunk)[view.origins.argsort()]
        rebuilt = attacks.rebuild(rows, images[:matched])
        scales = _scales(view)
        found[name] = Exposure(
            scales=None if scales is None else float(np.mean(scales == view.Q.sum(axis=0))),
            agreement=attacks.neighbour_agreement(rows, y.numpy()),
            reconstruction=np.median(attacks.correlations(rebuilt, images[matched:]).diagonal()),
            separation=np.median(_likeness_of_sources(view, singles, sources)),
            rebuilt=dict(enumerate(rebuilt, matched)),
        )
    return found


def small_chunk_separation(A: Tensor, y: Tensor, chunks: int) -> dict[str, float]:
    """ICA where it has a chance: among a handful of rows."""
    singles, found = _centred(A), {}
    for low in range(0, chunks * SMALL_CHUNK, SMALL_CHUNK):
        rows = slice(low, low + SMALL_CHUNK)
        for name, view in _views(A[rows], y[rows]).items():
            likeness = _likeness_of_sources(view, singles[rows], SMALL_CHUNK)
            found.setdefault(name, []).extend(likeness)
    return {name: float(np.median(values)) for name, values in found.items()}


def _views(A: Tensor, y: Tensor) -> dict[str, Observation]:
    paper, rotation = (observe(name, A, torch.eye(10)[y]) for name in ("paper", "rotation"))
    return {"paper": paper, "rotation": rotation, "random rows": rotation.as_random_rows()}


def _centred(A: Tensor) -> np.ndarray:
    """What is particular to each row: all of them share the mean."""
    return (A - A.mean(dim=0)).double().numpy()


def _scales(view: Observation) -> np.ndarray | None:
    if view.system_diagonal is None:
        return None
    gram_diagonal = np.square(view.chunk).sum(axis=0)
    return attacks.scales_from_two_rounds(gram_diagonal, view.system_diagonal, RIDGE).round()


def _likeness_of_sources(view: Observation, singles: np.ndarray, sources: int) -> np.ndarray:
    """For each source that ICA finds, its correlation with the most similar true row."""
    scales = 1.0 if (found := _scales(view)) is None else found
    candidates = attacks.independent_rows(view.chunk / scales, sources)
    return np.abs(attacks.correlations(candidates, singles @ view.Q / scales)).max(axis=1)
