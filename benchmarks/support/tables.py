"""The real tables in $TORCH_BLS_DATA/tables and large-tables, labelled in `target`."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import accuracy_score, r2_score

NAMES = ("diamonds", "ames", "credit", "churn", "concrete", "penguins", "cells", "wages")

LARGE_NAMES = ("adult", "covertype", "electricity", "bike_sharing", "house_sales", "kin8nm", "pol")
_LARGE_CLASSES = LARGE_NAMES[:3]


def read_table(name):
    file = f"large-tables/{name}.csv.gz" if name in LARGE_NAMES else f"tables/{name}.csv"
    frame = pd.read_csv(Path(os.environ.get("TORCH_BLS_DATA", "data"), file))
    y = frame.pop("target")
    is_quantity = pd.api.types.is_numeric_dtype(y) and name not in _LARGE_CLASSES
    return frame, y.to_numpy(float if is_quantity else str)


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
