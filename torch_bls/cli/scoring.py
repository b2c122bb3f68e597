"""How well a model does on labelled data."""

from typing import Any

import numpy as np

from torch_bls.data.source import Source
from torch_bls.data.targets import labels_of
from torch_bls.model import BLS


def score(model: BLS, data: Any) -> dict[str, float]:
    """The number of rows, and the accuracy or the root mean squared error."""
    source = Source(data)
    source.require_rows("The test data")
    count, total = 0, 0.0
    for rows in source.chunks(1024):
        predicted = np.array(model.predict(rows.x).tolist())
        count += len(rows)
        if model.classes is None:
            total += (
                float(np.square(predicted - rows.y.reshape(predicted.shape)).sum()) / rows.y[0].size
            )
        else:
            # As text, because a folder named "7" holds the class 7.
            labels = labels_of(rows.y)
            if "U" in (predicted.dtype.kind, labels.dtype.kind):
                predicted, labels = predicted.astype(str), labels.astype(str)
            total += float((predicted == labels).sum())
    if model.classes is None:
        return {"rows": count, "rmse": (total / count) ** 0.5}
    return {"rows": count, "accuracy": total / count}


def describe(scores: dict[str, float]) -> str:
    if "rmse" in scores:
        return f"{'rmse':<14}{scores['rmse']:.5g} on {scores['rows']:,} test rows"
    return f"{'accuracy':<14}{scores['accuracy']:.2%} on {scores['rows']:,} test rows"
