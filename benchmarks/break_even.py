"""The bandwidth at which outsourcing is as quick as a local fit, predicted and then tried.

The client shares one core with a busy loop, and the worker has the other cores. This needs root,
for network namespaces.
"""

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
    first, *others = sorted(os.sched_getaffinity(0))
    with tempfile.TemporaryDirectory() as folder, two_hosts() as (client, worker):
        tls = Credentials(Path(folder), WORKER)

        def train(*flags: str) -> tuple[float, dict]:
            command = (*client, "taskset", "-c", first, *PROGRAM, "train", "--seed=0", "--json")
            result = json.loads(run(*command, *flags, timeout=900))
            return result["seconds"], result["report"]

        cloud = (f"--cloud=https://{WORKER}:8443", "--ca", tls.ca, "--token-file", tls.token_file)
        serve = ("taskset", "-c", ",".join(map(str, others)), *PROGRAM, "serve", "--host", WORKER)
        busy_loop = ("taskset", "-c", first, sys.executable, "-c", "while True: pass")
        with running(*busy_loop), running(*worker, *serve, *tls.flags) as server:
            assert server.stdout.readline().startswith("Listening")
            (local, _), (unlimited, report) = train(), train(*cloud)
            bits, worker_seconds = 8 * report["bytes_sent"], report["cloud_seconds"]
            if worker_seconds >= local:
                sys.exit("This worker is no faster than the client, so no link breaks even.")
            header("Link", "Predicted", "Measured")
            row("None: a local fit", "", f"{local:.0f} s")
            row("No limit", f"{worker_seconds:.0f} s", f"{unlimited:.0f} s")
            for factor in (2, 1, 0.5):
                rate = round(factor * bits / (local - worker_seconds))
                limit = f"tc qdisc replace dev eth0 root tbf rate {rate} burst 1mb latency 50ms"
                run(*client, *limit.split())
                predicted, (seconds, _) = worker_seconds + bits / rate, train(*cloud)
                row(f"{rate / 1e6:.0f} Mbit/s", f"{predicted:.0f} s", f"{seconds:.0f} s")


if __name__ == "__main__":
    main()
