"""An outsourced fit on scikit-learn's digits, exported for predict_on_device.py."""

import numpy as np
from sklearn.datasets import load_digits

import torch_bls

x, y = load_digits(return_X_y=True)
x = x.astype(np.float32)

with torch_bls.spawn_cloud(transport="http") as cloud:
    solver = torch_bls.OutsourcedRidgeSolver(cloud)
    model = torch_bls.fit((x[:1500], y[:1500]), enhancement_nodes=1000, solver=solver, seed=0)

model.export_onnx("digits.onnx")
np.savez("digits.npz", x=x[1500:], y=y[1500:])
