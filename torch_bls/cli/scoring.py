"""How well a model does on labelled data."""

import math
import warnings
from typing import Any

import numpy as np

from torch_bls.cli.answers import Answers
from torch_bls.data.feed import Feed
from torch_bls.data.source import Source

Scores = dict[str, Any]  # as `--json` prints them


def score(answers: Answers) -> Scores:
    from sklearn import metrics  # here, since it takes a second to import

    by_task = {"classification": _of_classes, "multilabel": _of_labels, "regression": _of_values}
    with warnings.catch_warnings():
        # scikit-learn doubts that many classes in few rows are classes.
        warnings.simplefilter("ignore", UserWarning)
        scores = by_task[answers.task](answers, metrics)
    return {"rows": len(answers.truth), **scores, "split": answers.role}


def _of_classes(answers: Answers, metrics: Any) -> Scores:
    truth = answers.truth
    counts = np.bincount(truth)
    scores = {
        "accuracy": float(metrics.accuracy_score(truth, answers.predicted)),
        "baseline": float(counts.max() / len(truth)),
        "commonest": answers.labels[counts.argmax()],
    }
    if answers.leaning is not None and np.unique(truth).tolist() == [0, 1]:
        scores["auc"] = float(metrics.roc_auc_score(truth, answers.leaning))
    present = np.union1d(truth, answers.predicted)
    precision, recall, _, rows = metrics.precision_recall_fscore_support(
        truth, answers.predicted, labels=present, zero_division=np.nan
    )
    labels = [answers.labels[code] for code in present]
    scores["classes"] = list(map(_class_scores, labels, rows, recall, precision))
    return scores


def _of_labels(answers: Answers, metrics: Any) -> Scores:
    """The accuracy is the share of right answers, over every label of every row."""
    truth = answers.truth
    shares = truth.mean(axis=0)
    # scikit-learn takes a single column for two classes, of which the second is the label.
    columns = [1] if truth.shape[1] == 1 else None
    precision, recall, _, rows = metrics.precision_recall_fscore_support(
        truth, answers.predicted, labels=columns, zero_division=np.nan
    )
    return {
        "accuracy": 1 - float(metrics.hamming_loss(truth, answers.predicted)),
        "baseline": float(np.maximum(shares, 1 - shares).mean()),
        "classes": list(map(_class_scores, answers.labels, rows, recall, precision)),
    }


def _of_values(answers: Answers, metrics: Any) -> Scores:
    truth = answers.truth
    error = float(metrics.mean_squared_error(truth, answers.predicted))
    variance = float(truth.var(axis=0).mean())
    scores = {"rmse": error**0.5}
    if variance:
        scores["r2"] = 1 - error / variance
    scores["mae"] = float(metrics.mean_absolute_error(truth, answers.predicted))
    scores["baseline"] = variance**0.5
    return scores


def _class_scores(label: Any, rows: int, recall: float, precision: float) -> Scores:
    """A share of no rows is None, since JSON has no NaN."""
    scores = {"label": label, "rows": int(rows)}
    for name, share in (("recall", recall), ("precision", precision)):
        scores[name] = None if math.isnan(share) else float(share)
    return scores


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
