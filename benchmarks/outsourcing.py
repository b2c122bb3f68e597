"""What outsourcing spares the client, and costs the worker, on MNIST."""

import argparse
from functools import partial

import torch_bls
from benchmarks.support.data import mnist
from benchmarks.support.measure import Figures, in_own_process, measured, medians
from benchmarks.support.output import header, row
from benchmarks.support.solvers import floor

SIZES = [(100, 11_000), (1000, 7000)]


def fit(features: int, enhancement: int, solver=None, workers=()) -> Figures:
    data, nodes = mnist(), {"feature_nodes": features, "enhancement_nodes": enhancement}
    with measured(workers) as figures:
        model = torch_bls.fit(data.train, solver=solver, seed=0, progress=False, **nodes)
    return figures | {"accuracy": data.accuracy(model), "sent": model.report.bytes_sent}


def outsourced_fit(transport: str, features: int, enhancement: int) -> Figures:
    with torch_bls.spawn_cloud(transport=transport) as cloud:
        return fit(features, enhancement, torch_bls.OutsourcedRidgeSolver(cloud), cloud.pids)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--transport", choices=["rpc", "http"], default="rpc")
    arguments = parser.parse_args()
    header(
        *("Nodes", "Local CPU", "Client CPU", "Saving", "Worker CPU", "Over the floor"),
        *("Elapsed, local / outsourced", "Upload", "Accuracy, local / outsourced"),
    )
    for size in SIZES:
        cases = (
            partial(fit, *size),
            partial(outsourced_fit, arguments.transport, *size),
            partial(floor, 60_000, sum(size) + 1),
        )
        rounds = [[in_own_process(case) for case in cases] for _ in range(arguments.repeats)]
        local, remote, bare = map(medians, zip(*rounds, strict=True))
        row(
            f"{size[0]:,} + {size[1]:,}",
            f"{local['cpu']:.0f} s",
            f"{remote['cpu']:.1f} s",
            f"{local['cpu'] / remote['cpu']:.1f} x",
            f"{remote['worker_cpu']:.0f} s",
            f"{remote['worker_cpu'] / bare['cpu']:.2f} x",
            f"{local['seconds']:.0f} / {remote['seconds']:.0f} s",
            f"{remote['sent'] / 1e9:.2f} GB",
            f"{local['accuracy']:.2%} / {remote['accuracy']:.2%}",
        )


if __name__ == "__main__":
    main()
