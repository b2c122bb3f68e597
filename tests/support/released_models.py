"""Models that the tests keep as each release saved them.

With a release on the path, `python released_models.py FOLDER` writes its fixtures. They stand for
the files that users have, so those of a release are written once and never again.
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
from torch_bls.sklearn import BLSClassifier, BLSRegressor

# Stored, since arithmetic differs in its last bit between processors, and add_nodes would notice.
_inputs = np.load(Path(__file__).parents[1] / "fixtures/release-1/inputs.npz")
TABLE = _inputs["table"]
IMAGES = _inputs["images"]
TOKENS = _inputs["tokens"]
VALUES = _inputs["values"]
CODES = np.arange(90) % 3
NAMES = np.array(["ash", "birch", "cedar"])[CODES]
FRAME = pd.DataFrame(TABLE, columns=list("abcd"))
FITTED_ROWS = 60


def backbone(kind):
    if kind == "tokens":
        return nn.Sequential(nn.Embedding(7, 2), nn.Flatten())
    return nn.Sequential(nn.Flatten(), nn.Linear(36, 6), nn.ReLU()) if kind == "custom" else None


DATA = {
    "strings": (TABLE, NAMES),
    "regression": (TABLE, VALUES),
    "mixed": (TABLE, CODES),
    "frame": (FRAME, CODES),
    "conv": (IMAGES, CODES),
    "custom": (IMAGES, CODES),
    "tokens": (TOKENS, CODES),
    "grown": (IMAGES, NAMES),
}


def _fit(kind):
    data = tuple(part[:FITTED_ROWS] for part in DATA[kind])
    settings = {"feature_nodes": 6} if backbone(kind) is None else {"features": backbone(kind)}
    if kind == "conv":
        settings = {"features": torch_bls.ConvFeatureLayer(1, 2, kernel_size=3, pool=2, seed=0)}
    if kind == "mixed":
        settings["solver"] = torch_bls.LocalRidgeSolver("mixed")
    model = torch_bls.fit(data, enhancement_nodes=8, seed=0, **settings)
    if kind == "grown":
        model.add_nodes(data, feature_nodes=3, enhancement_nodes=4)
        model.add_nodes(data, enhancement_nodes=2)
    return model


def write(folder):
    torch.manual_seed(0)
    expected = {}
    for kind, (x, _) in DATA.items():
        model = _fit(kind)
        model.save(folder / f"{kind}.safetensors", training_state=True)
        torch.save(model.state_dict(), folder / f"{kind}.state.pt")
        torch.save(model, folder / f"{kind}.whole.pt")
        held_out = x[FITTED_ROWS:]
        expected[kind] = {
            "scores": model(held_out).double().numpy().round(6).tolist(),
            "predictions": model.predict(held_out).tolist(),
        }
    solver = torch_bls.LocalRidgeSolver()
    solver.solve(TABLE, VALUES, ridge=1)  # so that it carries a report
    settings = {"feature_nodes": 6, "enhancement_nodes": 8, "random_state": 0, "solver": solver}
    for estimator, y in ((BLSClassifier(**settings), NAMES), (BLSRegressor(**settings), VALUES)):
        name = type(estimator).__name__
        estimator.fit(FRAME[:FITTED_ROWS], y[:FITTED_ROWS])
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(estimator))
        expected[name] = {"predictions": estimator.predict(FRAME[FITTED_ROWS:]).tolist()}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
