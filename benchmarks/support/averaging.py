"""Federated averaging, after McMahan and others, of the benchmarks' CNN."""

import copy
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from benchmarks.support.backpropagation import cnn

DEVICES_A_ROUND = 10
BATCH = 20
RATE = 0.05
HALF_LIFE = 300  # of the rate, in rounds


def with_group_norm(network: nn.Sequential) -> nn.Sequential:
    """Batch statistics of two classes are known to hold averaging back."""
    for number, layer in enumerate(network):
        if isinstance(layer, nn.BatchNorm2d):
            network[number] = nn.GroupNorm(2, layer.num_features)
    return network


def rounds_of_averaging(shards: list[tuple[Tensor, Tensor]]) -> Iterator[nn.Module]:
    """The network after each round, in which some devices each train it for one epoch."""
    torch.manual_seed(0)
    network = with_group_norm(cnn())
    rate = RATE
    while True:
        chosen = torch.randperm(len(shards))[:DEVICES_A_ROUND]
        states = [_trained(copy.deepcopy(network), *shards[each], rate) for each in chosen]
        means = {name: torch.stack([each[name] for each in states]).mean(0) for name in states[0]}
        network.load_state_dict(means)
        rate *= 0.5 ** (1 / HALF_LIFE)
        yield network


def _trained(network: nn.Module, x: Tensor, y: Tensor, rate: float) -> dict[str, Tensor]:
    optimiser = torch.optim.SGD(network.parameters(), rate, fused=True)
    for rows in torch.randperm(len(x)).split(BATCH):
        optimiser.zero_grad()
        nn.functional.cross_entropy(network(x[rows]), y[rows]).backward()
        optimiser.step()
    return network.state_dict()
