"""The benchmarks' data, in memory, with pixels from 0 to 1."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torch_bls

ROOT = Path(os.environ.get("TORCH_BLS_DATA", "data"))


class Split(NamedTuple):
    x: Tensor
    y: Tensor
    test_x: Tensor
    test_y: Tensor

    @property
    def train(self) -> tuple[Tensor, Tensor]:
        return self.x, self.y

    def head(self, rows: int) -> "Split":
        return self._replace(x=self.x[:rows], y=self.y[:rows])

    def held_out(self, rows: int = 10_000) -> "Split":
        """The last training rows in place of the test split, for anything that informs a choice."""
        return Split(self.x[:-rows], self.y[:-rows], self.x[-rows:], self.y[-rows:])

    def repeated(self, rows: int) -> list[tuple[Tensor, Tensor]]:
        """Batches that go round the training rows until there are `rows`."""
        return [self.head(rows - low).train for low in range(0, rows, len(self.x))]

    def accuracy(self, model: torch_bls.BLS) -> float:
        return float((model.predict(self.test_x) == self.test_y).double().mean())


class Jittered:
    """So many rows in batches: each training image, among shifted and turned copies of it."""

    def __init__(self, data: Split, rows: int, degrees: float = 10, pixels: float = 1.5) -> None:
        self.data = data
        self.rows = rows
        self.reach = torch.tensor([degrees * torch.pi / 180, *[2 * pixels / data.x.shape[-1]] * 2])

    def __iter__(self):
        draw = torch.Generator().manual_seed(0)
        count = len(self.data.y)
        for low in range(0, self.rows, 1000):
            numbers = torch.arange(low, min(low + 1000, self.rows))
            places = numbers % count
            is_copy = (numbers // count + places) % (self.rows // count) > 0
            motion = (2 * torch.rand(len(places), 3, generator=draw) - 1) * self.reach
            yield moved(self.data.x[places], *motion.T * is_copy), self.data.y[places]


def moved(x: Tensor, angle: Tensor, right: Tensor, down: Tensor) -> Tensor:
    """Each image turned, and shifted by so many halves of its side."""
    cos, sin = angle.cos(), angle.sin()
    motion = torch.stack([cos, -sin, right, sin, cos, down], dim=1).view(-1, 2, 3)
    grid = torch.nn.functional.affine_grid(motion, list(x.shape), align_corners=False)
    return torch.nn.functional.grid_sample(x, grid, align_corners=False)


def mnist() -> Split:
    from torchvision.datasets import MNIST

    train, test = (MNIST(ROOT, train=flag, download=True) for flag in (True, False))
    return Split(train.data[:, None] / 255, train.targets, test.data[:, None] / 255, test.targets)


def cifar() -> Split:
    """The part of CIFAR-10 in cifar10/train.npz and test.npz, as `x` in bytes and `y`."""
    parts = []
    for split in ("train", "test"):
        arrays = np.load(ROOT / "cifar10" / f"{split}.npz")
        order = np.random.default_rng(0).permutation(len(arrays["y"]))
        parts += [torch.tensor(arrays["x"][order]) / 255, torch.tensor(arrays["y"][order]).long()]
    return Split(*parts)


IMAGES = {"mnist": mnist, "cifar10": cifar}


def norb_subset() -> Split | None:
    """Humans against trucks as 24 x 24 stereo pairs, from github.com/ferhatelmas/pcml."""
    from scipy.io import loadmat

    path = ROOT / "norb" / "norb_binary.mat"
    if not path.exists():
        return None
    arrays, parts = loadmat(path), []
    for split in ("train", "test"):
        pairs = np.stack([arrays[f"{split}_{eye}_s"].T for eye in ("left", "right")], axis=1)
        parts.append(torch.tensor(pairs).reshape(-1, 2, 24, 24) / 255)
        parts.append(torch.tensor(arrays[f"{split}_cat_s"].ravel()).long())
    return Split(*parts)


TEST_WEARERS = (2, 4, 9, 10, 12, 13, 18, 20, 24)


def wearables(stride: int = 64) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Windows of (channels, 128 steps) from wearables/hapt.npz in the order of their recording,
    with each one's activity and wearer. The data is by Reyes-Ortiz and others."""
    arrays = np.load(ROOT / "wearables" / "hapt.npz")
    x, activity, recording = (arrays[name] for name in ("x", "activity", "recording"))
    first = np.arange(0, len(x) - 128, stride)
    last = first + 127
    is_whole = (activity[first] == activity[last]) & (recording[first] == recording[last])
    first = first[is_whole & (activity[first] > 0)]
    windows = x[first[:, None] + np.arange(128)].transpose(0, 2, 1).astype(np.float32)
    return windows, activity[first].astype(int), arrays["wearer"][first]


def degraded(data: Split, fault: str) -> Split:
    """With noise on every pixel, images turned by up to 90°, or a quarter of the labels random."""
    draw = torch.Generator().manual_seed(0)

    def turned(x: Tensor) -> Tensor:
        angle = (torch.rand(len(x), generator=draw) - 0.5) * torch.pi
        return moved(x, angle, torch.zeros(len(x)), torch.zeros(len(x)))

    if fault == "wrong labels":
        is_wrong = torch.rand(len(data.y), generator=draw) < 0.25
        return data._replace(
            y=torch.randint(10, data.y.shape, generator=draw).where(is_wrong, data.y)
        )
    change = {"noise": lambda x: x + 0.5 * torch.randn(x.shape, generator=draw), "rotation": turned}
    return data._replace(x=change[fault](data.x), test_x=change[fault](data.test_x))
