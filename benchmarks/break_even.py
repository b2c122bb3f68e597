"""Outsourced fits over links of limited bandwidth, beside local ones, exact and sampled.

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
    parser.add_argument("--links", nargs="+", default=["20", "100"], metavar="MBIT/S")
    parser.add_argument("--enhancement-nodes", type=int, default=3400)
    parser.add_argument("--sampled-only", action="store_true", help="leave out the exact fits")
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
            header("Fit", "Link", "Upload alone", "Worker alone", "Elapsed")
            ways = {"exact": (), "sampled": ("--gram-rows=auto",)}
            if arguments.sampled_only:
                del ways["exact"]
            for way, flags in ways.items():
                row(f"Local, {way}", "", "", "", f"{train(*flags)[0]:.0f} s")
            for rate in arguments.links:
                limit = f"tc qdisc replace dev eth0 root tbf rate {rate}mbit burst 1mb latency 50ms"
                run(*client, *limit.split())
                for way, flags in ways.items():
                    seconds, report = train(*cloud, *flags)
                    upload = 8e-6 * report["bytes_sent"] / float(rate)
                    times = (f"{part:.0f} s" for part in (upload, report["cloud_seconds"], seconds))
                    row(f"Rotation, {way}", f"{rate} Mbit/s", *times)


if __name__ == "__main__":
    main()
