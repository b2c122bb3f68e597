"""Models of file format 4, as its release saved them: with rules, text, a mirror and intervals.

With that release first on the path, `python released_models_4.py FOLDER` writes the fixtures. They
stand for the files that users have, so they are written once and never again.
"""

import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torch_bls
from tests.support.released_models_2 import (
    CODES,
    FRAME,
    IMAGES,
    NAMES,
    PRICES,
    ROWS,
    SERIES,
    VECTORS,
    backbone,
)
from tests.support.released_models_3 import PICTURES, SHOPS
from torch_bls.cloud import InProcessExecutor
from torch_bls.cloud.client.pool import WorkerPool
from torch_bls.sklearn import BLSClassifier, BLSRegressor

FITTED_ROWS = -30  # all but the last, since rules need far more rows than the other kinds

# All arithmetic is on whole numbers, so that every processor makes the same rows.
_row = np.arange(2430)
_steps = _row[:, None] * [37, 59, 83] % [101, 103, 107]
_WORDS = np.array(["late", "fine", "lost", "again", "very", "parcel", "box"])
NOTES = pd.DataFrame(
    {
        "note": [" ".join(_WORDS[[row % 3, 3 + row % 4, row % 7, 5, row % 5]]) for row in _row],
        "title": [" ".join(_WORDS[[row % 2, 6, row * row % 7]]) for row in _row],
        "a": _steps[:, 0],
    }
)
STEPS = pd.DataFrame(_steps, columns=list("abc")).assign(town=np.array(["Bath", "Hull"])[_row % 2])
STEPS.loc[2400::2, "town"] = "York"
HEIGHTS = 30.0 * (_steps > 30).all(axis=1) + _row * _row % 11
DAYS = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=ROWS), "a": _steps[:ROWS, 0]})
DATA = {
    "rules": (STEPS, HEIGHTS),
    "rules-and-text": (NOTES.assign(b=STEPS.b, c=STEPS.c), HEIGHTS > 20),
    "text": (NOTES[:ROWS], NAMES),
    "mirror": (PICTURES, CODES),
    "table": (FRAME, PRICES),
    "trend": (DAYS, (_row + _row * _row % 47)[:ROWS].astype(float)),
    "nearly-linear": (VECTORS, _steps[:ROWS, 1] > 50),
    "dilated": (SERIES, NAMES),
    "custom": (IMAGES, CODES),
    "multilabel": (VECTORS, (VECTORS[:, :3] > 1).astype(int)),
    "late-levels": (SHOPS, NAMES),
    "stream": (VECTORS, CODES),
    "table-stream": (FRAME, PRICES),
    "rotation": (VECTORS, PRICES),
    "sharing": (VECTORS, CODES),
    "grown": (NOTES[:ROWS], PRICES),
}
_TEXTS = {"note": "text", "title": "text"}


def _settings(kind):
    from torch_bls.nn.dilated import SeriesConvLayer  # as that release has it

    options = {"kernel_size": 3, "pool": 3, "both_signs": True, "contrast": True, "mirror": True}
    three_workers = WorkerPool([InProcessExecutor() for _ in range(3)])
    rotation = torch_bls.OutsourcedRidgeSolver(InProcessExecutor(), wire_bits=4)
    sharing = torch_bls.OutsourcedRidgeSolver(three_workers, protocol="sharing")
    return {
        "rules": {"feature_nodes": 6, "enhancement_nodes": 128},
        "rules-and-text": {"feature_nodes": 6, "enhancement_nodes": 128, "columns": _TEXTS},
        "text": {"feature_nodes": 6, "columns": _TEXTS},
        "grown": {"feature_nodes": 6, "columns": _TEXTS},
        "mirror": {"features": torch_bls.ConvFeatureLayer(1, 5, seed=0, **options)},
        "table": {"columns": {"id": "ignore"}, "gaps": ["unknown"]},
        "dilated": {"features": SeriesConvLayer(2, 20, 8, time_axis=1, seed=0)},
        "custom": {"features": backbone(kind)},
        "multilabel": {"feature_nodes": 6, "task": "multilabel"},
        "stream": {"feature_nodes": 6, "class_weight": "balanced"},
        "rotation": {"feature_nodes": 6, "solver": rotation},
        "sharing": {"feature_nodes": 6, "solver": sharing},
    }.get(kind, {"feature_nodes": 6})


def _fit(kind):
    x, y = (part[:FITTED_ROWS] for part in DATA[kind])
    model = torch_bls.BLS(**{"enhancement_nodes": 8, "seed": 0, **_settings(kind)})
    if kind.endswith("stream"):
        return model.partial_fit((x, y))
    if kind == "late-levels":
        return model.fit((x[:270], y[:270])).partial_fit((x[270:], y[270:]))
    model.fit((x, y))
    if kind == "grown":
        model.add_nodes((x, y), feature_nodes=3, enhancement_nodes=4)
        model.add_nodes((x, y), enhancement_nodes=2)
    return model


def _estimators():
    settings = {"feature_nodes": 6, "enhancement_nodes": 8, "random_state": 0}
    solver = torch_bls.OutsourcedRidgeSolver(InProcessExecutor(), wire_bits=16)
    rows = FRAME[:FITTED_ROWS]
    return [
        BLSClassifier(**settings).partial_fit(rows, NAMES[:FITTED_ROWS], classes=NAMES[:3]),
        BLSRegressor(solver=solver, **settings).fit(rows, PRICES[:FITTED_ROWS]),
    ]


def write(folder):
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    expected = {}
    for kind, (x, _) in DATA.items():
        model = _fit(kind)
        held_out = x[FITTED_ROWS:]
        model.save(folder / f"{kind}.safetensors", training_state=True)
        torch.save(model.state_dict(), folder / f"{kind}.state.pt")
        torch.save(model, folder / f"{kind}.whole.pt")
        expected[kind] = {
            "scores": model(held_out).double().numpy().round(6).tolist(),
            "predictions": model.predict(held_out).tolist(),
            "recipe": model.recipe,
        }
        if hasattr(model.readout, "probabilities"):
            chances = model.predict_proba(held_out).double().numpy()
            expected[kind]["probabilities"] = chances.round(6).tolist()
        else:
            bounds = torch.stack(model.predict_interval(held_out)).numpy()
            expected[kind]["intervals"] = bounds.round(6).tolist()
    for estimator in _estimators():
        name = type(estimator).__name__
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(estimator))
        expected[name] = {"predictions": estimator.predict(FRAME[FITTED_ROWS:]).tolist()}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
