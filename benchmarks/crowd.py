"""Sixteen named clients on a worker whose memory has room for four. This needs Linux."""

import re
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch

import torch_bls
from benchmarks.support.output import header, row
from tests.support.workers import Served

CLIENTS, ROOM, ROWS, COLUMNS, CHUNK_ROWS = 16, 4, 8192, 3000, 2048
JOB_BYTES = 16 * COLUMNS**2 + 3 * 4 * CHUNK_ROWS * COLUMNS  # as docs/deployment.md counts it


def resident(worker: Served, field: str) -> int:
    status = Path(f"/proc/{worker.process.pid}/status").read_text()
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", status)[0])


def main() -> None:
    A, Y, budget = torch.randn(ROWS, COLUMNS), torch.randn(ROWS, 4), 1.02 * ROOM * JOB_BYTES

    def client(number: int, columns: int = COLUMNS) -> float:
        with torch_bls.connect(worker.url, token=f"token-{number}") as cloud:
            solver = torch_bls.OutsourcedRidgeSolver(cloud, chunk_rows=CHUNK_ROWS)
            solver.solve(A[:, :columns], Y, ridge=1)
        return time.perf_counter()

    with tempfile.NamedTemporaryFile("w") as tokens:
        print(*(f"client-{n}:token-{n}" for n in range(CLIENTS)), sep="\n", file=tokens, flush=True)
        flags = ("--token-file", tokens.name, f"--max-memory-gb={budget / 1e9}")
        with Served(*flags, fresh=True) as worker:  # a fork's resident memory would mislead
            client(0, 600)  # so that the libraries are loaded
            idle, start = resident(worker, "VmRSS"), time.perf_counter()
            with ThreadPoolExecutor(CLIENTS) as threads:
                ends = sorted(threads.map(client, range(CLIENTS)))
            added = resident(worker, "VmHWM") - idle
    header("Finished", "First", "Last", "Budget", "Peak memory above the idle worker's")
    times = (f"{end - start:.0f} s" for end in (ends[0], ends[-1]))
    row(f"{len(ends)} of {CLIENTS}", *times, f"{budget / 1e6:.0f} MB", f"{added / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
