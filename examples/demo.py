"""Train on MNIST through a spawned worker, and show what that cost and how it was verified."""

import contextlib
import io
import os
import socket
import sys

import torch
from torch.utils.data import DataLoader, TensorDataset
from torchvision.datasets import MNIST
from torchvision.transforms import ToTensor

import torch_bls


def mnist():
    root = os.environ.get("TORCH_BLS_DATA") or "data"
    socket.setdefaulttimeout(10)  # a network that drops packets would stall the download for ever
    try:
        with contextlib.redirect_stdout(io.StringIO()):  # torchvision reports each failed mirror
            return [MNIST(root, train, ToTensor(), download=True) for train in (True, False)]
    finally:
        socket.setdefaulttimeout(None)


def digits():
    from sklearn.datasets import load_digits

    bunch = load_digits()
    x, y = torch.tensor(bunch.images), torch.tensor(bunch.target)
    return TensorDataset(x[:1400], y[:1400]), TensorDataset(x[1400:], y[1400:])


try:
    train, test = mnist()
except (RuntimeError, OSError):
    print("MNIST is neither in TORCH_BLS_DATA nor downloadable: using scikit-learn's digits.")
    train, test = digits()
sys.stdout.flush()

with torch_bls.spawn_cloud() as cloud:
    solver = torch_bls.OutsourcedRidgeSolver(cloud)
    loader = DataLoader(train, batch_size=1000)
    model = torch_bls.fit(loader, solver=solver, gram_rows="auto", seed=0)

correct = sum(int((model.predict(x) == y).sum()) for x, y in DataLoader(test, batch_size=1000))
print(f"accuracy      {correct / len(test):.2%} on {len(test):,} test images")
print(model.report)
