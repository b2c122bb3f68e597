"""What a PyTorch user would train instead: data in memory, fused AdamW and a one-cycle schedule."""

import torch
from torch import Tensor, nn

from benchmarks.support.data import IMAGES
from benchmarks.support.measure import measured
from benchmarks.support.solvers import use_one_thread

BATCH = 128


def cnn() -> nn.Module:
    def stage(channels: int, filters: int) -> list[nn.Module]:
        # Pooling comes first, so that the norm and the ReLU have a quarter of the work.
        return [
            nn.Conv2d(channels, filters, 5),
            nn.MaxPool2d(2),
            nn.BatchNorm2d(filters),
            nn.ReLU(),
        ]

    head = [nn.Flatten(), nn.Linear(512, 128), nn.ReLU(), nn.Linear(128, 10)]
    return nn.Sequential(*stage(1, 16), *stage(16, 32), *head).to(memory_format=torch.channels_last)


def colour_cnn() -> nn.Module:
    stages = []
    for channels, filters in ((3, 32), (32, 64), (64, 128)):
        stages += [nn.Conv2d(channels, filters, 3, padding=1), nn.MaxPool2d(2)]
        stages += [nn.BatchNorm2d(filters), nn.ReLU()]
    head = [nn.Flatten(), nn.Linear(2048, 128), nn.ReLU(), nn.Linear(128, 10)]
    return nn.Sequential(*stages, *head).to(memory_format=torch.channels_last)


def train(network: nn.Module, x: Tensor, y: Tensor, epochs: int) -> nn.Module:
    optimiser = torch.optim.AdamW(network.parameters(), fused=True)
    steps = epochs * -(-len(x) // BATCH)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.006, total_steps=steps)
    for _ in range(epochs):
        for rows in torch.randperm(len(x)).split(BATCH):
            optimiser.zero_grad()
            nn.functional.cross_entropy(network(x[rows]), y[rows]).backward()
            optimiser.step()
            schedule.step()
    return network.eval()


def measured_cnn(name: str, epochs: int) -> dict:
    """On one thread, with the CNN that suits these images."""
    data = IMAGES[name]()
    use_one_thread()
    torch.manual_seed(0)
    make = cnn if data.x.shape[1] == 1 else colour_cnn
    train(make(), *data.head(256).train, 3)  # so that the imports are not timed
    with measured() as figures:
        network = train(make(), *data.train, epochs)
    with torch.no_grad():
        predicted = torch.cat([network(block).argmax(dim=1) for block in data.test_x.split(500)])
    return figures | {"accuracy": float((predicted == data.test_y).double().mean())}
