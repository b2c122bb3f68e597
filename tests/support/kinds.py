"""Small problems of every kind of input and task."""

import numpy as np
import pandas as pd

ROWS = 420
KINDS = ["classes", "names", "values", "labels", "table", "text", "images", "series"]


def problem(kind, seed=0):
    """x, y and the options of a small model."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(ROWS, 5)).astype("f4")
    classes = x[:, :3].argmax(axis=1)
    options = {"enhancement_nodes": 40, "seed": 0}
    if kind in ("classes", "names", "values", "labels"):
        y = {
            "classes": classes,
            "names": np.array(["oak", "ash", "elm"])[classes],
            "values": np.c_[np.sin(x[:, 0]), x[:, 1] * 50] + 0.1 * rng.normal(size=(ROWS, 2)),
            "labels": x[:, :3] > 0,
        }[kind]
        task = "multilabel" if kind == "labels" else "auto"
        return x, y, {**options, "feature_nodes": 5, "task": task}
    if kind == "table":
        table = pd.DataFrame({"size": x[:, 0], "shop": np.array(list("abc"))[classes]})
        table["day"] = pd.Timestamp("2021-01-01") + pd.to_timedelta(np.arange(ROWS), "D")
        return table, x[:, 0] + classes + 0.3 * rng.normal(size=ROWS), options
    if kind == "text":
        words = np.array([f"word{letter}" for letter in "abcdefghijkl"])
        texts = [" ".join([words[each], *rng.choice(words, 5)]) for each in classes]
        return pd.DataFrame({"note": texts}), classes, {**options, "columns": {"note": "text"}}
    shape = (1, 8, 8) if kind == "images" else (2, 24)
    patterns = np.random.default_rng(0).normal(size=(3, *shape))
    x = (patterns[classes] + rng.normal(size=(ROWS, *shape))).astype("f4")
    return x, classes, {**options, "features": "conv"}


def part(x, places):
    return x.iloc[places] if isinstance(x, pd.DataFrame) else x[places]
