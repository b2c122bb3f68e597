"""Accuracy on MNIST against CPU time on one thread: an MLP, a CNN, and BLS at several sizes."""

import argparse
import time
from functools import partial

import torch
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import torch_bls
from benchmarks.support import backpropagation
from benchmarks.support.data import Split, mnist
from benchmarks.support.output import header, row, save


def network(make, epochs: int, data: Split):
    torch.manual_seed(0)
    trained = backpropagation.train(make(), *data.train, epochs)
    return lambda x: torch.cat([trained(block).argmax(dim=1) for block in x.split(500)])


def bls(data: Split, **settings):
    mixed = torch_bls.LocalRidgeSolver("mixed")
    return torch_bls.fit(data.train, solver=mixed, seed=0, progress=False, **settings).predict


def conv(filters: int, **options):
    layer = torch_bls.ConvFeatureLayer(1, filters, seed=0, **options)
    return partial(bls, features=layer, enhancement_nodes=0)


UPRIGHT = {"both_signs": True, "deskew": True}
CASES = {
    ("CNN", "1 epoch"): partial(network, backpropagation.cnn, 1),
    ("BLS, convolutional", "64 filters, stride 2"): conv(64, stride=2),
    ("BLS, convolutional", "32 filters, stride 2, both signs, deskewed"): conv(
        32, stride=2, **UPRIGHT
    ),
    ("BLS, convolutional", '`features="conv"`'): partial(bls, features="conv"),
    ("BLS, convolutional", "64 filters, both signs, deskewed"): conv(64, **UPRIGHT),
    ("CNN", "4 epochs"): partial(network, backpropagation.cnn, 4),
    ("MLP", "1 epoch"): partial(network, backpropagation.mlp, 1),
    ("MLP", "6 epochs"): partial(network, backpropagation.mlp, 6),
    ("BLS, dense", "1,000 enhancement nodes"): partial(bls, enhancement_nodes=1000),
    ("BLS, dense", "2,500 enhancement nodes"): partial(bls, enhancement_nodes=2500),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--held-out", action="store_true", help="score on training rows instead")
    data = mnist().held_out() if parser.parse_args().held_out else mnist()
    for case in list(CASES.values())[:2]:
        case(data.head(1500))  # so that no case pays for the imports
    threadpool_limits(1)
    torch.set_num_threads(1)
    header("Model", "Size", "CPU time", "Of a CNN epoch", "Accuracy")
    curves: dict[str, list[tuple[float, float]]] = {}
    for (family, size), case in CASES.items():
        start = time.process_time()
        predict = case(data)
        seconds = time.process_time() - start
        with torch.no_grad():
            accuracy = float((predict(data.test_x) == data.test_y).double().mean())
        curves.setdefault(family, []).append((seconds, 100 * accuracy))
        row(
            family,
            size,
            f"{seconds:.1f} s",
            f"{seconds / curves['CNN'][0][0]:.2f}",
            f"{accuracy:.2%}",
        )

    plot = (figure := Figure(figsize=(7, 3.6), layout="constrained")).subplots()
    for family, points in curves.items():
        plot.semilogx(*zip(*sorted(points), strict=True), "o-", label=family)
    plot.set(xlabel="CPU seconds to train, on one thread", ylabel="Test accuracy on MNIST (%)")
    plot.grid(alpha=0.3, which="both"), plot.legend()
    save(figure, "time-to-accuracy.png")


if __name__ == "__main__":
    main()
