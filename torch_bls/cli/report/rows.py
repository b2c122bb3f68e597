"""The few rows whose inputs the page needs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torch_bls.cli.answers import Answers, source_for
from torch_bls.data.series import joined
from torch_bls.model import BLS

_CHUNK_ROWS = 1024


def inputs_at(model: BLS, data: Any, places: Sequence[int]) -> Tensor:
    """These rows' inputs, converted for the model, in the order of `places`."""
    wanted = np.unique(places)
    parts = []
    low = 0
    for rows in source_for(model, data).chunks(_CHUNK_ROWS):
        high = low + len(rows)
        here = wanted[(low <= wanted) & (wanted < high)]
        if len(here):
            parts.append(rows[here - low].x)
        if high > wanted[-1]:
            break
        low = high
    return joined(parts)[np.searchsorted(wanted, places)]


def random_places(rows: int, most: int) -> np.ndarray:
    return np.random.default_rng(0).choice(rows, min(rows, most), replace=False)


def worst_places(answers: Answers, most: int) -> np.ndarray:
    """Of the wrong rows: the surest of a wrong class, or the furthest from the true values."""
    if answers.task == "classification":
        badness = (answers.predicted != answers.truth).astype(float)
        if answers.chances is not None:
            badness *= answers.chances
    else:
        badness = np.square(answers.predicted - answers.truth).sum(axis=1)
    worst = np.argsort(-badness, kind="stable")[:most]
    return worst[badness[worst] > 0]
