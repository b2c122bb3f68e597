"""A plain training script: MNIST from torchvision, solved on this machine."""

import argparse
import os

from torch.utils.data import DataLoader
from torchvision.datasets import MNIST
from torchvision.transforms import ToTensor

import torch_bls

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--root", default=os.environ.get("TORCH_BLS_DATA", "data"))
parser.add_argument("--enhancement-nodes", type=int)
arguments = parser.parse_args()

train = MNIST(arguments.root, train=True, transform=ToTensor(), download=True)
test = MNIST(arguments.root, train=False, transform=ToTensor(), download=True)

loader = DataLoader(train, batch_size=1000)
model = torch_bls.fit(loader, enhancement_nodes=arguments.enhancement_nodes, seed=0)

correct = 0
for x, y in DataLoader(test, batch_size=1000):
    correct += int((model(x).argmax(dim=1) == y).sum())
print(f"accuracy {correct / len(test):.2%}")
