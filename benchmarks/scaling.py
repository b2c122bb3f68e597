"""Time and added memory as the rows grow tenfold, and for a tiny table."""

import argparse
import contextlib
import io
import tempfile
from pathlib import Path

import pandas as pd

import torch_bls
from benchmarks.support.data import mnist
from benchmarks.support.measure import Figures, in_own_process, measured, medians
from benchmarks.support.output import header, row
from benchmarks.support.tables import read_table
from torch_bls.cli import main as command


def images(rows: int, nodes: int, is_outsourced: bool) -> Figures:
    batches = mnist().repeated(rows)
    with torch_bls.spawn_cloud() if is_outsourced else contextlib.nullcontext() as cloud:
        solver = cloud and torch_bls.OutsourcedRidgeSolver(cloud)
        with measured() as figures:
            torch_bls.fit(batches, enhancement_nodes=nodes, solver=solver, seed=0, progress=False)
    return figures


def csv_file(path: Path) -> Figures:
    with measured() as figures, contextlib.redirect_stdout(io.StringIO()):
        assert not command(["train", f"--dataset={path}", "--target=y", "--enhancement-nodes=300"])
    return figures


def tiny_table() -> Figures:
    frame, y = read_table("concrete")
    runs = []
    for _ in range(5):
        with measured() as figures:
            torch_bls.fit((frame[:900:3].to_numpy(), y[:900:3]), seed=0)
        runs.append(figures)
    return medians(runs)


def show(name: str, rows: int, figures: Figures) -> None:
    row(name, f"{rows:,}", f"{figures['cpu']:.1f} s", f"{figures['added'] / 1e6:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=1000, help="enhancement nodes, for MNIST")
    nodes = parser.parse_args().nodes
    header("Fit", "Rows", "CPU time", "Memory added")
    for name, is_outsourced in (("MNIST, local", False), ("MNIST, outsourced", True)):
        for rows in (15_000, 150_000):
            show(name, rows, in_own_process(images, rows, nodes, is_outsourced))
    frame, y = read_table("diamonds")
    with tempfile.TemporaryDirectory() as folder:
        for copies in (1, 10):
            pd.concat([frame.assign(y=y)] * copies).to_csv(
                path := Path(folder, "t.csv"), index=False
            )
            show("`train` on diamonds as CSV", copies * len(y), in_own_process(csv_file, path))
    show("A default fit of concrete, median of five", 300, in_own_process(tiny_table))


if __name__ == "__main__":
    main()
