"""Learning by adding and fading: classes in turn, few shots, many wearers, and a turned sensor.

The images are CIFAR-10 at 64 x 64 through timm/resnet18.a1_in1k, which needs timm and a download.
Their features are kept in results/.
"""

import copy
import time
from pathlib import Path

import numpy as np
import torch

import torch_bls
from benchmarks.support import data
from benchmarks.support.output import header, row
from benchmarks.support.parts import run_parts
from benchmarks.support.solvers import use_one_thread
from benchmarks.wearables import LAST_BASIC_ACTIVITY, turned

SIDE = 64
PROJECTED = 5000  # nodes of the random head, as many as our enhancement nodes
PUBLIC_WEARERS = (1, 3)
# Layers that the first task's classes hardly shape. They were chosen on held-out training rows.
PLAIN = {
    "features": "orthogonal",
    "feature_nodes": 512,
    "normalise": "shared",
    "enhancement_activation": "relu",
    "solver": torch_bls.LocalRidgeSolver("mixed"),
}


@torch.no_grad()
def resnet_features() -> data.Split:
    path = Path("results", "cifar10-resnet18.pt")
    if not path.exists():
        import timm

        resnet = timm.create_model("hf_hub:timm/resnet18.a1_in1k", pretrained=True, num_classes=0)
        resnet = resnet.eval().to(memory_format=torch.channels_last)

        def features(images):
            large = (
                torch.nn.functional.interpolate(x, SIDE, mode="bilinear") for x in images.split(100)
            )
            return torch.cat([resnet((x - 0.45) / 0.225) for x in large])

        x, y, test_x, test_y = data.cifar()
        path.parent.mkdir(exist_ok=True)
        torch.save((features(x), y, features(test_x), test_y), path)
    return data.Split(*torch.load(path))


def random_head(split: data.Split) -> float:
    """RanPAC's, after McDonnell and others. Its ridge is tuned on a fifth of the training rows."""
    weight = torch.randn(split.x.shape[1], PROJECTED, generator=torch.Generator().manual_seed(0))
    H = (split.x @ weight).relu()
    Y = torch.eye(10)[split.y]
    cut = len(H) * 4 // 5
    parts = [
        ((H[rows].T @ H[rows]).double(), (H[rows].T @ Y[rows]).double())
        for rows in (slice(cut), slice(cut, None))
    ]

    def accuracy(gram, rhs, ridge, H, y):
        factor = torch.linalg.cholesky(gram + ridge * torch.eye(PROJECTED))
        return float(
            ((H @ torch.cholesky_solve(rhs, factor).float()).argmax(1) == y).double().mean()
        )

    ridges = 10.0 ** np.arange(3, 9)
    best = max(ridges, key=lambda ridge: accuracy(*parts[0], ridge, H[cut:], split.y[cut:]))
    return accuracy(*map(torch.add, *parts), best, (split.test_x @ weight).relu(), split.test_y)


def tasks() -> None:
    split = resnet_features()
    header("Five tasks of two classes", "Accuracy", "CPU time")
    start = time.process_time()
    joint = torch_bls.fit(split.train, seed=0, progress=False)
    row("A joint fit", f"{split.accuracy(joint):.1%}", f"{time.process_time() - start:.1f} s")
    for name, options in (("`keep_rows=False`", {}), ("The same, with plain layers", PLAIN)):
        model = torch_bls.BLS(keep_rows=False, seed=0, **options)
        start = time.process_time()
        for task in range(5):
            is_taught = split.y // 2 == task
            model.partial_fit((split.x[is_taught], split.y[is_taught]), progress=False)
        seconds = time.process_time() - start
        row(name, f"{split.accuracy(model):.1%}", f"{seconds:.1f} s")
    row("A random projection and a tuned ridge", f"{random_head(split):.1%}", "")


def shots() -> None:
    x, y, test_x, test_y = resnet_features()
    base = torch.nonzero(y < 6)[:3600, 0]
    few = torch.cat([torch.nonzero(y == label)[:5, 0] for label in range(6, 10)])

    def predicted_with(options):
        model = torch_bls.BLS(class_weight="balanced", seed=0, **options)
        model.fit((x[base], y[base]), progress=False)
        return model.partial_fit((x[few], y[few])).predict(test_x)

    taught = torch.cat([base, few])
    means = torch.stack([x[taught][y[taught] == label].mean(dim=0) for label in range(10)])
    header("Six classes, then four of five rows", "All", "The six", "The four")
    for name, predicted in [
        ('`class_weight="balanced"`', predicted_with({})),
        ("The same, with plain layers", predicted_with(PLAIN)),
        ("The nearest class mean", torch.cdist(test_x, means).argmin(dim=1)),
    ]:
        hits = (predicted == test_y).double()
        row(name, *(f"{part.mean():.1%}" for part in (hits, hits[test_y < 6], hits[test_y >= 6])))


def windows():
    x, y, wearer = data.wearables()
    is_new = np.isin(wearer, data.TEST_WEARERS)
    is_basic = y <= LAST_BASIC_ACTIVITY
    train = is_basic & ~is_new
    test = is_basic & is_new
    return data.Split(*map(torch.from_numpy, (x[train], y[train], x[test], y[test]))), wearer[train]


def wearers() -> None:
    split, wearer = windows()
    x, y = split.train
    is_public = np.isin(wearer, PUBLIC_WEARERS)
    model = torch_bls.fit((x[is_public], y[is_public]), seed=0, progress=False)
    others = np.unique(wearer[~is_public])
    total = sum(model.summarise((x[wearer == each], y[wearer == each])) for each in others)
    pooled = model.summarise((x[~is_public], y[~is_public]))
    header("Wearers", "Accuracy on new ones", "Off the pooled rows' weights")
    row("The two that set the layers", f"{split.accuracy(model):.1%}", "")
    expected = model.fit_summary(pooled).weight
    difference = (model.fit_summary(total).weight - expected).norm() / expected.norm()
    row(f"{len(others)} others' summaries", f"{split.accuracy(model):.1%}", f"{difference:.0e}")


def sensor() -> None:
    split, _ = windows()
    later = split._replace(test_x=torch.from_numpy(turned(split.test_x.numpy())))
    places = np.random.default_rng(0).permutation(len(split.y))[:300]
    new = (turned(split.x.numpy()[places]), split.y[places])
    first = torch_bls.fit(split.train, seed=0, progress=False)
    header("A sensor turned by 90°", "Accuracy on new wearers")
    row("Before any new window", f"{later.accuracy(first):.1%}")
    for decay in (1.0, 0.1, 0.001):
        model = copy.deepcopy(first).partial_fit(new, decay=decay)
        row(f"300 new windows, `decay={decay:g}`", f"{later.accuracy(model):.1%}")


PARTS = {"tasks": tasks, "shots": shots, "wearers": wearers, "sensor": sensor}


def main() -> None:
    use_one_thread()
    run_parts(__doc__, PARTS)


if __name__ == "__main__":
    main()
