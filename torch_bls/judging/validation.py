"""Scoring readouts on validation data, which is read just as `predict` reads it."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from torch_bls.data.feed import Feed
from torch_bls.data.inputs import InputForm
from torch_bls.data.ranks import Ranks
from torch_bls.data.reservoir import Reservoir
from torch_bls.data.rows import Rows
from torch_bls.data.source import Source
from torch_bls.data.targets import labels_of
from torch_bls.nn.readout import ClassReadout, Readout

_CHUNK_ROWS = 1024


def require_readable(validation: Feed, form: InputForm) -> None:
    """Try the first batch, if it is at hand, so that a fault in it does not cost the pass."""
    source = Source(validation, form, to_predict=True)
    for batch in validation.looked_at():
        next(source.rows_of(batch), None)


def validation_scores(
    validation: Feed,
    form: InputForm,
    matrix: Callable[[Tensor], Tensor],
    readouts: dict[float, Readout],
    ranks: Ranks,
    kept: Reservoir | None = None,
) -> dict[float, float]:
    """Accuracy or mean squared error, by ridge. `kept` is offered the rows."""
    totals = np.zeros(len(readouts))
    count = 0
    for rows in Source(validation, form, to_predict=True).chunks(_CHUNK_ROWS):
        A = matrix(rows.x)
        totals += [_total(readout, A, rows) for readout in readouts.values()]
        if kept is not None:
            kept.add(rows, np.arange(count, count + len(rows)))
        count += len(rows)
    means = np.sum(ranks.gather(totals), axis=0) / sum(ranks.gather(count))
    return dict(zip(readouts, means.tolist(), strict=True))


def best_scored(scores: dict[float, float], are_accuracies: bool) -> float:
    """The ridge with the best score, and of equal ones the largest."""
    sign = 1 if are_accuracies else -1
    return max(scores, key=lambda ridge: (sign * scores[ridge], ridge))


def _total(readout: Readout, A: Tensor, rows: Rows) -> float:
    scores = readout(A)
    if isinstance(readout, ClassReadout):
        predicted = readout.label_array[scores.argmax(dim=1).cpu().numpy()]
        return float((predicted == labels_of(rows.y)).sum())
    values = readout.decode(scores).cpu().numpy().reshape(len(rows), -1)
    errors = values - rows.y.reshape(values.shape).astype(np.float64)
    return float(np.square(errors).mean(axis=1).sum())
