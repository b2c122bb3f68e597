"""The paper's three timing plots, in CPU time, for square matrices."""

import numpy as np
import torch
from matplotlib.figure import Figure

import torch_bls
from benchmarks.support.measure import Figures, measured
from benchmarks.support.output import header, row, save
from benchmarks.support.solvers import PROTOCOLS, outsourced
from torch_bls.cloud.spawn import SpawnedCloud

RIDGE, OUTPUTS = 1.0, 10
PHASES = ("blinding", "recovery", "verification")


def time_one_size(size: int, cloud: SpawnedCloud) -> dict[str, Figures]:
    generator = torch.Generator().manual_seed(size)
    A, Y = (
        torch.randn(size, width, generator=generator, dtype=torch.float64)
        for width in (size, OUTPUTS)
    )
    times = {}
    with measured() as times["local"]:
        expected = torch_bls.LocalRidgeSolver().pinv(A, ridge=RIDGE) @ Y
    for protocol in PROTOCOLS:
        solver = outsourced(cloud, protocol)
        with measured(cloud.pids) as times[protocol]:
            W = solver.solve(A, Y, ridge=RIDGE)
        assert (W - expected).norm() <= 1e-6 * expected.norm()
        times[protocol] |= solver.report.client_seconds
    return times


def draw(sizes: list[int], times: list[dict[str, Figures]]) -> Figure:
    figure = Figure(figsize=(12, 6.5), layout="constrained")
    for protocol, plots in zip(PROTOCOLS, figure.subplots(2, 3, sharex=True), strict=True):
        client = {"client": (protocol, "cpu")}
        panels = {
            "with and without outsourcing": {"local pseudoinverse": ("local", "cpu"), **client},
            "client by phase": {phase: (protocol, phase) for phase in PHASES},
            "client against cloud": {"cloud": (protocol, "worker_cpu"), **client},
        }
        for plot, (title, lines) in zip(plots, panels.items(), strict=True):
            for label, (case, name) in lines.items():
                plot.plot(sizes, [each[case][name] for each in times], marker="o", label=label)
            unit = "elapsed seconds" if "phase" in title else "CPU seconds"
            plot.set(title=f"{protocol}: {title}", xlabel="rows = columns", ylabel=unit)
            plot.legend()
    return figure


def report(sizes: list[int]) -> None:
    with torch_bls.spawn_cloud() as cloud:
        time_one_size(500, cloud)  # imports and first calls are not part of the growth
        times = [time_one_size(size, cloud) for size in sizes]
    header("Solver", f"Client CPU at {sizes[-1]:,}", "Saving", "Worker CPU", "Client's exponent")
    for case, last in times[-1].items():
        exponent = np.polyfit(np.log(sizes), np.log([each[case]["cpu"] for each in times]), 1)[0]
        saving = times[-1]["local"]["cpu"] / last["cpu"]
        worker = f"{last['worker_cpu']:.1f} s"
        row(case, f"{last['cpu']:.2f} s", f"{saving:.1f} x", worker, f"{exponent:.2f}")
    save(draw(sizes, times), "timing.png")
