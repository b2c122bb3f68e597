"""MNIST through a pretrained ResNet-18, loaded by name. It needs timm: pip install timm"""

import argparse
import os

import timm
from torch.utils.data import Subset
from torchvision import datasets, transforms

import torch_bls

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--root", default=os.environ.get("TORCH_BLS_DATA", "data"))
parser.add_argument("--rows", type=int, default=1000, help="to train on, and to test on")
arguments = parser.parse_args()

backbone = timm.create_model("hf_hub:timm/resnet18.a1_in1k", pretrained=True, num_classes=0)
scale = transforms.Normalize(backbone.pretrained_cfg["mean"], backbone.pretrained_cfg["std"])
prepare = transforms.Compose(
    [transforms.Resize(64), transforms.Grayscale(3), transforms.ToTensor(), scale]
)
train, test = (datasets.MNIST(arguments.root, t, prepare, download=True) for t in (True, False))
rows = range(arguments.rows)

model = torch_bls.fit(Subset(train, rows), features=backbone, seed=0)
right = model.predict(Subset(test, rows)) == test.targets[rows]
print(f"accuracy {right.double().mean():.2%}")
