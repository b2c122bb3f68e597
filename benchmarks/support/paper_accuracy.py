"""The accuracy tables of Liu, Zhang, Guo, Yu and Lin, beside ours."""

import torch_bls
from benchmarks.support.data import Split, mnist, norb_subset
from benchmarks.support.output import header, row
from benchmarks.support.solvers import PROTOCOLS, outsourced
from torch_bls.cloud import Executor

SIZES = [(200, 800), *((1000, enhancement) for enhancement in range(1000, 8000, 1000))]
# Their figures in percent: without outsourcing, and with it.
PUBLISHED_MNIST = (
    [55.76, 82.62, 88.19, 88.15, 88.75, 91.44, 91.39, 92.89],
    [55.76, 82.62, 88.19, 88.14, 88.41, 91.31, 91.39, 92.73],
)
PUBLISHED_NORB = (
    [60.77, 71.72, 81.77, 84.21, 88.75, 85.69, 84.93, 85.88],
    [60.77, 71.72, 77.31, 81.74, 84.16, 85.69, 84.94, 85.94],
)


def table(
    name: str, data: Split, published: tuple[list[float], ...], cloud: Executor, widths: int
) -> None:
    print(f"\n{name}: {len(data.x):,} training rows, {len(data.test_x):,} test rows")
    header(
        *("Nodes", "Published, local", "Published, outsourced"),
        *("Local", "Rotation", "Paper protocol", "Predictions changed"),
    )
    solvers = [torch_bls.LocalRidgeSolver(), *(outsourced(cloud, p) for p in PROTOCOLS)]
    for (features, enhancement), *theirs in zip(SIZES[:widths], *published, strict=False):
        nodes = {"feature_nodes": features, "enhancement_nodes": enhancement, "features": "random"}
        predictions = [
            torch_bls.fit(data.train, solver=solver, seed=0, **nodes)
            .drop_training_state()
            .predict(data.test_x)
            for solver in solvers
        ]
        ours = [100 * float((labels == data.test_y).double().mean()) for labels in predictions]
        changed = [int((labels != predictions[0]).sum()) for labels in predictions[1:]]
        row(
            f"{features:,} + {enhancement:,}",
            *(f"{accuracy:.2f}" for accuracy in (*theirs, *ours)),
            ", ".join(map(str, changed)),
        )


def report(mnist_rows: int, widths: int) -> None:
    with torch_bls.spawn_cloud() as cloud:
        table("MNIST", mnist().head(mnist_rows), PUBLISHED_MNIST, cloud, widths)
        if norb := norb_subset():
            table("Two classes of NORB (published: all five)", norb, PUBLISHED_NORB, cloud, widths)
        else:
            print("\nNORB is left out: there is no norb/norb_binary.mat in TORCH_BLS_DATA.")
