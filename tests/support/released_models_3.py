"""Models of file format 3, as its release saved them: every kind of layer and of training state.

With that release first on the path, `python released_models_3.py FOLDER` writes the fixtures. They
stand for the files that users have, so they are written once and never again.
"""

import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import torch

import torch_bls
from tests.support.released_models_2 import (
    CODES,
    FITTED_ROWS,
    FRAME,
    IMAGES,
    NAMES,
    PRICES,
    ROWS,
    SERIES,
    TOKENS,
    VECTORS,
    WIDE,
    backbone,
)
from torch_bls.cloud import InProcessExecutor
from torch_bls.cloud.client.pool import WorkerPool
from torch_bls.sklearn import BLSClassifier, BLSRegressor

# The rows are those of format 2, rearranged without any arithmetic.
_row = np.arange(ROWS)
PICTURES = IMAGES.repeat(2, axis=2).repeat(2, axis=3)
RAGGED = np.where(np.arange(20) < 14 + _row[:, None, None] % 7, SERIES, np.float32("nan"))
SHOPS = FRAME.assign(town=FRAME.town.where((_row < 270) | (_row % 2 == 0), "Hull"))
RARE = VECTORS[:, 0] > 3.5

DATA = {
    "table": (FRAME, PRICES),
    "orthogonal": (VECTORS, NAMES),
    "sparse": (IMAGES, CODES),
    "columns": (WIDE, CODES),
    "busiest": (np.tile(WIDE, 8), CODES),
    "conv": (PICTURES, CODES),
    "dilated": (SERIES, NAMES),
    "ragged": (RAGGED, NAMES),
    "custom": (IMAGES, CODES),
    "tokens": (TOKENS, CODES),
    "multilabel": (VECTORS, (VECTORS[:, :3] > 1).astype(int)),
    "rare": (VECTORS, RARE),
    "late-levels": (SHOPS, NAMES),
    "stream": (VECTORS, CODES),
    "table-stream": (FRAME, PRICES),
    "layer-stream": (VECTORS, CODES),
    "rotation": (VECTORS, PRICES),
    "sharing": (VECTORS, CODES),
    "grown": (FRAME, NAMES),
}
WITHOUT_STATE = ("columns", "busiest", "ragged")  # their Gram matrices would take megabytes


def _settings(kind):
    from torch_bls.nn.dilated import SeriesConvLayer  # as that release has it

    options = {"kernel_size": 3, "pool": 3, "both_signs": True, "contrast": True}
    three_workers = WorkerPool([InProcessExecutor() for _ in range(3)])
    rotation = torch_bls.OutsourcedRidgeSolver(InProcessExecutor(), wire_bits=4)
    sharing = torch_bls.OutsourcedRidgeSolver(three_workers, protocol="sharing")
    return {
        "table": {"columns": {"id": "ignore"}, "gaps": ["unknown"]},
        "columns": {},
        "busiest": {},
        "ragged": {"features": "conv"},
        "conv": {"features": torch_bls.ConvFeatureLayer(1, 5, seed=0, **options)},
        "dilated": {"features": SeriesConvLayer(2, 20, 8, time_axis=1, seed=0)},
        "custom": {"features": backbone(kind)},
        "tokens": {"features": backbone(kind)},
        "multilabel": {"feature_nodes": 6, "task": "multilabel"},
        "orthogonal": {"feature_nodes": 6, "solver": torch_bls.LocalRidgeSolver("mixed")},
        "stream": {"feature_nodes": 6, "class_weight": "balanced"},
        "layer-stream": {"features": torch_bls.FeatureLayer(4, 6, activation="tanh", seed=0)},
        "rotation": {"feature_nodes": 6, "solver": rotation},
        "sharing": {"feature_nodes": 6, "solver": sharing},
    }.get(kind, {"feature_nodes": 6})


def _fit(kind):
    x, y = (part[:FITTED_ROWS] for part in DATA[kind])
    model = torch_bls.BLS(enhancement_nodes=8, seed=0, **_settings(kind))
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
        model.save(folder / f"{kind}.safetensors", training_state=kind not in WITHOUT_STATE)
        torch.save(model.state_dict(), folder / f"{kind}.state.pt")
        torch.save(model, folder / f"{kind}.whole.pt")
        expected[kind] = {
            "scores": model(held_out).double().numpy().round(6).tolist(),
            "predictions": model.predict(held_out).tolist(),
            "recipe": model.recipe,
        }
        if DATA[kind][1] is not PRICES:
            chances = model.predict_proba(held_out).double().numpy()
            expected[kind]["probabilities"] = chances.round(6).tolist()
    for estimator in _estimators():
        name = type(estimator).__name__
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(estimator))
        expected[name] = {"predictions": estimator.predict(FRAME[FITTED_ROWS:]).tolist()}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
