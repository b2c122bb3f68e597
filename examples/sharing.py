"""MNIST through three workers, none of which alone learns anything but the sizes.

These three run on this machine, which shows the mechanism and hides nothing from its owner.
For privacy, connect to three that belong to different operators, as configs/sharing.toml does.
"""

import argparse
import os

from torchvision.datasets import MNIST

import torch_bls

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--root", default=os.environ.get("TORCH_BLS_DATA", "data"))
parser.add_argument("--enhancement-nodes", type=int, default=1000)
arguments = parser.parse_args()

train, test = (MNIST(arguments.root, train, download=True) for train in (True, False))
with torch_bls.spawn_cloud(workers=3) as cloud:
    model = torch_bls.fit(
        (train.data, train.targets),
        enhancement_nodes=arguments.enhancement_nodes,
        solver=torch_bls.OutsourcedRidgeSolver(cloud, protocol="sharing"),
        seed=0,
    )
print(model.report)
print(f"accuracy {(model.predict(test.data) == test.targets).double().mean():.2%}")
