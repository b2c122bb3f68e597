"""Test accuracy of the default model, and what reshaping the data costs."""

import time

import torch_bls
from benchmarks.support.data import Split, mnist
from benchmarks.support.output import header, row


def show(name: str, data: Split, **settings) -> None:
    start = time.perf_counter()
    model = torch_bls.fit(data.train, **{"feature_nodes": 100, "seed": 0, **settings})
    seconds = time.perf_counter() - start
    nodes = f"{model.feature_nodes:,} + {model.enhancement_nodes:,}"
    row(name, nodes, f"{model.ridge:g}", f"{data.accuracy(model):.2%}", f"{seconds:.0f} s")


def main() -> None:
    data = mnist()
    order = data.y.argsort(stable=True)
    header("Model", "Nodes", "Ridge", "Test accuracy", "Fit")
    for seed in range(3):
        show(f"Dense, seed {seed}", data, seed=seed)
    show("Flattened images", data._replace(x=data.x.flatten(1), test_x=data.test_x.flatten(1)))
    show("Sorted by class", data._replace(x=data.x[order], y=data.y[order]))


if __name__ == "__main__":
    main()
