"""Time and peak memory, each case in a fresh process. Peak memory needs Linux."""

import gc
import multiprocessing
import re
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import psutil

T = TypeVar("T")
Figures = dict[str, float]


def in_own_process(function: Callable[..., T], *arguments: Any) -> T:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


@contextmanager
def measured(workers: Sequence[int] = ()) -> Iterator[Figures]:
    """Elapsed and CPU seconds, and resident bytes: at the peak, and added since the start."""
    figures: Figures = {}
    gc.collect()  # garbage that is freed meanwhile would hide growth
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    before, worker_cpu = _resident("VmRSS"), _cpu_seconds(workers)
    start, cpu = time.perf_counter(), time.process_time()
    yield figures
    figures.update(
        seconds=time.perf_counter() - start,
        cpu=time.process_time() - cpu,
        worker_cpu=_cpu_seconds(workers) - worker_cpu,
        peak=_resident("VmHWM"),
        added=_resident("VmHWM") - before,
    )


def medians(runs: Sequence[Figures]) -> Figures:
    return {name: statistics.median(run[name] for run in runs) for name in runs[0]}


def _resident(field: str) -> int:
    status = Path("/proc/self/status").read_text()
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", status)[0])


def _cpu_seconds(pids: Sequence[int]) -> float:
    return sum(sum(psutil.Process(pid).cpu_times()[:2]) for pid in pids)
