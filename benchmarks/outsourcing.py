"""What each way of outsourcing spares the client, and costs the workers, on MNIST."""

import argparse
import contextlib

import torch_bls
from benchmarks.support.data import mnist
from benchmarks.support.measure import in_own_process, measured
from benchmarks.support.output import header, row
from benchmarks.support.solvers import floor

WAYS = {
    "16": ("Rotation, 16 bits", 1, {}),
    "8": ("Rotation, 8 bits", 1, {"wire_bits": 8}),
    "sharing": ("Sharing", 3, {"protocol": "sharing"}),
}


def fit(rows: int, nodes: int, transport: str, workers: int, options: dict) -> dict:
    data, solver, pids = mnist().head(rows), None, ()
    with contextlib.ExitStack() as stack:
        if workers:
            cloud = stack.enter_context(torch_bls.spawn_cloud(transport=transport, workers=workers))
            solver, pids = torch_bls.OutsourcedRidgeSolver(cloud, **options), cloud.pids
        with measured(pids) as figures:
            model = torch_bls.fit(data.train, enhancement_nodes=nodes, solver=solver, seed=0)
    predicted = model.predict(data.test_x).numpy()
    accuracy = (predicted == data.test_y.numpy()).mean()
    return figures | {"predicted": predicted, "accuracy": accuracy, "report": model.report}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=60_000)
    parser.add_argument("--nodes", type=int, default=5000, help="enhancement nodes")
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=list(WAYS))
    parser.add_argument("--transport", choices=["rpc", "http"], default="rpc")
    arguments = parser.parse_args()
    problem = (arguments.rows, arguments.nodes, arguments.transport)
    header(
        *("Fit", "Client CPU", "Saving", "Client memory", "A worker's CPU, over one `syrk`"),
        *("Upload", "Ridge", "Accuracy", "Predictions changed"),
    )
    syrk = in_own_process(floor, arguments.rows, arguments.nodes + 101, float, False)["cpu"]
    local = None
    for name, workers, options in (("Local, double", 0, {}), *map(WAYS.get, arguments.ways)):
        result = in_own_process(fit, *problem, workers, options)
        local, report = local or result, result["report"]
        row(
            name,
            f"{result['cpu']:.1f} s",
            f"{local['cpu'] / result['cpu']:.1f} x",
            f"{result['added'] / 1e6:.0f} MB",
            f"{result['worker_cpu'] / workers / syrk:.2f} x" if workers else "",
            f"{report.bytes_sent / 1e6:,.0f} MB" if workers else "",
            f"{report.ridge:g}",
            f"{result['accuracy']:.2%}",
            (result["predicted"] != local["predicted"]).sum() if workers else "",
        )


if __name__ == "__main__":
    main()
