"""Increments to a local model of 9,000 nodes on MNIST, beside fitting the result from nothing."""

import torch_bls
from benchmarks.support.data import mnist
from benchmarks.support.measure import measured
from benchmarks.support.output import header, row


def main() -> None:
    data = mnist()
    with measured() as refit:
        torch_bls.fit(data.train, feature_nodes=100, enhancement_nodes=9400, seed=0)
    model = torch_bls.fit(data.train, feature_nodes=100, enhancement_nodes=8900, seed=0)
    with measured() as nodes:
        model.add_nodes(data.train, enhancement_nodes=500)
    with measured() as rows:
        model.partial_fit(data.head(1000).train)
    header("Step", "Time", "Of a refit")
    steps = {"Fit 9,500 nodes": refit, "Add 500 nodes to 9,000": nodes, "Add 1,000 rows": rows}
    for name, figures in steps.items():
        row(name, f"{figures['seconds']:.1f} s", f"{figures['seconds'] / refit['seconds']:.0%}")


if __name__ == "__main__":
    main()
