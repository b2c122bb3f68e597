"""How well each attack does against each protocol, and against random rows."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from benchmarks.support import attacks
from benchmarks.support.observation import RIDGE, Observation, observe


class Exposure(NamedTuple):
    scales: float | None  # the share that is recovered exactly; None with no second round
    agreement: float
    reconstruction: float
    sent_row: float
    ica_source: float
    rebuilt: dict[int, np.ndarray]  # by sample


def exposures(A: Tensor, x: Tensor, y: Tensor, matched: int, sources: int) -> dict[str, Exposure]:
    """A holds the nodes of the images x. The attacker knows the first `matched` of them."""
    images, found = x.flatten(1).double().numpy(), {}
    for name, view in _views(A, y).items():
        # In the samples' order, so that the same images are known under every protocol.
        rows = attacks.undo_scales_and_signs(view.chunk)[view.origins.argsort()]
        rebuilt = attacks.rebuild(rows, images[:matched])
        scales, (sent_row, ica_source) = _scales(view), _single_rows(view, A, sources)
        found[name] = Exposure(
            scales=None if scales is None else float(np.mean(scales == view.Q.sum(axis=0))),
            agreement=attacks.neighbour_agreement(rows, y.numpy()),
            reconstruction=np.median(attacks.correlations(rebuilt, images[matched:]).diagonal()),
            sent_row=sent_row,
            ica_source=ica_source,
            rebuilt=dict(enumerate(rebuilt, matched)),
        )
    return found


def _views(A: Tensor, y: Tensor) -> dict[str, Observation]:
    Y = torch.eye(10)[y]
    return {
        "paper": observe("paper", A, Y),
        "rotation, 16 bits": (rotation := observe("rotation", A, Y, 16)),
        "rotation, 8 bits": observe("rotation", A, Y, 8),
        "rotation, 4 bits": observe("rotation", A, Y, 4),
        "random rows": rotation.as_random_rows(),
        "sharing": observe("sharing", A, Y),
    }


def _scales(view: Observation) -> np.ndarray | None:
    if view.system_diagonal is None:
        return None
    gram_diagonal = np.square(view.chunk).sum(axis=0)
    return attacks.scales_from_two_rounds(gram_diagonal, view.system_diagonal, RIDGE).round()


def _single_rows(view: Observation, A: Tensor, sources: int) -> tuple[float, float]:
    """How like a true row the sent rows are, and the sources that ICA finds in them."""
    scales = 1.0 if (found := _scales(view)) is None else found
    sent, true = view.chunk / scales, A.double().numpy() @ view.Q / scales
    return likeness(sent, true), likeness(attacks.independent_rows(sent, sources), true)


def likeness(candidates: np.ndarray, true: np.ndarray) -> float:
    """A candidate's correlation with the closest true row (the median), apart from the mean row."""
    shared = true.mean(axis=0) / np.linalg.norm(true.mean(axis=0))
    particular = (rows - np.outer(rows @ shared, shared) for rows in (candidates, true))
    return float(np.median(np.abs(attacks.correlations(*particular)).max(axis=1)))
