"""How well a model does on labelled data."""

from typing import Any

import numpy as np

from torch_bls.data.feed import Feed
from torch_bls.data.source import Source
from torch_bls.data.targets import labels_of
from torch_bls.model import BLS
from torch_bls.nn.readout import ClassReadout, MultiLabelReadout


def score(model: BLS, data: Any) -> dict[str, float]:
    """The number of rows, and the accuracy; or the root mean squared error and R²."""
    predictor = model._predictor
    source = Source(Feed(data), predictor.form, to_predict=True)
    source.feed.first_batch("The test data")
    pairs = [
        (np.array(predictor.readout.decode(predictor.scores([rows.x])).tolist()), rows.y)
        for rows in source.chunks(1024)
    ]
    predicted, y = (np.concatenate(parts) for parts in zip(*pairs, strict=True))
    if isinstance(predictor.readout, ClassReadout):
        labels = labels_of(y)
        if "U" in (predicted.dtype.kind, labels.dtype.kind):  # a folder named "7" holds the class 7
            predicted, labels = predicted.astype(str), labels.astype(str)
        return {"rows": len(y), "accuracy": float((predicted == labels).mean())}
    if y.dtype.kind == "U" or y.size != predicted.size:
        raise ValueError(
            f"The model predicts values such as {predicted[0]}, not {y[0].tolist()!r}."
        )
    y = y.reshape(predicted.shape).astype(np.float64)
    if isinstance(predictor.readout, MultiLabelReadout):
        return {"rows": len(y), "accuracy": float((predicted == y).mean())}
    error, variance = float(np.square(predicted - y).mean()), float(y.var(axis=0).mean())
    return {
        "rows": len(y),
        "rmse": error**0.5,
        **({"r2": 1 - error / variance} if variance else {}),
    }


def require_scorable(train: Any, test: Any) -> None:
    """Read all of the test split now, so that a fault in it does not cost the training."""
    training = Source.of(train, rule="series")
    wanted = training.head().y
    try:
        source = Source(Feed(test), training.form)
        given = source.feed.first_batch("It").y
        for _ in source.chunks(1024):
            pass
        is_same_kind = (wanted.dtype.kind == "U") == (given.dtype.kind == "U")
        if not is_same_kind or (wanted[0].size != given[0].size and wanted.dtype.kind == "f"):
            raise ValueError(
                f"Its targets, such as {given[0].tolist()!r}, are unlike those for training, such "
                f"as {wanted[0].tolist()!r}."
            )
    except (ValueError, TypeError) as error:
        raise ValueError(f"The test split does not fit the training data. {error}") from error


def describe(scores: dict[str, float]) -> str:
    if "rmse" in scores:
        r2 = f", R2 {scores['r2']:.3f}" if "r2" in scores else ""
        return f"{'rmse':<14}{scores['rmse']:.5g} on {scores['rows']:,} test rows{r2}"
    return f"{'accuracy':<14}{scores['accuracy']:.2%} on {scores['rows']:,} test rows"
