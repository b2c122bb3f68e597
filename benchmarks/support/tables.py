"""The real tables in $TORCH_BLS_DATA/tables, whose label column is `target`."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import accuracy_score, r2_score

NAMES = ("diamonds", "ames", "credit", "churn", "concrete", "penguins", "cells", "wages")


def read_table(name):
    frame = pd.read_csv(Path(os.environ.get("TORCH_BLS_DATA", "data"), "tables", f"{name}.csv"))
    y = frame.pop("target")
    return frame, y.to_numpy(float if pd.api.types.is_numeric_dtype(y) else str)


def split(rows, seed):
    """A shuffled 70/30 split."""
    order = np.random.default_rng(seed).permutation(rows)
    return order[: int(0.7 * rows)], order[int(0.7 * rows) :]


def by_hand(frame, train):
    """One-hot columns, and the training rows' medians in the gaps."""
    coded = pd.get_dummies(frame).astype(float)
    return coded.fillna(coded.iloc[train].median()).to_numpy()


def score(y, predicted):
    predicted = np.asarray(predicted)
    return (r2_score if y.dtype.kind == "f" else accuracy_score)(y, predicted)
