"""The features of a pretrained ResNet-18 on MNIST, under BLS and under tuned logistic regression.

It needs timm, and downloads timm/resnet18.a1_in1k.
"""

import argparse

import timm
import torch
from sklearn.linear_model import LogisticRegressionCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torch_bls
from benchmarks.support.data import mnist
from benchmarks.support.output import header, row

SIDE = 64


@torch.no_grad()
def features(backbone: torch.nn.Module, images: torch.Tensor) -> torch.Tensor:
    resized = (torch.nn.functional.interpolate(x, SIDE, mode="bilinear") for x in images.split(100))
    return torch.cat([backbone(((x - 0.45) / 0.225).expand(-1, 3, -1, -1)) for x in resized])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5000, help="to train on, and to test on")
    rows, data = parser.parse_args().rows, mnist()
    backbone = timm.create_model("hf_hub:timm/resnet18.a1_in1k", pretrained=True, num_classes=0)
    backbone = backbone.eval().to(memory_format=torch.channels_last)
    x, test_x = (features(backbone, images[:rows]) for images in (data.x, data.test_x))
    header("Rows", "Default BLS", "Logistic regression, tuned")
    for count in (rows // 5, rows):
        tuned = LogisticRegressionCV(Cs=[0.01, 0.1, 1, 10], cv=3, max_iter=300)
        models = (
            torch_bls.fit((x[:count], data.y[:count]), seed=0),
            make_pipeline(StandardScaler(), tuned).fit(x[:count], data.y[:count]),
        )
        right = (torch.as_tensor(model.predict(test_x)) == data.test_y[:rows] for model in models)
        row(f"{count:,}", *(f"{hits.double().mean():.2%}" for hits in right))


if __name__ == "__main__":
    main()
