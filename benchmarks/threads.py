"""Elapsed time with torch's default threads beside one thread, on idle cores and on busy ones."""

import argparse
import contextlib
import os
import subprocess
import sys
import time
from collections.abc import Iterator

import torch
from torch import nn

import torch_bls
from benchmarks.support.data import mnist
from benchmarks.support.measure import in_own_process
from benchmarks.support.output import header, row

CASES = ("Default", "Dense", "Backbone", "Outsourced")
THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def small_cnn() -> nn.Module:
    torch.manual_seed(0)
    layers: list[nn.Module] = []
    for channels, filters in ((1, 32), (32, 64)):
        layers += [nn.Conv2d(channels, filters, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)]
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(2))


def seconds_to_fit(case: str, rows: int) -> float:
    data = mnist().head(rows).train
    with contextlib.ExitStack() as stack:
        settings = {}
        if case == "Dense":
            settings = {"feature_nodes": 100}
        if case == "Backbone":
            settings = {"features": small_cnn(), "enhancement_nodes": 1000}
        if case == "Outsourced":
            cloud = stack.enter_context(torch_bls.spawn_cloud())
            settings = {"solver": torch_bls.OutsourcedRidgeSolver(cloud)}
        start = time.perf_counter()
        torch_bls.fit(data, seed=0, progress=False, **settings)
        return time.perf_counter() - start


def timed(case: str, rows: int, has_one_thread: bool) -> float:
    for name in THREAD_VARIABLES:
        os.environ.pop(name, None)
    if has_one_thread:
        os.environ["OMP_NUM_THREADS"] = "1"
    return in_own_process(seconds_to_fit, case, rows)


@contextlib.contextmanager
def busy_programs(count: int) -> Iterator[None]:
    programs = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(count)]
    try:
        yield
    finally:
        for program in programs:
            program.kill()
            program.wait()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--busy", nargs="+", type=int, default=[0, 1, 2], help="other programs")
    arguments = parser.parse_args()
    header("Fit", "Busy programs", "One thread", "Default threads", "Ratio")
    for case in arguments.cases:
        for count in arguments.busy:
            with busy_programs(count):
                one = timed(case, arguments.rows, has_one_thread=True)
                default = timed(case, arguments.rows, has_one_thread=False)
            row(case, count, f"{one:.1f} s", f"{default:.1f} s", f"{default / one:.2f}")


if __name__ == "__main__":
    main()
