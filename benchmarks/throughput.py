"""How fast a chunk reaches a worker over loopback, without the arithmetic on it."""

import statistics
import tempfile
import time
from pathlib import Path

import torch

import torch_bls
from benchmarks.support.output import header, row
from tests.support.workers import Credentials, Served
from torch_bls.cloud import Executor, Message


def bytes_per_second(cloud: Executor) -> float:
    chunk = torch.rand(4096, 5101)
    job = cloud.call(Message("open", {"columns": 5101})).params
    rates = []
    for _ in range(21):
        start = time.perf_counter()
        # A repeated index is received, decoded and checked, but added only the first time.
        reply = cloud.call(Message("accumulate", {**job, "index": 0}, {"chunk": chunk}))
        assert reply.op == "ok"
        rates.append(chunk.nbytes / (time.perf_counter() - start))
    return statistics.median(rates[1:])


def main() -> None:
    header("Transport", "Throughput")
    with tempfile.TemporaryDirectory() as folder:
        tls = Credentials(Path(folder))
        cases = {"HTTPS": (tls.flags, tls.access), "RPC": (("--transport", "rpc"), {})}
        for name, (flags, access) in cases.items():
            with Served(*flags) as worker, torch_bls.connect(worker.url, **access) as cloud:
                row(name, f"{bytes_per_second(cloud) / 1e6:,.0f} MB/s")


if __name__ == "__main__":
    main()
