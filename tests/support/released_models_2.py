"""Models of file format 2, as its release saved them: every kind of layer, and a raw table.

With that release on the path, `python released_models_2.py FOLDER` writes the fixtures. They stand
for the files that users have, so they are written once and never again.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import nn

import torch_bls
from torch_bls.cloud import InProcessExecutor
from torch_bls.sklearn import BLSClassifier, BLSRegressor

ROWS, FITTED_ROWS = 330, 300

# Stored, since arithmetic differs in its last bit between processors, and add_nodes would notice.
_inputs = np.load(Path(__file__).parents[1] / "fixtures/release-2/inputs.npz")
VECTORS = _inputs["vectors"]
WIDE = _inputs["wide"]
IMAGES = _inputs["images"]
SERIES = _inputs["series"]
TOKENS = _inputs["tokens"]
PRICES = _inputs["prices"]
CODES = np.arange(ROWS) % 3
NAMES = np.array(["ash", "birch", "cedar"])[CODES]
_moments = pd.Timestamp("2020-01-01") + pd.to_timedelta(_inputs["hours"], unit="h")
FRAME = pd.DataFrame(
    {
        "area": _inputs["area"],
        "age": _inputs["age"],
        "town": _inputs["town"],
        "zip": np.array(["007", "020", "113"])[CODES],
        "sold": [f"{moment.isoformat()}+05:00" for moment in _moments],
        "listed": _moments.tz_localize("UTC").tz_convert("America/New_York"),
        "slashed": [moment.strftime("%Y/%m/%d") for moment in _moments],
        "id": [f"house-{row}" for row in range(ROWS)],
    }
)

DATA = {
    "table": (FRAME, PRICES),
    "orthogonal": (VECTORS, NAMES),
    "sparse": (IMAGES, CODES),
    "columns": (WIDE, CODES),
    "conv": (IMAGES, CODES),
    "series": (SERIES, NAMES),
    "custom": (IMAGES, CODES),
    "tokens": (TOKENS, CODES),
    "multilabel": (VECTORS, (VECTORS[:, :3] > 1).astype(int)),
    "stream": (VECTORS, CODES),
    "grown": (FRAME, NAMES),
}
WITHOUT_STATE = ("columns",)  # its Gram matrix would take megabytes


def backbone(kind):
    if kind == "tokens":
        return nn.Sequential(nn.Embedding(7, 2), nn.Flatten())
    return nn.Sequential(nn.Flatten(), nn.Linear(36, 6), nn.ReLU()) if kind == "custom" else None


def _settings(kind):
    from torch_bls.nn.series import SeriesFeatureLayer  # as that release has it

    options = {"kernel_size": 3, "pool": 2, "stride": 2, "both_signs": True, "deskew": True}
    return {
        "table": {},
        "columns": {},
        "conv": {"features": torch_bls.ConvFeatureLayer(1, 2, seed=0, **options)},
        "series": {"features": SeriesFeatureLayer(2, 20, 4, seed=0)},
        "custom": {"features": backbone(kind)},
        "tokens": {"features": backbone(kind)},
        "multilabel": {"feature_nodes": 6, "task": "multilabel"},
        "orthogonal": {"feature_nodes": 6, "solver": torch_bls.LocalRidgeSolver("mixed")},
        "stream": {"feature_nodes": 6, "class_weight": "balanced"},
    }.get(kind, {"feature_nodes": 6})


def _fit(kind):
    data = tuple(part[:FITTED_ROWS] for part in DATA[kind])
    model = torch_bls.BLS(enhancement_nodes=8, seed=0, **_settings(kind))
    (model.partial_fit if kind == "stream" else model.fit)(data)
    if kind == "grown":
        model.add_nodes(data, feature_nodes=3, enhancement_nodes=4)
        model.add_nodes(data, enhancement_nodes=2)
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
    torch.manual_seed(0)
    expected = {}
    for kind, (x, _) in DATA.items():
        model, held_out = _fit(kind), x[FITTED_ROWS:]
        model.save(folder / f"{kind}.safetensors", training_state=kind not in WITHOUT_STATE)
        torch.save(model.state_dict(), folder / f"{kind}.state.pt")
        torch.save(model, folder / f"{kind}.whole.pt")
        expected[kind] = {
            "scores": model(held_out).double().numpy().round(6).tolist(),
            "predictions": model.predict(held_out).tolist(),
            "recipe": model.recipe,
        }
        if kind != "table":
            chances = model.predict_proba(held_out).double().numpy()
            expected[kind]["probabilities"] = chances.round(6).tolist()
    for estimator in _estimators():
        name = type(estimator).__name__
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(estimator))
        expected[name] = {"predictions": estimator.predict(FRAME[FITTED_ROWS:]).tolist()}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
