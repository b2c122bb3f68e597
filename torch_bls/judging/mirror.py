"""Noticing later classes that a mirrored model cannot tell apart."""

import torch

from torch_bls.data.targets import Label
from torch_bls.errors import warn
from torch_bls.judging.unseen import UnseenScores

_LEAST_CONFUSION = 1 / 3  # of two classes' rows, that are taken for the other; a coin's toss is 1/2
_FEWEST_ROWS = 4  # of each


def warn_of_confusion(unseen: UnseenScores, labels: list[Label], known: int) -> None:
    """Of the classes after the first `known`, which played no part in choosing the mirror."""
    counts = unseen.Y.sum(dim=0)
    predicted = torch.nn.functional.one_hot(unseen.scores.argmax(dim=1), len(counts))
    mistakes = (unseen.Y.T @ predicted.to(unseen.Y)).fill_diagonal_(0)
    rates = mistakes / counts.clamp(min=1)[:, None]
    has_rows = counts >= _FEWEST_ROWS
    confusion = (rates + rates.T) / 2 * has_rows * has_rows[:, None]
    confusion[:known] = 0
    new, other = divmod(int(confusion.argmax()), len(counts))
    if confusion[new, other] > _LEAST_CONFUSION:
        warn(
            f"The model cannot tell the new class {labels[new]!r} from {labels[other]!r}. It takes "
            "each image and its mirror image for one, which suited its first classes. If these two "
            "mirror each other, fit again on all the classes."
        )
