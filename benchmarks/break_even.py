"""Outsourced fits over links of limited bandwidth, beside a local fit.

The client shares one core with a busy loop, and the worker has the other cores. This needs root,
for network namespaces.
"""

import argparse
import json
import os
import sys
import tempfile
from pathlib import Path

from benchmarks.support.output import header, row
from tests.support.hosts import two_hosts
from tests.support.workers import Credentials, run, running

PROGRAM = (sys.executable, "-m", "torch_bls")
WORKER = "10.0.0.2"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=60_000)
    parser.add_argument("--links", nargs="+", default=["4:20"], metavar="BITS:MBIT/S")
    parser.add_argument("--enhancement-nodes", type=int, default=10_400)
    arguments = parser.parse_args()
    first, *others = sorted(os.sched_getaffinity(0))
    with tempfile.TemporaryDirectory() as folder, two_hosts() as (client, worker):
        tls = Credentials(Path(folder), WORKER)

        def train(*flags: str) -> tuple[float, dict]:
            command = (*client, "taskset", "-c", first, *PROGRAM, "train", "--seed=0", "--json")
            flags += (f"--enhancement-nodes={arguments.enhancement_nodes}",)
            result = json.loads(
                run(*command, f"--train-rows={arguments.rows}", *flags, timeout=1800)
            )
            return result["seconds"], result["report"]

        cloud = (f"--cloud=https://{WORKER}:8443", "--ca", tls.ca, "--token-file", tls.token_file)
        serve = ("taskset", "-c", ",".join(map(str, others)), *PROGRAM, "serve", "--host", WORKER)
        busy_loop = ("taskset", "-c", first, sys.executable, "-c", "while True: pass")
        with running(*busy_loop), running(*worker, *serve, *tls.flags) as server:
            assert server.stdout.readline().startswith("Listening")
            local, _ = train()
            header("Fit", "Link", "Upload alone", "Worker alone", "Elapsed", "Of a local fit")
            row("Local", "", "", "", f"{local:.0f} s", "1.00")
            for bits, rate in (link.split(":") for link in arguments.links):
                limit = f"tc qdisc replace dev eth0 root tbf rate {rate}mbit burst 1mb latency 50ms"
                run(*client, *limit.split())
                seconds, report = train(*cloud, f"--wire-bits={bits}")
                parts = (
                    8e-6 * report["bytes_sent"] / float(rate),
                    report["cloud_seconds"],
                    seconds,
                )
                times = (f"{part:.0f} s" for part in parts)
                row(f"{bits} bits", f"{rate} Mbit/s", *times, f"{seconds / local:.2f}")


if __name__ == "__main__":
    main()
